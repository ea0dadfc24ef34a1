"""A day of seeing as a picture."""

from pathlib import Path

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from wfs_server.seeing.layers import HEIGHTS
from wfs_server.seeing.seconds import profiles

_LAYER_UNIT = 1e-13
"""m^(1/3)."""
_FRACTIONS = {"Sensor locked": "sensor_lock", "Valid": "valid_part", "Loop closed": "AO_LOCK"}
_FEW = 300
"""Rows, up to which each gets a large dot."""


def _say(axes: Axes, text: str) -> None:
    axes.text(0.5, 0.5, text, transform=axes.transAxes, ha="center", va="center", color="0.4")


def _draw_profile(axes: Axes, rows: np.ndarray) -> None:
    axes.set(title="The layers, on average", xlabel="∫Cn² dh (10⁻¹³ m^⅓)", ylabel="Height (km)")
    strengths = np.ma.masked_invalid(profiles(rows))
    if strengths.count():
        axes.barh(HEIGHTS / 1000, strengths.mean(axis=0).filled(0) / _LAYER_UNIT, height=0.45)
    else:
        axes.set(xticks=[], yticks=[])
        _say(axes, "A profile needs\nseveral regions")


def draw_day(rows: np.ndarray, path: Path, kind: str) -> None:
    """Write a picture of the `kind` that a suffix names, such as "png"."""
    figure = Figure(figsize=(11, 7), dpi=100, layout="constrained")
    panels = figure.subplot_mosaic("ap;ap;bp;cp;dp", width_ratios=[3, 1])
    times = (rows["time_utc"] * 1e3).astype("datetime64[ms]")
    curves = {
        "a": ("r0 at 500 nm (cm)", {"Whole": 100 * rows["ATMOS_R0_m"], "Under 1 km": 100 * rows["r0_ground_m"]}),
        "b": ("Fraction (%)", {name: 100 * rows[column] for name, column in _FRACTIONS.items()}),
        "c": ("Wind (m/s)", {"": rows["wind_speed_m_s"]}),
        "d": ("Wind toward (°)", {"": rows["wind_direction_deg"]}),
    }
    for key, (label, lines) in curves.items():
        axes, known = panels[key], {name: values for name, values in lines.items() if np.isfinite(values).any()}
        for name, values in known.items():
            axes.plot(times, values, ".", markersize=6 if len(rows) < _FEW else 1.5, label=name)
        axes.set(ylabel=label, ylim=(0, 1.15 * max([1e-9, *map(np.nanmax, known.values())]) if known else 1))
        axes.grid(alpha=0.25)
        axes.tick_params(labelbottom=key == "d")
        if key != "b":
            axes.sharex(panels["b"])
        if len(known) > 1:
            axes.legend(loc="lower left", ncols=3)
        elif not known:
            _say(axes, "Not known")
    panels["d"].set(xlabel="UTC", ylim=(0, 360), yticks=[0, 90, 180, 270, 360])
    if len(rows):
        panels["b"].set_xlim(times.min() - np.timedelta64(2, "s"), times.max() + np.timedelta64(2, "s"))
        panels["d"].xaxis.set_major_formatter(dates.DateFormatter("%H:%M:%S"))
        panels["a"].set_title(f"The seeing on {times[-1].astype('datetime64[D]')}")
    _draw_profile(panels["p"], rows)
    figure.savefig(path, format=kind)
