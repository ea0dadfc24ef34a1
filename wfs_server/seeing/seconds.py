"""One row of figures for each second of tilts."""

import itertools
from collections import deque
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from wfs_server.seeing.estimate import Atmosphere, Seeing
from wfs_server.seeing.layers import HEIGHTS

WINDOW_S = 2
"""Each row's figures are those of so many seconds, as at the Swedish 1-m Solar Telescope."""
_LEAST_FRAMES, _LONGEST_S = 100, 120
"""A slow camera's window reaches back for so many frames, but no further than this."""
_WHOLE = 0.9
"""A window with this fraction of the usual frames is whole. Those at the start are not."""
_EVEN = 0.1
"""Frames whose times follow their numbers to this fraction of the window are even, and only stamped unevenly."""
_SEGMENTS = 5
VERSION = 2
"""Of the rows. In version 1, `AO_LOCK` held `sensor_lock`, and the profile took the height with the wrong sign."""

FIGURES = {
    "ATMOS_R0_m": "r0",
    "r0_ground_m": "r0_ground",
    "theta0_arcsec": "theta0",
    "tau0_s": "tau0",
    "wind_speed_m_s": "wind_speed",
    "wind_direction_deg": "wind_direction",
    "loop_closed": "loop_closed",
}
"""The columns that are attributes of `Seeing`."""
LAYERS = [f"cn2dh_{height:.0f}m_m^1/3" for height in HEIGHTS]
FIRST_COLUMNS = [
    "time_utc",
    "ATMOS_R0_m",
    "AO_LOCK",
    "valid_part",
    *list(FIGURES)[1:],
    "frames",
    "frames_used",
    *LAYERS,
]
"""Those of version 1. Later ones follow them, so that a column keeps its place."""
COLUMNS = [*FIRST_COLUMNS, "sensor_lock", "version"]
ROW = np.dtype([(name, "f8" if name == "time_utc" else "f4") for name in COLUMNS])
"""The time is in Unix seconds, and what is not known is NaN."""


class Frames(NamedTuple):
    tilts: np.ndarray
    """(t, 2, R·n) arcsec, NaN where flagged."""
    times: np.ndarray
    """(t,) Unix seconds."""
    numbers: np.ndarray


def joined(batches: Iterable[Frames]) -> Frames:
    return Frames(*map(np.concatenate, zip(*batches, strict=True)))


def by_second(batches: Iterable[Frames]) -> Iterator[tuple[float, Frames]]:
    """Yield the start and the frames of each second that has any. The seconds count from the first frame."""
    origin, current, gathered = None, 0.0, list[Frames]()
    for batch in batches:
        origin = batch.times[0] if origin is None else origin
        seconds = np.floor(np.round(batch.times - origin, 5))
        edges = [0, *(np.flatnonzero(np.diff(seconds)) + 1), len(seconds)]
        for first, last in itertools.pairwise(edges):
            if gathered and seconds[first] != current:
                yield origin + current, joined(gathered)
                gathered = []
            current = seconds[first]
            gathered.append(Frames(*(array[first:last] for array in batch)))
    if gathered and origin is not None:
        yield origin + current, joined(gathered)


def _exposure_times(frames: Frames) -> np.ndarray:
    """Return the times without the jitter of their stamps, where the frame numbers allow that."""
    numbers, times = frames.numbers - frames.numbers[0], frames.times - frames.times[0]
    if not (len(numbers) > 1 and np.all(np.diff(numbers) > 0)):
        return times
    # The median over some parts is blind to a step of the clock in one of them.
    ends = np.unique(np.linspace(0, len(numbers) - 1, _SEGMENTS + 1).astype(int))
    even = numbers * np.median(np.diff(times[ends]) / np.diff(numbers[ends]))
    return np.asarray(even if np.abs(even - times).max() < _EVEN * min(even[-1], WINDOW_S) else times)


