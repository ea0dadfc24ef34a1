"""What a lenslet shows, where that ends, and how large a square of it can be measured. Points are x + iy, in px."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
from scipy import fft, ndimage

from wfs_server.calibration.lenslets.light import (
    HALF_LIGHT,
    REACH,
    WELL_LIT,
    brightest,
    lit_level,
    lowest,
    mean_cell,
    subsample,
)
from wfs_server.calibration.lenslets.periods import border_distance, border_of, pairs, sample
from wfs_server.sensor.stops.edges import Rays, row_medians

Kind = Literal["stops", "touching", "figures"]
"""Field stops that stand still, fields with no dark gap between them, or spots and figures that move as a whole."""

MIN_CELL = 10
"""Px: the smallest window with the smallest search."""
OVERLAP = 1.4
"""Where two fields overlap, the light is above this many times that of one."""
_BLACK = 0.1
"""The fraction of a field's light under which stray light and noise would count as edges."""
_EDGE_RISE = 3
"""Px within which a stop's edge rises from black to half its light."""
_BORDER = 0.45
"""Pitches from a lenslet's middle, beyond which its neighbours' light or the gap may lie."""
_OFF_CENTRE = 0.2
"""Pitches. A scene moves a field's light by less than this. The next centre of symmetry is half a pitch away."""
_SURELY_OFF = 0.5
"""Px. The pixel grid moves a sharp edge's symmetry by less than this, and then the centre of the light is better."""
_AS_SYMMETRIC = 0.75
"""A place with this fraction of the best one's symmetry is as good."""
_PIXEL_VARIANCE = 1 / 12
"""Px² of blur that a pixel gives an edge. Linear interpolation adds twice that."""
_FOOT = 0.2
"""The fraction of a patch's light at which its outline is taken. No scene inside a stop is as dark."""
_SHARP = 0.72
"""A stop has this fraction of its outline's area at half light, or its outline fills this fraction of the cell.

A Gaussian spot of half the pitch's width has 0.43 and 0.45.
"""
_DARK_GAP = 0.35
"""A gap that is a pixel wide or more has under this fraction of the fields' light."""
_STILL = 0.2
"""Px rms. Noise moves the outline of a stop by less, and seeing moves a disc by more."""


def kind_of(light: np.ndarray, points: np.ndarray, basis: np.ndarray) -> Kind:
    """Return what the lenslets at `points` seem to show."""
    cell = mean_cell(light, brightest(light, points, abs(basis[0])), REACH * abs(basis[1]))
    depths, symmetric = border_distance(cell.offsets, basis), cell.without_spots()
    border, inside = symmetric[np.abs(depths) < cell.step], symmetric[depths > 0]
    darkest = inside.min()
    height = max(lit_level(inside - darkest), 1e-30)
    if np.percentile(border, 90) - darkest < HALF_LIGHT * height:
        body, outline = (np.sum(inside - darkest > fraction * height) for fraction in (HALF_LIGHT, _FOOT))
        holds_a_cell = body * cell.step**2 > (MIN_CELL + 2) ** 2
        is_a_field = body > _SHARP * outline or outline > _SHARP * inside.size
        if not (holds_a_cell and is_a_field):
            return "figures"
    return "stops" if np.median(border) < WELL_LIT * (darkest + height) else "touching"


def is_filled(light: np.ndarray, points: np.ndarray, basis: np.ndarray) -> bool:
    """Tell whether the cells at `points` have no real dark between them, so that they may be taken to touch."""
    points = subsample(brightest(light, points, abs(basis[0])))
    border, inside = (sample(light, points[:, None] + fraction * border_of(basis)) for fraction in (1, 0.5))
    return bool(np.median(border) > _DARK_GAP * lit_level(inside))


def outline_moves(frames: Sequence[np.ndarray], points: np.ndarray, pitch: float) -> bool:
    """Tell whether the lit patches move from frame to frame, as a planet's disc does and a field stop does not."""
    if len(frames) < 2:
        return False
    rays = Rays(pairs(subsample(points)).T, pitch, frames[0].shape)
    places = np.array([rays.edges_in(frame).places for frame in frames]).reshape(len(frames), 4, -1)
    # An umbra beside one edge can seem to move it, so the stiller of each two opposite edges counts.
    wander = row_medians(places.std(axis=0)).reshape(2, 2).min(axis=1)
    return bool(np.hypot(*wander) > _STILL)


def _crosses(mask: np.ndarray) -> bool:
    """Tell whether one piece of `mask` runs from side to side."""
    pieces = ndimage.find_objects(ndimage.label(mask)[0])
    return any(span.stop - span.start == len(mask) for piece in pieces for span in piece)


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
    size, half = fft.next_fast_len(2 * len(edges)), len(edges) // 2
    middle = slice(half, half + len(edges))
    symmetry = fft.irfft2(fft.rfft2(edges, (size, size)) ** 2, (size, size))[middle, middle]
    near = np.abs(cell.offsets) < 2 * _OFF_CENTRE * pitch
    found = complex(cell.offsets[near][symmetry[near].argmax()] / 2)
    # Where lenslets have neighbours on one side only, as those of a 2×2 array do, their edges are symmetric too.
    is_better = symmetry[half, half] < _AS_SYMMETRIC * symmetry[near].max()
    return found if abs(found) > _SURELY_OFF and is_better else 0j


def clear_side(light: np.ndarray, points: np.ndarray, pitch: float, centred: bool = True) -> float:
    """Return the side in px of the largest square about `points` that is clear of the field stop and its soft edge.

    `centred` says that `points` are the middles of the stops.
    """
    cell = mean_cell(light, points, REACH * pitch)
    at_the_border = np.abs(cell.offsets) > _BORDER * pitch
    field = (cell.without_spots() if centred else cell.light) / lit_level(cell.light[~at_the_border])
    black = _joined(field < min(field[at_the_border].min() + _BLACK, HALF_LIGHT), at_the_border)
    # What is dim but far from the black is a sunspot. What is twice as bright at the border is two fields at once.
    near_the_black = black.any() & (ndimage.distance_transform_edt(~black) * cell.step < _EDGE_RISE)
    outside = (near_the_black & (field < HALF_LIGHT)) | _joined(field > OVERLAP, at_the_border)
    if not outside.any():
        return np.inf
    depth = (ndimage.distance_transform_edt(~outside) - 0.5) * cell.step
    own_edge = _joined(~outside, ~at_the_border) & (depth < cell.step)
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
    seams = _joined(cell.light > OVERLAP * np.median(cell.light), cell.ring > _BORDER * pitch)
    return float(2 * cell.ring[seams].min() - 2) if _crosses(seams) else np.inf


def figure_side(light: np.ndarray, points: np.ndarray, pitch: float) -> float:
    """Return the side in px of the square about `points` that holds the figure down to half its light."""
    cell = mean_cell(light, points, pitch / 2)
    above = cell.light - lowest(cell.light)
    return float(2 * cell.ring[above >= HALF_LIGHT * above.max()].max())
