"""A frame that does not repeat: the single field of a correlation tracker, or nothing that can be measured."""

import numpy as np
from scipy import ndimage, spatial

from wfs_server.calibration.lenslets.light import lit_area
from wfs_server.errors import InputError

MAX_SCENE = 256
"""Px: a wider field is more than a window can use, and more likely a frame whose lattice was missed."""
MAX_BLANK = 128
"""Px: a wider field with no scene in it could be the flat of an array of touching cells."""
_WHOLE = 0.97
"""One field has this part of all the lit pixels, and of its convex hull."""
_EDGE = 5
"""Px inside the outline that still belong to the stop's edge."""
_DETAIL = 1.5
"""Px: the scale at which a scene's slopes are taken."""
_STRIPES = 0.05
"""Detail with under this part of its power across its main direction fixes one axis alone."""
_ABOVE_NOISE = 3
"""A field's light is so many times the step from one pixel to the next."""
_EVEN = 0.4
"""A flat's light varies by less than this part."""
NOT_FOUND = (
    "the frame shows no hexagonal or square lattice, no rectangular one and no single field.",
    "Use a flat, a pinhole, a star or the Sun, with the lenslets in focus, or list them with --centres.",
)
OUTLINE_ONLY = (
    "the frame shows one lit area and no lenslets in it, as a flat of touching cells does.",
    "Use the cube of the Sun instead, whose image repeats with the lattice, or list the lenslets with --centres.",
)


def _has_scene(image: np.ndarray, inner: np.ndarray) -> bool:
    """Tell whether there is more detail than noise gives. Raise InputError if it all runs one way."""
    rows, columns = (ndimage.gaussian_filter(image, _DETAIL, order=order)[inner] for order in ((1, 0), (0, 1)))
    # The Laplacian multiplies the variance of white noise by 20, and rounding leaves some in any image.
    noise = max(np.mean(ndimage.laplace(image)[inner] ** 2) / 20, np.finfo("f4").eps * np.mean(image[inner]) ** 2)
    noise_of_slopes = noise / (8 * np.pi * _DETAIL**4)
    weak, strong = np.linalg.eigvalsh(np.cov(rows, columns)) - noise_of_slopes
    if strong < noise_of_slopes:
        return False
    if weak < _STRIPES * strong:
        raise InputError(*NOT_FOUND)
    return True


def find_field(image: np.ndarray) -> tuple[complex, float, float, bool]:
    """Return the field's middle as x + iy, its width, the level of no light, and whether it shows a scene."""
    lit, floor = lit_area(image)
    labels, count = ndimage.label(ndimage.binary_fill_holes(lit))
    sizes = np.bincount(labels.ravel())[1:]
    if not count or sizes.max() < _WHOLE * sizes.sum():
        raise InputError(*NOT_FOUND)
    field = labels == sizes.argmax() + 1
    inner = ndimage.minimum_filter(field & lit, 2 * _EDGE + 1, mode="constant")
    if inner.sum() < _EDGE**2:
        raise InputError(*NOT_FOUND)
    level = np.median(image[inner]) - floor
    if level < _ABOVE_NOISE * np.std(np.diff(image)[inner[:, 1:]]):
        raise InputError(*NOT_FOUND)
    rim = np.argwhere(field & ~ndimage.binary_erosion(field))
    width, scene = float(np.ptp(rim, axis=0).max() + 1), _has_scene(image, inner)
    convex = field.sum() > _WHOLE * spatial.ConvexHull(rim).volume
    if scene and (width > MAX_SCENE or not convex):
        raise InputError(*NOT_FOUND)
    if not scene and np.ptp(np.percentile(image[inner], [5, 95])) > _EVEN * level:
        raise InputError(*NOT_FOUND)
    border = np.concatenate([image[0], image[-1], image[:, 0], image[:, -1]])
    edged = np.mean(border) - floor < _WHOLE * level
    if not scene and (width > MAX_BLANK or not convex or not edged):
        raise InputError(*OUTLINE_ONLY)
    y, x = ndimage.center_of_mass(field)
    return complex(x, y), width, floor, scene
