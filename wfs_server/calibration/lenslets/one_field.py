"""A frame that does not repeat: the single field of a correlation tracker, or nothing that can be measured."""

import numpy as np
from scipy import ndimage, spatial

from wfs_server.calibration.lenslets.field_shape import lit_area
from wfs_server.errors import InputError

MAX_SCENE = 256
"""Px: a wider field is more than a window can use, and more likely a frame whose lattice was missed."""
MAX_BLANK = 128
"""Px: a wider field with no scene in it could be the flat of an array of touching cells."""
NOT_FOUND = (
    "the frame shows no hexagonal or square lattice, no rectangular one and no single field.",
    "Use a flat, a pinhole, a star or the Sun, with the lenslets in focus, or list them with --centres.",
)
OUTLINE_ONLY = (
    "the frame shows one lit area and no lenslets in it, as a flat of touching cells does.",
    "Use the cube of the Sun instead, whose image repeats with the lattice, or list the lenslets with --centres.",
)


def _has_scene(image: np.ndarray, inner: np.ndarray) -> bool:
    """Whether there is more detail than noise gives. Raises InputError if it all runs one way."""
    rows, columns = (ndimage.gaussian_filter(image, 1.5, order=order)[inner] for order in ((1, 0), (0, 1)))
    noise = np.mean(ndimage.laplace(image)[inner] ** 2) / 20
    weak, strong = np.linalg.eigvalsh(np.cov(rows, columns)) - noise / (8 * np.pi * 1.5**4)
    if strong < max(noise / (8 * np.pi * 1.5**4), 1e-9 * np.mean(image[inner]) ** 2):
        return False
    if weak < 0.05 * strong:
        raise InputError(*NOT_FOUND)
    return True


def find_field(image: np.ndarray) -> tuple[complex, float, float, bool]:
    """The field's middle as x + iy, its width, the level of no light, and whether it shows a scene."""
    lit, floor = lit_area(image)
    labels, count = ndimage.label(ndimage.binary_fill_holes(lit))
    sizes = np.bincount(labels.ravel())[1:]
    if not count or sizes.max() < 0.95 * sizes.sum():
        raise InputError(*NOT_FOUND)
    field = labels == sizes.argmax() + 1
    inner = ndimage.minimum_filter(field & lit, 11, mode="constant")
    if inner.sum() < 16 or np.median(image[inner]) - floor < 3 * np.std(np.diff(image)[inner[:, 1:]]):
        raise InputError(*NOT_FOUND)
    rim = np.argwhere(field & ~ndimage.binary_erosion(field))
    width, scene = float(np.ptp(rim, axis=0).max() + 1), _has_scene(image, inner)
    convex = field.sum() > 0.98 * spatial.ConvexHull(rim).volume
    if scene and (width > MAX_SCENE or not convex):
        raise InputError(*NOT_FOUND)
    if not scene and np.ptp(np.percentile(image[inner], [5, 95])) > 0.4 * (np.median(image[inner]) - floor):
        raise InputError(*NOT_FOUND)  # a slope of light, and no flat
    border = np.concatenate([image[0], image[-1], image[:, 0], image[:, -1]])
    edged = np.mean(border) - floor < 0.97 * (np.median(image[inner]) - floor)
    if not scene and (width > MAX_BLANK or not convex or not edged):
        raise InputError(*OUTLINE_ONLY)
    y, x = ndimage.center_of_mass(field)
    return complex(x, y), width, floor, scene
