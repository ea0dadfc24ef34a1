"""Tilt offsets from live frames, and how well those frames fix them.

Air that moves leaves its own mean tilt in the offsets, and a loop then prints that on the mirror for good.
"""

import contextlib
import itertools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from wfs_server.calibration.averaging import mean_of
from wfs_server.errors import UnfitCalibrationError, UnusableFrameError
from wfs_server.sensor.setup import Setup

MAX_UNCERTAINTY_PX = 0.1
"""On the default sensor this is 0.04″, which costs a loop a few per cent of its Strehl ratio."""
_BLOCKS = 16
"""The frames are measured in so many blocks, which is enough to see the correlation time of the air."""
_FEWEST_BLOCKS = 3
"""With fewer, scatter cannot be told from a trend."""
_LEAST_FREEDOM = 0.25
"""Blocks that all follow one trend show only a fraction of their error. It is then taken as twice their scatter."""


class Offsets(NamedTuple):
    """The tilts of what should be a flat wavefront."""

    tilts: np.ndarray
    """(2, R·n) arcsec."""
    measured: np.ndarray
    """(R·n,) bool: which windows gave one."""
    uncertainty: float | None
    """Arcsec rms, or None if there were too few frames to tell."""


def error_of_mean(series: np.ndarray) -> float | None:
    """Return the rms error of the means of the columns of `series`, whose rows follow each other in time.

    Rows that are correlated count as fewer. NaN is a gap.
    """
    series = series[:, np.isfinite(series).sum(axis=0) >= _FEWEST_BLOCKS]
    if not series.size:
        return None
    about_mean = np.nan_to_num(series - np.nanmean(series, axis=0))
    squares, count = np.sum(about_mean**2), len(series)
    if not squares:
        return 0.0
    lag_one = np.sum(about_mean[1:] * about_mean[:-1]) / squares
    # Taking out a short series' own mean hides about this much of its correlation.
    correlation = np.clip(lag_one + (1 + 3 * lag_one) / count, 0, 1)
    independent = count * (1 - correlation) / (1 + correlation)
    variance = squares / np.isfinite(series).sum()
    return float(np.sqrt(variance / max(independent - 1, _LEAST_FREEDOM)))


def offsets_of(setup: Setup, frames: Iterable[np.ndarray], count: int, force: bool = False) -> Offsets:
    """Measure the offsets in `count` frames. Unless forced, raise UnfitCalibrationError if they are too uncertain."""
    frames, total, rows = iter(frames), np.zeros(()), []
    for size in map(len, np.array_split(range(count), min(count, _BLOCKS))):
        block = mean_of(itertools.islice(frames, size))
        total = total + block * (size / count)
        with contextlib.suppress(UnusableFrameError):
            tilts, measured = setup.measure_offsets(block)
            rows.append(np.where(measured, tilts, np.nan).ravel())
    uncertainty = error_of_mean(np.array(rows)) if rows else None
    limit = MAX_UNCERTAINTY_PX * setup.config.sensor.plate_scale
    if uncertainty is not None and uncertainty > limit and not force:
        raise UnfitCalibrationError(
            f"the tilts move, so {count:,} frames fix the offsets only to {uncertainty:.3f} arcsec rms, and the limit "
            f"is {limit:.3f}.",
            "Use a pinhole or another source behind the air, or take many more --frames. --force keeps them anyway.",
        )
    return Offsets(*setup.measure_offsets(total.astype(np.float32)), uncertainty)
