"""Each lenslet's own centre: the centroid of its spot, or the middle of its image of the field stop.

The public functions take an image that is 0 where there is no light, and points as x + iy in px.
"""

import numpy as np
from scipy import ndimage, spatial

from wfs_server.calibration.lenslets.light import HALF_LIGHT, lit_level, spread
from wfs_server.calibration.lenslets.periods import pairs, patches, sample
from wfs_server.sensor.pattern.measures import relative

LIT = 0.25
"""A lenslet counts if it has this part of a typical one's light."""
ALIKE = 0.3
"""Cells that correlate by more than this show the same thing. Noise and a halo give less."""
FEWEST = 3
"""So many lenslets fix a lattice."""
_NEARLY_ALL = 0.95
"""The part of the stops that must stand alone, and the part of its light at which a stop's edge ends."""
_BRIGHTEST_SPECKS = 0.02
"""So many of the lattice's points may hold a speck that outshines the lenslets."""
_EDGE = 3
"""Px on either side of half light that belong to a stop's soft edge."""
_WEIGHT = 1.5
"""The width of the weight under which a spot's centroid is taken, in spot radii, and its least in px."""
_LINES = 36
"""Directions in which a streak is sought."""
_OWN_SHARE = 0.1
"""A figure with under this fraction of its light above such lines is wide, and cannot be told from them."""
_ROUNDS = 16
"""In which a centroid settles."""
_LOPSIDED, _HOT = 1.5, 0.2
"""A spot is symmetric. A pixel is hot if it has so many times its opposite's light, plus this part of the peak."""


def _typical(heights: np.ndarray) -> float:
    """Return the height of a well lit lenslet, even where most places are dark and a few hold a bright speck."""
    specks = max(int(_BRIGHTEST_SPECKS * len(heights)), FEWEST)
    top = np.sort(heights)[-min(specks, len(heights))]
    return max(lit_level(np.minimum(heights, top)), 0)


