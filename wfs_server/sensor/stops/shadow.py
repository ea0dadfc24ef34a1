"""Which pixels of a cell a field stop darkens, whatever its shape."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from wfs_server.sensor.stops.edges import DARK

_SHOULDER = 0.9
"""Below this fraction of the field's light, a pixel next to the dark lies on the stop's soft edge."""
_STRAY = 0.1
"""Behind a stop there is under this fraction of the field's light, above the frame's darkest. Most umbrae keep more."""
_BLACK = 0.05
"""The dark behind a stop is even to this fraction of the field's light, which sets it apart from an umbra beside it."""
_RISING = 0.8
"""A ring around the black is the stop's edge if it has under this fraction of the light further in."""
_SOFT_EDGE = 3
"""Px over which a stop's edge rises from black to the field's light."""
_MAX_CELLS = 32
"""So many cells are enough to judge by, however large the sensor."""


def dilated(mask: np.ndarray, steps: int = 1) -> np.ndarray:
    """`mask` with every pixel within `steps` of it."""
    wider = mask.copy()
    for view in (wider, wider.T) * steps:
        before = view.copy()
        view[1:] |= before[:-1]
        view[:-1] |= before[1:]
    return wider


def joined_to_border(mask: np.ndarray) -> np.ndarray:
    """Return the pixels of `mask` that can be reached from its border without leaving it."""
    reached = mask & np.pad(np.zeros(np.subtract(mask.shape, 2), bool), 1, constant_values=True)
    while not np.array_equal(wider := dilated(reached) & mask, reached):
        reached = wider
    return reached


def sample_cells(usable: np.ndarray) -> np.ndarray:
    """Return the numbers of enough of the `usable` cells, from all over the pupil."""
    numbers = np.flatnonzero(usable)
    return numbers[:: -(-len(numbers) // _MAX_CELLS) or 1]


def _brightness(image: np.ndarray) -> float:
    return float(np.median(image[image >= (image.min() + image.max()) / 2]))


def dark_border(image: np.ndarray) -> np.ndarray:
    """Bool like `image`, a cell: the dark around its lit field, with the soft edge."""
    level = _brightness(image)
    dark = joined_to_border(image < DARK * level)
    return np.asarray(dark | (dilated(dark) & (image < _SHOULDER * level)))


def shadow_in(image: np.ndarray, corners: np.ndarray, cell: int) -> np.ndarray:
    """Return (cell, cell) bool: the pixels in the black or on its edge, in the cells at the (m, 2) `corners`."""
    image = np.nan_to_num(np.pad(image, _SOFT_EDGE, mode="edge"), posinf=0, neginf=0)
    side = cell + 2 * _SOFT_EDGE
    x, y = corners.T
    median_cell = np.median(sliding_window_view(image, (side, side))[y, x], axis=0)
    darkest = min(np.quantile(image[::2, ::2], 0.005), median_cell.min())
    light = _brightness(median_cell) - darkest
    black = joined_to_border(median_cell < median_cell.min() + _BLACK * light)
    if median_cell.min() > darkest + _STRAY * light or not black.any():
        return np.zeros((cell, cell), bool)
    # Whole rings are compared, so that a spot beside a stretch of the edge is not taken for its slope.
    rings = [dilated(black, steps + 1) & ~dilated(black, steps) for steps in range(_SOFT_EDGE + 1)]
    levels = [np.median(median_cell[ring]) - darkest for ring in rings if ring.any()]
    width = sum(bool(level < _RISING * levels[-1]) for level in levels[:-1])
    # Beside an umbra the foot of the edge is black too, so there the last ring lies in the field, and is not steep.
    beside = sliding_window_view(np.pad(median_cell, 1, mode="edge"), (3, 3)).max(axis=(2, 3))
    steep = median_cell - darkest < DARK * (beside - darkest)
    shadow = dilated(black, max(width - 1, 0)) | (dilated(black, width) & steep)
    return np.asarray(shadow[_SOFT_EDGE:-_SOFT_EDGE, _SOFT_EDGE:-_SOFT_EDGE])


def fills_the_stop(reference: np.ndarray, outside: np.ndarray) -> bool:
    """Whether the scene is bright up to the edge of a stop, as the Sun is and a pinhole is not."""
    rim = dilated(outside, 3) & ~dilated(outside)
    return bool(rim.any() and np.median(reference[rim]) > 0.5 * _brightness(reference))