def closed_fraction(row: np.ndarray) -> float:
    """Return the fraction of a row's second in closed loop, or NaN if the tilts do not tell. A loop needs lock."""
    return float(row["sensor_lock"] * row["loop_closed"]) if row["sensor_lock"] else 0.0


class Rows:
    """Keeps the latest seconds of frames, and turns each new one into a row."""

    def __init__(self, atmosphere: Atmosphere) -> None:
        self._atmosphere = atmosphere
        self._window: deque[tuple[float, Frames]] = deque()

    def _keep(self, start: float, frames: Frames) -> Frames:
        self._window.append((start, frames))
        while len(self._window) > 1:
            age, later = start - self._window[0][0], sum(len(kept.times) for _, kept in list(self._window)[1:])
            if 0 <= age < WINDOW_S - 0.5 or (0 <= age < _LONGEST_S and later < _LEAST_FRAMES):
                break
            self._window.popleft()
        return joined(kept for _, kept in self._window)

    def add(self, start: float, frames: Frames | None) -> tuple[np.ndarray, Seeing]:
        """Return the `ROW` of the second from `start`, in which `frames` came, and the estimate behind it."""
        row = np.full((), np.nan, ROW)
        row[["time_utc", "version"]] = start, VERSION
        row[["AO_LOCK", "sensor_lock", "valid_part", "frames", "frames_used"]] = 0
        if frames is None:
            return row, Seeing(notes=["No tilts came."])
        valid = np.isfinite(frames.tilts[:, 0])
        row[["sensor_lock", "valid_part", "frames"]] = valid.any(axis=1).mean(), valid.mean(), len(valid)
        if not valid.any():
            return row, Seeing(notes=["No tilt is valid."])
        window = self._keep(start, frames)
        seeing = self._atmosphere.estimate(window.tilts, _exposure_times(window))
        row["frames_used"] = len(window.times)
        for column, name in FIGURES.items():
            row[column] = np.nan if (value := getattr(seeing, name)) is None else value
        row["AO_LOCK"] = closed_fraction(row)
        if seeing.strengths is not None:
            row[LAYERS[-len(seeing.strengths) :]] = tuple(seeing.strengths)
        return row, seeing


def profiles(rows: np.ndarray) -> np.ndarray:
    """Return (rows, heights): ∫Cn² dh of each layer."""
    return np.transpose([rows[name] for name in LAYERS])


def _known(values: np.ndarray) -> np.ndarray:
    return np.asarray(values[np.isfinite(values)], float)


def summary_of(rows: np.ndarray) -> dict[str, object]:
    """Return the medians of the rows that have a whole window, under the names of `Seeing`, and the mean locks."""
    figures: dict[str, object] = dict.fromkeys([*FIGURES.values(), "heights", "strengths", "lock", "ao_lock", "valid"])
    figures["seconds"] = len(rows)
    if len(rows):
        figures |= {"lock": float(rows["sensor_lock"].mean()), "valid": float(rows["valid_part"].mean())}
    if len(closed := _known(rows["AO_LOCK"])):
        figures["ao_lock"] = float(closed.mean())
    rows = rows[np.isfinite(rows["loop_closed"])]
    if not len(rows):
        return figures
    rows = rows[rows["frames_used"] >= _WHOLE * np.percentile(rows["frames_used"], 90, method="higher")]
    for column, name in FIGURES.items():
        if len(values := _known(rows[column])):
            figures[name] = float(np.median(values))
    if len(degrees := _known(rows["wind_direction_deg"])):
        figures["wind_direction"] = float(np.angle(np.exp(1j * np.radians(degrees)).sum(), deg=True) % 360)
    figures["loop_closed"] = bool(rows["loop_closed"].mean() > 0.5)
    layers = zip(HEIGHTS.tolist(), map(_known, profiles(rows).T), strict=True)
    if means := {height: float(values.mean()) for height, values in layers if len(values)}:
        figures |= {"heights": list(means), "strengths": list(means.values())}
    return figures
