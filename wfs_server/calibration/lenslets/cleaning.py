"""Takes out of a frame what is not the lenslets' light: blanks, hot pixels and the smooth background."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from wfs_server.calibration.lenslets.field_shape import MIN_CELL
from wfs_server.calibration.lenslets.one_field import NOT_FOUND
from wfs_server.errors import InputError

MAX_PIXELS = 4096 * 4096
_HOT = 2
"""A hot pixel stands so many times higher than all its neighbours, as the sharpest spot does not."""


def check_size(shape: Sequence[int]) -> None:
    """Raise InputError if a frame of `shape` is too large to search."""
    if shape[0] * shape[1] > MAX_PIXELS:
        raise InputError(
            f"the frame has {shape[0]}×{shape[1]} px, and the limit is 4096×4096 in all.", "Crop it to the pupil."
        )


def _mend_hot_pixels(image: np.ndarray) -> None:
    ring = np.ones((3, 3), bool)
    ring[1, 1] = False
    floor, highest = np.percentile(image, 5), ndimage.maximum_filter(image, footprint=ring)
    y, x = np.nonzero(image - floor > _HOT * np.maximum(highest - floor, 0))
    around = np.lib.stride_tricks.sliding_window_view(np.pad(image, 1, mode="reflect"), (3, 3))
    image[y, x] = np.median(around[y, x].reshape(-1, 9), axis=1)


def cleaned(frame: np.ndarray) -> np.ndarray:
    """Return `frame` as float32, without blanks and single hot pixels."""
    check_size(np.shape(frame))
    image = np.array(frame, np.float32)
    finite = np.isfinite(image)
    if min(image.shape) < MIN_CELL or not finite.any() or not np.ptp(image[finite]):
        raise InputError(*NOT_FOUND)
    if not finite.all():
        nearest = ndimage.distance_transform_edt(~finite, return_distances=False, return_indices=True)
        image = image[tuple(nearest)]
    _mend_hot_pixels(image)
    return image


def without_background(image: np.ndarray, pitch: float) -> np.ndarray:
    """Return `image` less all that is wider than a lenslet, such as a halo or a slope. Touching cells are too."""
    side = round(pitch) | 1
    under = ndimage.grey_opening(ndimage.uniform_filter(image, 3), side)
    return np.asarray(image - ndimage.uniform_filter(under, side // 2 | 1))
