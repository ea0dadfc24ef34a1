"""The picture of a run: a frame with its cells, flags, tilts over time, their spectrum, the wavefront and modes."""

from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from wfs_server.files.own_outputs import PLOT_MARK
from wfs_server.flags import Flag
from wfs_server.offline.measuring import Measured
from wfs_server.offline.plot_wavefront import draw_wavefront
from wfs_server.offline.series import Envelope, Series, Spectrum
from wfs_server.offline.summary import Summary, percent
from wfs_server.offline.tally import Tally
from wfs_server.sensor.geometry import Geometry

_CORNERS = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) / 2
_NUMBERED = 150
"""More subapertures than this leave no room for their numbers."""
_DOTTED = 100
"""A curve with up to so many points shows each."""
_SMALLEST_MARK = 0.25
"""Of a cell's side, so that a single flagged tilt still shows."""
_CURVES = {"mean x": "tab:blue", "mean y": "tab:orange"}
_FLAG_COLOURS = dict(zip(Flag, [*colormaps["tab10"](range(10)), *colormaps["Dark2_r"](range(1, 8))], strict=False))


def _squares(geometry: Geometry, side: float | np.ndarray) -> np.ndarray:
    """(n, 4, 2): the corners of a square about the middle of each window."""
    middles = geometry.origins + (geometry.window - 1) / 2
    return np.asarray(middles[:, None] + np.reshape(side, (-1, 1, 1)) * _CORNERS)


def _fields(geometry: Geometry) -> np.ndarray:
    """(subapertures, 4, 2): the corners of the box that holds the cells of all its regions."""
    corners = _squares(geometry, geometry.cell).reshape(len(geometry.config.sensor.regions), -1, 4, 2)
    return np.where(_CORNERS < 0, corners.min(axis=0), corners.max(axis=0))


def _region_key(axes: Axes, tally: Tally, geometry: Geometry, frames: int) -> None:
    """Each region's number where it lies in a subaperture, and the fraction of its tilts that were valid."""
    offsets = np.array(geometry.config.sensor.regions)
    valid = 1 - tally.flagged.reshape(len(offsets), -1).mean(axis=1) / frames
    key = axes.inset_axes((1.03, 0, 0.36, 0.36), xticks=[], yticks=[])
    size = min(8, 24 / np.sqrt(len(offsets)))
    for region, ((x, y), fraction) in enumerate(zip(offsets, valid, strict=True)):
        colour = "black" if fraction > 0.5 else "firebrick"
        key.text(x, y, f"{region}\n{fraction:.0%}", ha="center", va="center", fontsize=size, color=colour)
    left, top = offsets.min(axis=0) - geometry.window / 2
    right, bottom = offsets.max(axis=0) + geometry.window / 2
    key.set(xlim=(left, right), ylim=(bottom, top))
    key.set_title("regions: valid fraction", fontsize=8)


def _line_width(geometry: Geometry) -> float:
    return float(np.clip(10 / np.sqrt(geometry.count), 0.25, 1))


def _say(axes: Axes, text: str) -> None:
    axes.text(0.5, 0.5, text, transform=axes.transAxes, ha="center", color="dimgray")
    axes.set(xticks=[], yticks=[])


def _legend(axes: Axes, handles: list[Patch]) -> None:
    axes.legend(handles=handles, loc="upper left", bbox_to_anchor=(1, 1), fontsize=8, frameon=False)


def _draw_frame(axes: Axes, shown: Measured, geometry: Geometry) -> None:
    lit, valid = geometry.cut(shown.frame, geometry.cell), shown.measurement.valid
    # A dark subaperture would take all the contrast from the granulation.
    lit = lit[valid] if valid.any() else lit
    lit = lit[np.isfinite(lit)]
    low, high = np.percentile(lit, [0.5, 99.9]) if lit.size else (0, 1)
    axes.imshow(shown.frame, cmap="gray", vmin=low, vmax=high)
    width, windows = _line_width(geometry), _squares(geometry, geometry.window)
    axes.add_collection(PolyCollection(list(_fields(geometry)), fc="none", ec="deepskyblue", lw=width))
    axes.add_collection(PolyCollection(list(windows[valid]), fc="none", ec="lime", lw=width))
    axes.add_collection(PolyCollection(list(windows[~valid]), fc="none", ec="red", lw=1))
    names = {"cell": "deepskyblue", "valid window": "lime", "flagged window": "red"}
    _legend(axes, [Patch(fc="none", ec=colour, label=name) for name, colour in names.items()])
    axes.set(title=f"Frame {shown.message.frame:,} and its cells", xlabel="x (px)", ylabel="y (px)")


