"""A second opinion on the shifts in some frames, which owes nothing to any reference and is blind to stripes.

Strong stripes take the lock, and every reference that is made from their frames then agrees on the wrong tilts. The
difference of a cell and its own copy, moved along the stripes, lacks them and still moves with the scene.
"""

from collections.abc import Sequence

import numpy as np

from wfs_server.algorithms.spline import resample
from wfs_server.sensor.images import measure_shifts
from wfs_server.sensor.motion import Shifts
from wfs_server.sensor.pattern.measures import relative
from wfs_server.sensor.pattern.residual import MAX_UNEXPLAINED, striped_power, strongest_frequency
from wfs_server.sensor.region import Region
from wfs_server.sensor.stops.shadow import some_of

_REACH = 2
"""Px that the copies are moved each way. Twice this is about a granule, which keeps the scene in their difference."""


def witness_shifts(region: Region, frames: Sequence[np.ndarray]) -> list[Shifts] | None:
    """Return each frame's shifts from one cell of the first, or None if the last has no stripes or too few pixels."""
    some, search = some_of(region.usable(frames[-1])), region.geometry.search
    if not len(some) or region.geometry.window < 6 * _REACH:
        return None
    cells = np.nan_to_num([region.cells(frame) for frame in frames])
    detail = relative(cells[-1, some, search:-search, search:-search])
    if striped_power(detail) < MAX_UNEXPLAINED * np.mean(detail**2):
        return None
    across = np.arctan2(*strongest_frequency(detail)[::-1])
    move = _REACH * np.array([-np.sin(across), np.cos(across)])
    blind = (resample(cells, *move) - resample(cells, *-move))[..., _REACH:-_REACH, _REACH:-_REACH]
    anchor = blind[0, some[len(some) // 2]]
    return [Shifts.of(measure_shifts(each[:, search:-search, search:-search], anchor)) for each in blind]
