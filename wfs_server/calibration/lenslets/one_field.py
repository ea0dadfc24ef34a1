"""A frame that does not repeat: the single field of a correlation tracker, or nothing that can be measured."""

import numpy as np
from scipy import ndimage, spatial

from wfs_server.errors import InputError

_MAX_SCENE = 256
"""Px: a wider field is more than a window can use, and more likely a frame whose lattice was missed."""
_MAX_BLANK = 128
"""Px: a wider field with no scene in it could be the flat of an array of touching cells."""
_ONE_PIECE = 0.97
"""One field has this fraction of all the lit pixels, and of its convex hull."""
_EDGE_MARGIN = 5
"""Px inside the outline that still belong to the stop's edge."""
_GRADIENT_SCALE = 1.5
"""Px: the scale at which a scene's gradients are taken."""
_STRIPES = 0.05
"""Detail with under this fraction of its power across its main direction fixes one axis alone."""
_ABOVE_NOISE = 3
"""A field's light is so many times the step from one pixel to the next."""
_EVEN = 0.4
"""A flat's light varies by less than this fraction."""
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
    rows, columns = (ndimage.gaussian_filter(image, _GRADIENT_SCALE, order=order)[inner] for order in ((1, 0), (0, 1)))
    # The Laplacian multiplies the variance of white noise by 20, and rounding leaves some in any image.
    noise = max(np.mean(ndimage.laplace(image)[inner] ** 2) / 20, np.finfo("f4").eps * np.mean(image[inner]) ** 2)
    gradient_noise = noise / (8 * np.pi * _GRADIENT_SCALE**4)
    weak, strong = np.linalg.eigvalsh(np.cov(rows, columns)) - gradient_noise
    if strong < gradient_noise:
        return False
    if weak < _STRIPES * strong:
        raise InputError(*NOT_FOUND)
    return True


def find_field(image: np.ndarray, lit: np.ndarray, floor: float) -> tuple[complex, float, bool]:
    """Return the middle of the one `lit` field as x + iy, its width, and whether it shows a scene."""
    labels, count = ndimage.label(ndimage.binary_fill_holes(lit))
    sizes = np.bincount(labels.ravel())[1:]
    if not count or sizes.max() < _ONE_PIECE * sizes.sum():
        raise InputError(*NOT_FOUND)
    field = labels == sizes.argmax() + 1
    inner = ndimage.minimum_filter(field & lit, 2 * _EDGE_MARGIN + 1, mode="constant")
    if inner.sum() < _EDGE_MARGIN**2:
        raise InputError(*NOT_FOUND)
    level = np.median(image[inner]) - floor
    if level < _ABOVE_NOISE * np.std(np.diff(image)[inner[:, 1:]]):
        raise InputError(*NOT_FOUND)
    outline = np.argwhere(field & ~ndimage.binary_erosion(field))
    width, scene = float(np.ptp(outline, axis=0).max() + 1), _has_scene(image, inner)
    convex = field.sum() > _ONE_PIECE * spatial.ConvexHull(outline).volume
    if scene and (width > _MAX_SCENE or not convex):
        raise InputError(*NOT_FOUND)
    if not scene and np.ptp(np.percentile(image[inner], [5, 95])) > _EVEN * level:
        raise InputError(*NOT_FOUND)
    border = np.concatenate([image[0], image[-1], image[:, 0], image[:, -1]])
    edged = np.mean(border) - floor < _ONE_PIECE * level
    if not scene and (width > _MAX_BLANK or not convex or not edged):
        raise InputError(*OUTLINE_ONLY)
    y, x = ndimage.center_of_mass(field)
    return complex(x, y), width, scene
