"""Checks tilts against shifts that owe nothing to any reference, and that stripes in the frames cannot pull.

Strong stripes take the lock, and every reference that is made from their frames then agrees on the wrong tilts. The
difference of a cell and its own copy, moved along the stripes, lacks them and still moves with the scene.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from wfs_server.algorithms.mismatch import middle
from wfs_server.algorithms.spline import resample
from wfs_server.sensor.images import measure_shifts
from wfs_server.sensor.motion import MIN_SHIFTS, Shifts
from wfs_server.sensor.pattern.measures import relative
from wfs_server.sensor.pattern.residual import MAX_UNEXPLAINED, striped_power, strongest_frequency
from wfs_server.sensor.region import Region
from wfs_server.sensor.stops.shadow import sample_cells

_COPY_SHIFT = 2
"""Px that the copies are moved each way. Twice this is about a granule, which keeps the scene in their difference."""
_WRONG_PX = 0.45
"""Px from the destriped shift, besides its noise, at which a tilt counts as wrong."""


def _direction_across_stripes(windows: np.ndarray) -> float | None:
    """Return the angle in radians, or None if `windows` have no stripes."""
    detail = relative(windows)
    # The granules can hide stripes of their own size. What differs between the windows has far less of the granules.
    for images in (detail - detail.mean(axis=0), detail):
        if striped_power(images) >= MAX_UNEXPLAINED * np.mean(detail**2):
            along_x, along_y = strongest_frequency(images)
            return float(np.arctan2(along_y, along_x))
    return None


def destriped_shifts(region: Region, frames: Sequence[np.ndarray]) -> list[Shifts] | None:
    """Return each frame's shifts from one cell of the first, or None if they have no stripes or too few pixels."""
    some = sample_cells(region.usable(frames[-1]))
    window = region.geometry.window
    if not len(some) or window < 6 * _COPY_SHIFT:
        return None
    cells = np.nan_to_num([region.cells(frame) for frame in frames])
    across = _direction_across_stripes(np.concatenate(middle(cells, window)[:, some]))
    if across is None:
        return None
    move = _COPY_SHIFT * np.array([-np.sin(across), np.cos(across)])
    inner = slice(_COPY_SHIFT, -_COPY_SHIFT)
    differences = (resample(cells, *move) - resample(cells, *-move))[..., inner, inner]
    anchor = differences[0, some[len(some) // 2]]
    return [Shifts.of(measure_shifts(middle(each, window - 2 * _COPY_SHIFT), anchor)) for each in differences]


def contradicts(destriped: list[Shifts], shifts: np.ndarray) -> bool:
    """Tell whether a quarter of the later frames' `shifts`, (frames, 2, n) px and NaN where flagged, are wrong."""
    differences = shifts - [each.values for each in destriped]
    if np.isnan(differences[0]).all():
        return False
    errors = differences[1:] - np.nanmedian(differences[0], axis=1, keepdims=True)
    wrong = np.hypot(errors[:, 0], errors[:, 1]) > _WRONG_PX + np.hypot(*destriped[-1].noise).mean()
    return bool(4 * wrong.sum() > max(np.isfinite(shifts[1:, 0]).sum(), MIN_SHIFTS))


def tilts_follow_stripes(region: Region, frames: Sequence[np.ndarray]) -> bool:
    """Tell whether destriped shifts contradict the tilts that `region` gives, or would give if none were withheld."""
    if (destriped := destriped_shifts(region, frames)) is None:
        return False
    meter = region.backend.meter(replace(region.plan, offsets=None))
    return contradicts(destriped, np.array([Shifts.of(meter.measure(frame)).values for frame in frames]))
