"""Where a lenslet's field ends, and how large a square of it can be measured. Points are x + iy, in px."""

import numpy as np
from scipy import fft, ndimage

from wfs_server.calibration.lenslets.light import HALF_LIGHT, REACH, brightest, lit_level, lowest, mean_cell

MIN_CELL = 10
"""Px: the smallest window with the smallest search."""
OVERLAP = 1.4
"""Where two fields overlap, the light is above this many times that of one."""
_BLACK = 0.1
"""The part of a field's light under which stray light and noise would count as edges."""
_EDGE = 3
"""Px within which a stop's edge rises from black to half its light."""
_RIM = 0.45
"""Pitches from a lenslet's middle, beyond which its neighbours' light or the gap may lie."""
_OFF_CENTRE = 0.2
"""Pitches. A scene moves a field's light by less than this. The next centre of symmetry is half a pitch away."""
_SURELY_OFF = 0.5
"""Px. The pixel grid moves a sharp edge's symmetry by less than this, and then the centre of the light is better."""
_AS_SYMMETRIC = 0.75
"""A place with this fraction of the best one's symmetry is as good."""
_PIXEL_VARIANCE = 1 / 12
"""Px² of blur that a pixel gives an edge. Linear interpolation adds twice that."""


def _crosses(mask: np.ndarray) -> bool:
    """Tell whether one piece of `mask` runs from side to side."""
    pieces = ndimage.find_objects(ndimage.label(mask)[0])
    return any(part.stop - part.start == len(mask) for piece in pieces for part in piece)


def _joined(mask: np.ndarray, seeds: np.ndarray) -> np.ndarray:
    """Return the pieces of `mask` that reach `seeds`."""
    labels = ndimage.label(mask)[0]
    return np.isin(labels, labels[seeds & mask])


def off_centre(light: np.ndarray, points: np.ndarray, pitch: float) -> complex:
    """Return the step from `points` to the place about which the edges of their fields are symmetric.

    The edges of the logarithm are as strong in an umbra as beside it, so no scene moves that place.
    """
    cell = mean_cell(light, brightest(light, points, pitch), REACH * pitch)
    logarithm = np.log(np.maximum(cell.light, 0) + _BLACK * cell.light.max() + 1e-30)
    edges = ndimage.gaussian_gradient_magnitude(logarithm, 1 / cell.step) ** 2
    size, middle = fft.next_fast_len(2 * len(edges)), slice(len(edges) // 2, len(edges) // 2 + len(edges))
    symmetry = fft.irfft2(fft.rfft2(edges, (size, size)) ** 2, (size, size))[middle, middle]
    near = np.abs(cell.offsets) < 2 * _OFF_CENTRE * pitch
    found = complex(cell.offsets[near][symmetry[near].argmax()] / 2)
    # Where lenslets have neighbours on one side only, as those of a 2×2 array do, their edges are symmetric too.
    is_better = symmetry[len(edges) // 2, len(edges) // 2] < _AS_SYMMETRIC * symmetry[near].max()
    return found if abs(found) > _SURELY_OFF and is_better else 0j


def clear_side(light: np.ndarray, points: np.ndarray, pitch: float, centred: bool = True) -> float:
    """Return the side in px of the largest square about `points` that is clear of the field stop and its soft edge.

    `centred` says that `points` are the middles of the stops.
    """
    cell = mean_cell(light, points, REACH * pitch)
    at_the_rim = np.abs(cell.offsets) > _RIM * pitch
    field = (cell.without_spots() if centred else cell.light) / lit_level(cell.light[~at_the_rim])
    black = _joined(field < min(field[at_the_rim].min() + _BLACK, HALF_LIGHT), at_the_rim)
    # What is dim but far from the black is a sunspot. What is twice as bright at the rim is two fields at once.
    near_the_black = black.any() & (ndimage.distance_transform_edt(~black) * cell.step < _EDGE)
    outside = (near_the_black & (field < HALF_LIGHT)) | _joined(field > OVERLAP, at_the_rim)
    if not outside.any():
        return np.inf
    depth = (ndimage.distance_transform_edt(~outside) - 0.5) * cell.step
    own_edge = _joined(~outside, ~at_the_rim) & (depth < cell.step)
    if not own_edge.any():
        return 0.0
    # A Gaussian edge's width follows from its slope at half light.
    slope = np.percentile(np.hypot(*np.gradient(field, cell.step))[own_edge], 75)
    sigma = np.sqrt(max(1 / (2 * np.pi * slope**2) - 2 * _PIXEL_VARIANCE, _PIXEL_VARIANCE))
    # Two sigma inside, 98% of the light is there. Rounding to pixels may move a cell by half of one.
    return float(2 * cell.ring[depth < 2 * sigma].min() - cell.step)


def side_within_overlaps(light: np.ndarray, points: np.ndarray, pitch: float) -> float:
    """Return the side in px of the largest square about `points` that no neighbour's field shines into."""
    cell = mean_cell(light, points, REACH * pitch)
    seams = _joined(cell.light > OVERLAP * np.median(cell.light), cell.ring > _RIM * pitch)
    return float(2 * cell.ring[seams].min() - 2) if _crosses(seams) else np.inf


def figure_side(light: np.ndarray, points: np.ndarray, pitch: float) -> float:
    """Return the side in px of the square about `points` that holds the figure down to half its light."""
    cell = mean_cell(light, points, pitch / 2)
    above = cell.light - lowest(cell.light)
    return float(2 * cell.ring[above >= HALF_LIGHT * above.max()].max())