def _without_hot_pixels(pixels: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Return the patches of spots that lie `offsets` from their middles, with each hot pixel set to its opposite."""
    turned = zip(pixels[:, ::-1, ::-1], offsets, strict=True)
    opposite = np.array([ndimage.shift(patch, 2 * offset[::-1], order=1) for patch, offset in turned])
    middle = pixels.shape[1] // 2
    return np.where(pixels > _LOPSIDED * opposite + _HOT * opposite[:, middle, middle, None, None], opposite, pixels)


def _centroids(pixels: np.ndarray, places: np.ndarray, centres: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Move `centres` to the centroids under a Gaussian weight of each of `widths` in turn. `places` is x and y."""
    for width in widths:
        steps = places - centres.T[:, :, None, None]
        weights = np.maximum(pixels, 0) * np.exp(-np.sum(steps**2, axis=0) / (2 * width**2))
        centres = centres + np.einsum("nij,anij->na", weights, steps) / np.maximum(weights.sum((1, 2)), 1e-30)[:, None]
    return centres


def _spot_centres(image: np.ndarray, guesses: np.ndarray, pitch: float, spot_radius: float) -> np.ndarray:
    """Return centroids under a weight that closes in on the spot, which keeps ghosts and background out."""
    pixels, x, y = patches(image, guesses, int(pitch / 2.5))
    pixels, places = pixels - np.median(pixels, axis=(1, 2), keepdims=True), np.array([x, y])
    final = _WEIGHT * max(spot_radius, 1)
    closing = np.maximum(pitch / 6 * 0.75 ** np.arange(_ROUNDS), final)
    rough = _centroids(pixels, places, guesses, closing)
    return _centroids(_without_hot_pixels(pixels, rough - np.round(guesses)), places, rough, np.full(_ROUNDS, final))


def _above_the_streaks(image: np.ndarray, centres: np.ndarray, pitch: float) -> np.ndarray:
    """Return the light at `centres` less that of the two brightest lines through each, as diffraction draws them."""
    rays = pitch / 2 * np.exp(1j * np.pi * np.arange(_LINES) / _LINES)
    lines = (sample(image, centres[:, None] + rays) + sample(image, centres[:, None] - rays)) / 2
    ground = np.median(lines, axis=1)
    turns = (np.arange(_LINES) - lines.argmax(axis=1)[:, None]) % _LINES
    across = np.minimum(turns, _LINES - turns) > _LINES / 4
    return np.asarray(sample(image, centres) - lines.max(axis=1) - lines.max(axis=1, where=across, initial=0) + ground)


def figure_centres(light: np.ndarray, points: np.ndarray, pitch: float) -> tuple[np.ndarray, np.ndarray]:
    """Return which of `points` have a spot or a figure near them, and the centres of those."""
    smooth = ndimage.gaussian_filter(light, 1)
    cells = patches(smooth, pairs(points), int(pitch / 2))[0]
    ground = np.percentile(cells, 25, axis=(1, 2))
    heights = patches(smooth, pairs(points), int(pitch / 4))[0].max(axis=(1, 2)) - ground
    lit = heights > LIT * _typical(heights)
    if not lit.any():
        return lit, points[lit]
    area = np.median(np.sum(cells > (ground + HALF_LIGHT * heights)[:, None, None], axis=(1, 2))[lit])
    # The smoothing has added this much to the square of the radius at half light.
    radius = np.sqrt(max(area / np.pi - 2 * np.log(2), 0))
    centres = _spot_centres(light, pairs(points[lit]), pitch, radius) @ [1, 1j]
    own = _above_the_streaks(smooth, centres, pitch)
    is_spot = (own > LIT / 2 * _typical(own)) | (_typical(own) < _OWN_SHARE * _typical(heights))
    lit[lit] = is_spot
    return lit, centres[is_spot]


def _likeness(light: np.ndarray, points: np.ndarray, others: np.ndarray, pitch: float) -> np.ndarray:
    """Return the correlation of the cell at each of `points` with the mean of those at `others`."""
    cells, models = (relative(patches(light, pairs(each), int(pitch / 2) - 1)[0]) for each in (points, others))
    cells, model = ndimage.gaussian_filter(cells, (0, 1, 1)), ndimage.gaussian_filter(models.mean(axis=0), 1)
    norms = np.linalg.norm(cells, axis=(1, 2)) * np.linalg.norm(model)
    return np.asarray(np.sum(cells * model, axis=(1, 2)) / np.maximum(norms, 1e-30))


def lit_stops(light: np.ndarray, points: np.ndarray, pitch: float) -> tuple[np.ndarray, np.ndarray]:
    """Return which of `points` lie in a lit field, and the light of those."""
    cores = patches(light, pairs(points), int(pitch / 3))[0].reshape(len(points), -1)
    # Half light leaves out a sunspot, and what is outside a small stop.
    upper = np.percentile(cores, 85, axis=1, keepdims=True)
    heights = np.nanmedian(np.where(cores >= np.minimum(HALF_LIGHT * upper, upper), cores, np.nan), axis=1)
    typical = _typical(heights)
    lit, bright = heights > LIT * typical, heights > HALF_LIGHT * typical
    # A dim field may be stray light, so it must also look like the others.
    dim = lit & ~bright
    if bright.any() and dim.any():
        lit[dim] = _likeness(light, points[dim], spread(points[bright]), pitch) > ALIKE
    return lit, heights[lit]


def _stop_labels(light: np.ndarray, points: np.ndarray, heights: np.ndarray, pitch: float) -> np.ndarray:
    """Return an image in which each stop that touches no other has the number of its point, from 1."""
    y, x = np.nonzero(light > HALF_LIGHT * heights.min())
    nearest = spatial.KDTree(pairs(points)).query(np.stack([x, y], axis=1))[1]
    bright = np.zeros(light.shape, bool)
    bright[y, x] = light[y, x] > HALF_LIGHT * heights[nearest]
    labels, count = ndimage.label(ndimage.binary_fill_holes(bright))
    own = patches(labels, pairs(points), int(pitch / 6))[0].max(axis=(1, 2))
    alone = (np.bincount(own)[own] == 1) & (own > 0)
    owners = np.zeros(count + 1, np.int32)
    owners[own[alone]] = np.flatnonzero(alone) + 1
    return np.asarray(owners[labels])


def outline_centres(light: np.ndarray, points: np.ndarray, heights: np.ndarray, pitch: float) -> np.ndarray | None:
    """Return the middles of field stops of any shape: NaN if the frame cuts one, None if they run into each other."""
    labels, numbers = _stop_labels(light, points, heights, pitch), np.arange(1, len(points) + 1)
    alone = np.isin(numbers, labels)
    if alone.mean() < _NEARLY_ALL:
        return None
    interior, sums = ndimage.minimum_filter(labels > 0, 2 * _EDGE + 1), np.zeros((3, len(points)))
    # Each stop takes in the outer half of its soft edge. A pixel midway between two goes once to each.
    for order in (np.append(0, numbers), np.append(0, numbers[::-1])):
        grown = order.astype(np.int32)[labels]
        for _ in range(_EDGE):
            grown = np.where(grown > 0, grown, ndimage.maximum_filter(grown, 3))
        y, x = np.nonzero(grown)
        owner = order[grown[y, x]] - 1
        # Only the edge counts, so neither the scene nor dirt moves a centre.
        weights = np.where(interior[y, x], 1, np.clip(light[y, x] / (_NEARLY_ALL * heights[owner]), 0, 1))
        sums += [np.bincount(owner, weights * values, len(points)) for values in (1, x, y)]
    total, sum_x, sum_y = sums
    whole = alone & ~np.isin(numbers, np.concatenate([labels[0], labels[-1], labels[:, 0], labels[:, -1]]))
    found = (sum_x + 1j * sum_y) / np.maximum(total, 1e-30)
    return np.asarray(np.where(whole, found, np.nan)) if whole.sum() >= FEWEST else points
