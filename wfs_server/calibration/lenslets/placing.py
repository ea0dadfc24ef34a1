"""From the points of a lattice to the lenslets that are really there. Points are x + iy, in px."""

import numpy as np
from scipy import ndimage, spatial

from wfs_server.calibration.lenslets.cell_centres import (
    FEWEST,
    figure_centres,
    lit_stops,
    merged_centres,
    outline_centres,
)
from wfs_server.calibration.lenslets.field_shape import Kind
from wfs_server.calibration.lenslets.light import WELL_LIT
from wfs_server.calibration.lenslets.one_field import NOT_FOUND, OUTLINE_ONLY
from wfs_server.calibration.lenslets.periods import pairs, sample
from wfs_server.errors import InputError

_MAX_JOINT_FIT = 400
"""More field stops than this, if they run into each other, are put on the lattice and not fitted one by one."""
_PASSES = 4
"""Of following a bent lattice, and of leaving outliers out of a fit."""
_ON_THE_LATTICE = 0.15
"""Pitches within which a lenslet lies of the smooth fit through them all."""
_OUTLIER = 5
"""A centre that misses the fit by so many times the median, and by a pixel, does not steer it."""
_POINTS_PER_TERM = 5
"""So many lenslets must stand behind each term of the fit."""
_SMALL_GROUP = 0.1
"""Lit points in a group of under this fraction of the largest are specks."""
_SPECK_AREA = 2
"""A patch of stray light that is under so many lenslets in size is a speck or a ghost."""


def _in_pupil(indices: np.ndarray) -> np.ndarray:
    """Return which of the lit lattice points belong to a large group."""
    places = tuple((indices - indices.min(axis=0)).T)
    grid = np.zeros(np.ptp(indices, axis=0) + 1, bool)
    grid[places] = True
    groups = ndimage.label(grid, np.ones((3, 3)))[0][places]
    sizes = np.bincount(groups)
    return np.asarray(sizes[groups] >= _SMALL_GROUP * sizes.max())


def _terms(indices: np.ndarray) -> np.ndarray:
    """Return the terms of a polynomial in `indices`: a plane, or as near a cubic as their number allows."""
    i, j = ((indices - indices.mean(axis=0)) / np.maximum(np.ptp(indices, axis=0), 1)).T
    terms = [i**0, i, j]
    for degree in (2, 3):
        higher = [i**power * j ** (degree - power) for power in range(degree + 1)]
        if len(indices) > _POINTS_PER_TERM * len(terms + higher):
            terms += higher
    return np.stack(terms, axis=1)


def _smooth_fit(indices: np.ndarray, found: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a polynomial in the indices through the finite ones of `found`, and which of them lie near it."""
    terms, near = _terms(indices), np.isfinite(found)
    for _ in range(_PASSES):
        if near.sum() < FEWEST:
            raise InputError(*NOT_FOUND)
        fitted = terms @ np.linalg.lstsq(terms[near], found[near])[0]
        misses = np.abs(found - fitted)
        near = misses < max(_OUTLIER * np.nanmedian(misses), 1)
    return fitted, near


def _own_centres(light: np.ndarray, points: np.ndarray, pitch: float, kind: Kind) -> tuple[np.ndarray, np.ndarray]:
    """Return which of `points` are lit, and the centres of those: NaN where one cannot be measured."""
    if kind == "figures":
        return figure_centres(light, points, pitch)
    lit, heights = lit_stops(light, points, pitch)
    points = points[lit]
    if kind == "touching" or len(points) < FEWEST:
        return lit, points
    found = outline_centres(light, points, heights, pitch)
    if found is None and len(points) <= _MAX_JOINT_FIT:
        found = merged_centres(light, points, heights, pitch)
    return lit, points if found is None else found


def place_lenslets(
    light: np.ndarray, points: np.ndarray, indices: np.ndarray, pitch: float, kind: Kind
) -> tuple[np.ndarray, np.ndarray]:
    """Return the indices and centres of the lenslets. Aberrations bend a lattice, so the search follows them."""
    for _ in range(_PASSES):
        lit, found = _own_centres(light, points, pitch, kind)
        if lit.sum() < FEWEST:
            raise InputError(*(OUTLINE_ONLY if kind == "touching" else NOT_FOUND))
        inside = _in_pupil(indices[lit])
        members, found = np.flatnonzero(lit)[inside], found[inside]
        fitted, near = _smooth_fit(indices[members], found)
        moves = fitted - points[members]
        if np.abs(moves).max() < _ON_THE_LATTICE * pitch / 2:
            break
        nearest_member = spatial.KDTree(indices[members]).query(indices)[1]
        points = points + moves[nearest_member]
    misses = np.abs(found - fitted)
    if not np.nanmedian(misses) < _ON_THE_LATTICE * pitch / 2:
        raise InputError(*NOT_FOUND)
    # A spot far from its place is a speck. A stop there is cut or shaded, and its lenslet is where the lattice says.
    keep = (misses < _ON_THE_LATTICE * pitch) | (kind != "figures")
    if keep.sum() < FEWEST:
        raise InputError(*NOT_FOUND)
    return indices[members[keep]], np.where(near, found, fitted)[keep]


def missed_light(light: np.ndarray, centres: np.ndarray, pitch: float, kind: Kind) -> int:
    """Return how many lenslets' worth of bright light lies away from all `centres`, and from the frame's edge."""
    step = round(pitch / 3)
    if kind == "figures":
        smooth = ndimage.maximum_filter(ndimage.uniform_filter(light, 3), round(pitch))
    else:
        smooth = ndimage.uniform_filter(light, round(pitch))
    y, x = (np.arange(round(pitch), side - round(pitch), step) for side in light.shape)
    places = x + 1j * y[:, None]
    bright = smooth[np.ix_(y, x)] > WELL_LIT * np.median(sample(smooth, centres))
    distances = spatial.KDTree(pairs(centres)).query(pairs(places[bright]))[0]
    bright[bright] = distances > pitch
    areas = np.bincount(ndimage.label(bright)[0][bright]) * step**2 / pitch**2
    return round(areas[areas > _SPECK_AREA].sum())
