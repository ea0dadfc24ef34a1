"""The pictures of docs/figures.md."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

_SIZE = (7.5, 4)


def draw_race(medians: Mapping[str, float], ours: set[str], path: Path) -> None:
    """Draw each contestant's median µs as a bar."""
    figure = Figure(figsize=_SIZE, layout="constrained")
    axes = figure.subplots()
    names = sorted(medians, key=medians.__getitem__, reverse=True)
    colours = ["tab:blue" if name in ours else "darkgrey" for name in names]
    bars = axes.barh(names, [medians[name] for name in names], color=colours, log=True)
    axes.bar_label(bars, fmt="{:,.0f} µs", padding=3)
    axes.set(xlim=(10, 3 * max(medians.values())), xlabel="Median time for a frame on one core (µs)")
    axes.set_title("From frame in to shifts out. The blue bars are wfs-server")
    figure.savefig(path)


def draw_latency(latencies: Mapping[str, np.ndarray], path: Path) -> None:
    """Draw the part of the messages that is later than each time, from each case's latencies in µs."""
    figure = Figure(figsize=_SIZE, layout="constrained")
    axes = figure.subplots()
    for name, values in latencies.items():
        axes.loglog(np.sort(values), np.linspace(100, 100 / len(values), len(values)), label=name)
    axes.set(xlabel="Time from the camera to the subscriber (µs)", ylabel="Messages that take longer (%)")
    axes.set_title("Latency at 2,000 frames a second")
    axes.yaxis.set_major_formatter("{x:g}")
    axes.grid(alpha=0.3, which="both")
    axes.legend(fontsize=8)
    figure.savefig(path)
