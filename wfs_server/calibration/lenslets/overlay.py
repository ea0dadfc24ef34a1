"""The picture by which a user checks the lenslets that were found."""

from pathlib import Path

import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure

from wfs_server.calibration.lenslets.lattice import Lattice
from wfs_server.config import Config
from wfs_server.sensor.geometry import Geometry

_MAX_NUMBERED = 300
_SQUARE = np.array([[0, 0], [1, 0], [1, 1], [0, 1]])


def summary(lattice: Lattice) -> str:
    place = f"centre ({lattice.centre[0]:.2f}, {lattice.centre[1]:.2f})"
    if len(lattice.centres) == 1:
        return f"1 subaperture, a single field: {place}"
    unlit = "" if lattice.lit.all() else f", {np.sum(~lattice.lit)} of them unlit"
    start = f"{len(lattice.centres)} lenslets{unlit}, {lattice.layout}: {place}, pitch {lattice.pitch:.3f} px"
    fit = f", rotation {lattice.rotation:.3f}°, scatter {lattice.scatter:.2f} px rms"
    return start if lattice.layout == "listed" else start + fit


def draw_overlay(frame: np.ndarray, lattice: Lattice, config: Config, path: Path) -> None:
    """Cells in blue, or red if unlit, and windows in green. One lenslet has its regions numbered."""
    geometry, few = Geometry.from_config(config), len(lattice.centres) <= _MAX_NUMBERED
    figure = Figure(figsize=(10, 10), dpi=110 if few else 180, layout="constrained")
    axes = figure.subplots()
    low, high = np.nanpercentile(frame, [1, 99.8])
    shown = np.sqrt(np.clip(frame - low, 0, high - low), dtype=np.float32)
    axes.imshow(shown, cmap="gray", interpolation="nearest", interpolation_stage="data")
    corners, regions, count = geometry.origins - 0.5, len(config.sensor.regions), len(lattice.centres)
    for margin, colours in (
        (geometry.search, ["deepskyblue" if lit else "red" for lit in lattice.lit] * regions),
        (0, "lime"),
    ):
        squares = corners[:, None] - margin + (geometry.window + 2 * margin) * _SQUARE
        axes.add_collection(
            PolyCollection(list(squares), facecolors="none", edgecolors=colours, linewidths=0.7 if few else 0.3)
        )
    first_corners = corners.reshape(regions, count, 2).min(axis=0) - geometry.search + 1
    for number, (x, y) in enumerate(first_corners if few else ()):
        axes.text(x, y, str(number), color="darkorange", fontsize=7, va="top")
    middle = np.hypot(*(lattice.centres - lattice.centre).T).argmin()
    for number, (x, y) in enumerate(geometry.centres[middle::count] if few and regions > 1 else ()):
        axes.text(x, y, str(number), color="magenta", fontsize=8, ha="center", va="bottom")
    axes.plot(*lattice.centres.T, "+", color="red", markersize=5 if few else 2, markeredgewidth=0.7 if few else 0.3)
    left, top = np.maximum(lattice.centres.min(axis=0) - 1.5 * lattice.pitch, -0.5)
    right, bottom = np.minimum(lattice.centres.max(axis=0) + 1.5 * lattice.pitch, np.array(frame.shape[::-1]) - 0.5)
    axes.set(xlim=(left, right), ylim=(bottom, top), xlabel="x (px)", ylabel="y (px)")
    legend = f"\n{regions} regions, numbered in magenta" if regions > 1 else ""
    axes.set_title(summary(lattice) + legend, fontsize=10)
    figure.savefig(path, format="png")