def _draw_flags(axes: Axes, tally: Tally, geometry: Geometry, summary: Summary) -> None:
    cells, flagged = _fields(geometry), tally.flagged > 0
    regions = geometry.count // len(cells)
    # The cells of regions overlap, and would hide each other's marks.
    side = geometry.cell if regions == 1 else geometry.window
    axes.add_collection(PolyCollection(list(cells), fc="none", ec="silver", lw=_line_width(geometry), zorder=2))
    # NO_REFERENCE follows from the other flags, so it colours only a subaperture that has no other.
    weights = [counts.clip(max=0.5) if flag == Flag.NO_REFERENCE else counts for flag, counts in tally.by_flag.items()]
    colours = np.array([_FLAG_COLOURS[flag] for flag in tally.by_flag])[np.argmax(weights, axis=0)]
    marks = _squares(geometry, side * np.sqrt(tally.flagged / summary.frames).clip(_SMALLEST_MARK))
    axes.add_collection(PolyCollection(list(marks[flagged]), fc=colours[flagged], lw=0))
    if regions > 1:
        _region_key(axes, tally, geometry, summary.frames)
    if len(cells) <= _NUMBERED:
        for number, (x, y) in enumerate(cells[:, 0]):
            axes.annotate(str(number), (x, y), (1, -1), textcoords="offset points", fontsize=6, va="top")
    found = [(name, count) for name, count in summary.flags.items() if count]
    keys = [Patch(color=_FLAG_COLOURS[Flag[name]], label=f"{name}: {count:,}") for name, count in found]
    _legend(axes, keys or [Patch(fc="none", ec="silver", label="never flagged")])
    axes.autoscale_view()
    axes.invert_yaxis()
    title = f"Flags by subaperture{' and region' * (regions > 1)}\ncolour: its commonest; area: fraction of its frames"
    axes.set(title=title, xlabel="x (px)", ylabel="y (px)", aspect="equal")


def _draw_tilts(axes: Axes, envelope: Envelope) -> None:
    axes.set(title="Tilts over time", xlabel="time from the first frame (s)", ylabel="arcsec")
    if np.isnan(envelope.low).all():
        _say(axes, "No tilt is valid")
        return
    curves = _CURVES | {"rms about the mean": "tab:green"}
    for (name, colour), low, high in zip(curves.items(), envelope.low.T, envelope.high.T, strict=True):
        if np.isnan(low).all():
            continue
        # A point between two gaps makes no line.
        known = np.pad(np.isfinite(low), 1)
        dotted = known[1:-1] & ((len(low) <= _DOTTED) | ~(known[:-2] | known[2:]))
        axes.plot(envelope.times, (low + high) / 2, ".-", markevery=dotted.tolist(), color=colour, lw=0.8, label=name)
        axes.fill_between(envelope.times, low, high, color=colour, alpha=0.35, lw=0)
    # The whole run, also where it begins or ends with no valid tilt.
    axes.update_datalim([(0, 0), (envelope.times[-1], 0)])
    axes.margins(y=0.15)
    axes.legend(fontsize=8, loc="upper right", ncols=3)


def _draw_spectrum(axes: Axes, spectrum: Spectrum, count: int) -> None:
    axes.set(title="Power spectrum", xlabel="frequency (Hz)", ylabel="arcsec² / Hz")
    curves = [(name, colour, slice(k, k + 1)) for k, (name, colour) in enumerate(_CURVES.items())]
    for name, colour, channels in curves + [("a subaperture, x and y", "tab:gray", slice(2, None))] * (count > 1):
        if (found := spectrum.of(channels)) and found[1].any():
            style = ".-" if len(found[0]) <= _DOTTED else "-"
            axes.loglog(*found, style, color=colour, lw=0.8, label=name, nonpositive="mask")
    if axes.lines:
        axes.legend(fontsize=8)
    else:
        _say(axes, "Too few valid frames, or no motion")


def _printable(name: str) -> str:
    """Return a file's name with escapes for the bytes that are not UTF-8 and the characters that no font has."""
    text = name.encode(errors="surrogateescape").decode(errors="backslashreplace")
    return "".join(letter if letter.isprintable() else letter.encode("unicode_escape").decode() for letter in text)


def _save(figure: Figure, path: Path, kind: str) -> None:
    """Save the picture with the mark by which a later run tells it from frames."""
    if kind in ("jpg", "jpeg"):
        figure.savefig(path, format=kind, pil_kwargs={"comment": PLOT_MARK})
    else:
        figure.savefig(path, format=kind, metadata={"Software" if kind == "png" else "Creator": PLOT_MARK})


def draw(path: Path, kind: str, name: str, summary: Summary, tally: Tally, series: Series, geometry: Geometry) -> None:
    """`kind` is the picture's format, and `name` that of the data."""
    assert tally.best
    figure = Figure(figsize=(15, 14), dpi=110, layout="constrained")
    rows = figure.add_gridspec(3, height_ratios=[3, 2, 2])
    panels = [figure.add_subfigure(rows[k]).subplots(1, 2) for k in range(3)]
    (frame, flags), (tilts, spectrum), (wavefront, modes) = panels
    _draw_frame(frame, tally.best, geometry)
    _draw_flags(flags, tally, geometry, summary)
    _draw_tilts(tilts, series.envelope)
    _draw_spectrum(spectrum, series.spectrum, geometry.count)
    if series.wavefronts.sample:
        draw_wavefront(wavefront, modes, series.wavefronts, geometry.config)
    else:
        for axes, title in ((wavefront, "Wavefront"), (modes, "Modes over the run")):
            axes.set(title=title)
            _say(axes, "No tilt is valid")
    seeing = f", r0 = {100 * summary.r0:.1f} cm" if summary.r0 else ""
    tilt_count = summary.frames * geometry.count
    title = f"{_printable(name)}: {percent(summary.valid)} of {tilt_count:,} tilts valid{seeing}"
    figure.suptitle(title, parse_math=False)
    _save(figure, path, kind)
