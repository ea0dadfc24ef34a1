"""Each lenslet's own centre: the centroid of its spot, or the middle of its image of the field stop.

The public functions take an image that is 0 where there is no light, and points as x + iy in px.
"""

import numpy as np
from scipy import ndimage, optimize, sparse, spatial

from wfs_server.calibration.lenslets.light import ALIKE, HALF_LIGHT, LIT, correlation, lit_level, subsample
from wfs_server.calibration.lenslets.periods import pairs, patches, sample
from wfs_server.sensor.pattern.measures import relative

FEWEST = 3
"""So many lenslets fix a lattice."""
_NEARLY_ALL = 0.95
"""The fraction of the stops that must stand alone, and the fraction of its light at which a stop's edge ends."""
_BRIGHTEST_SPECKS = 0.02
"""So many of the lattice's points may hold a speck that outshines the lenslets."""
_SOFT_EDGE = 3
"""Px on either side of half light that belong to a stop's soft edge."""
_WEIGHT = 1.5
"""The width of the weight under which a spot's centroid is taken, in spot radii, and its least in px."""
_LINES = 36
"""Directions in which a streak is sought."""
_OWN_FRACTION = 0.1
"""A figure with under this fraction of its light above such lines is wide, and cannot be told from them."""
_CENTROID_ROUNDS = 16
"""In which a centroid settles."""
_LOPSIDED, _HOT_EXCESS = 1.5, 0.2
"""A spot is symmetric. A pixel is hot if it has so many times its opposite's light, plus this fraction of the peak."""
_MAX_MISFIT = 0.15
"""Rms, as a fraction of a typical lenslet's light."""
_SHARPEST_EDGE = 0.08
"""Px. A sharper edge would leave the fit no slope to follow."""
_FIT_STEPS = 8
"""The fit starts within a pixel or two of its end, and one that needs more steps has the wrong model."""
_DERIVATIVE_STEP = 1e-4
"""The step over which the model's derivatives are taken."""
_EDGE_REACH = 16
"""So many widths from its middle, a logistic edge is within 1e-7 of 0 or 1."""
_FIT_MARGIN = 6
"""Px around each stop that are fitted too."""


def _lit_height(heights: np.ndarray) -> float:
    """Return the height of a well lit lenslet, even where most places are dark and a few hold a bright speck."""
    specks = max(int(_BRIGHTEST_SPECKS * len(heights)), FEWEST)
    top = np.sort(heights)[-min(specks, len(heights))]
    return max(lit_level(np.minimum(heights, top)), 0)


def _without_hot_pixels(pixels: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Return the patches of spots that lie `offsets` from their middles, with each hot pixel set to its opposite."""
    turned = zip(pixels[:, ::-1, ::-1], offsets, strict=True)
    opposite = np.array([ndimage.shift(patch, 2 * offset[::-1], order=1) for patch, offset in turned])
    middle = pixels.shape[1] // 2
    return np.where(
        pixels > _LOPSIDED * opposite + _HOT_EXCESS * opposite[:, middle, middle, None, None], opposite, pixels
    )


def _centroids(pixels: np.ndarray, places: np.ndarray, centres: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Move `centres` to the centroids under a Gaussian weight of each of `widths` in turn. `places` is x and y."""
    for width in widths:
        steps = places - centres.T[:, :, None, None]
        weights = np.maximum(pixels, 0) * np.exp(-np.sum(steps**2, axis=0) / (2 * width**2))
        totals = np.maximum(weights.sum((1, 2)), 1e-30)
        centres = centres + np.einsum("nij,anij->na", weights, steps) / totals[:, None]
    return centres


def _spot_centres(image: np.ndarray, guesses: np.ndarray, pitch: float, spot_radius: float) -> np.ndarray:
    """Return centroids under a weight that closes in on the spot, which keeps ghosts and background out."""
    pixels, x, y = patches(image, guesses, int(pitch / 2.5))
    pixels, places = pixels - np.median(pixels, axis=(1, 2), keepdims=True), np.array([x, y])
    final = _WEIGHT * max(spot_radius, 1)
    closing = np.maximum(pitch / 6 * 0.75 ** np.arange(_CENTROID_ROUNDS), final)
    rough = _centroids(pixels, places, guesses, closing)
    mended = _without_hot_pixels(pixels, rough - np.round(guesses))
    return _centroids(mended, places, rough, np.full(_CENTROID_ROUNDS, final))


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
    lit = heights > LIT * _lit_height(heights)
    if not lit.any():
        return lit, points[lit]
    area = np.median(np.sum(cells > (ground + HALF_LIGHT * heights)[:, None, None], axis=(1, 2))[lit])
    # The smoothing has added this much to the square of the radius at half light.
    radius = np.sqrt(max(area / np.pi - 2 * np.log(2), 0))
    centres = _spot_centres(light, pairs(points[lit]), pitch, radius) @ [1, 1j]
    own = _above_the_streaks(smooth, centres, pitch)
    is_spot = (own > LIT / 2 * _lit_height(own)) | (_lit_height(own) < _OWN_FRACTION * _lit_height(heights))
    lit[lit] = is_spot
    return lit, centres[is_spot]


def lit_stops(light: np.ndarray, points: np.ndarray, pitch: float) -> tuple[np.ndarray, np.ndarray]:
    """Return which of `points` lie in a lit field, and the light of those."""
    cores = patches(light, pairs(points), int(pitch / 3))[0].reshape(len(points), -1)
    # Half light leaves out a sunspot, and what is outside a small stop.
    upper = np.percentile(cores, 85, axis=1, keepdims=True)
    heights = np.nanmedian(np.where(cores >= np.minimum(HALF_LIGHT * upper, upper), cores, np.nan), axis=1)
    height = _lit_height(heights)
    lit, bright = heights > LIT * height, heights > HALF_LIGHT * height
    # A dim field may be stray light, so it must also look like the others.
    dim = lit & ~bright
    if bright.any() and dim.any():
        cells = relative(patches(light, pairs(points[dim]), int(pitch / 2) - 1)[0])
        models = relative(patches(light, pairs(subsample(points[bright])), int(pitch / 2) - 1)[0])
        lit[dim] = correlation(cells, models.mean(axis=0, keepdims=True)) > ALIKE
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
    interior, sums = ndimage.minimum_filter(labels > 0, 2 * _SOFT_EDGE + 1), np.zeros((3, len(points)))
    # Each stop takes in the outer half of its soft edge. A pixel midway between two goes once to each.
    for order in (np.append(0, numbers), np.append(0, numbers[::-1])):
        grown = order.astype(np.int32)[labels]
        for _ in range(_SOFT_EDGE):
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


def _logistic_edge(inside: np.ndarray, softness: float) -> np.ndarray:
    """Return a logistic edge, averaged over a pixel whose centre lies `inside` px within it."""
    light, near = (inside > 0).astype(float), np.abs(inside) < 0.5 + _EDGE_REACH * softness
    outer, inner = (np.logaddexp(0, (inside[near] + half) / softness) for half in (0.5, -0.5))
    light[near] = softness * (outer - inner)
    return light


def _rectangles(x: np.ndarray, y: np.ndarray, cells: np.ndarray, shape: np.ndarray) -> np.ndarray:
    """Draw soft rectangles. `cells` is (3, n): x, y, height. `shape` is two half sides, angle and log softness."""
    dx, dy = x - cells[0, :, None, None], y - cells[1, :, None, None]
    cos, sin, softness = np.cos(shape[2]), np.sin(shape[2]), np.exp(shape[3])
    inside = shape[0] - np.abs(cos * dx + sin * dy), shape[1] - np.abs(cos * dy - sin * dx)
    return np.asarray(
        cells[2, :, None, None] * _logistic_edge(inside[0], softness) * _logistic_edge(inside[1], softness)
    )


def merged_centres(light: np.ndarray, points: np.ndarray, heights: np.ndarray, pitch: float) -> np.ndarray | None:
    """Fit stops that run into each other, all at once. None if they are not even rectangles."""
    area = max(light.sum(dtype=float), 0) / heights.sum()
    level, side = np.median(heights), min(np.sqrt(area), pitch)
    image, guesses, heights = light.astype(float) / level, pairs(points), heights / level
    _, x, y = patches(image, guesses, int(side / 2) + _FIT_MARGIN)
    inside = (x >= 0) & (x < image.shape[1]) & (y >= 0) & (y < image.shape[0])
    pixels, rows = np.unique((y * image.shape[1] + x)[inside], return_inverse=True)
    data, owner, count = image.ravel()[pixels], np.nonzero(inside)[0], len(guesses)
    # Three numbers for each stop, the four of their common shape, and the background.
    start = np.concatenate([*guesses.T, heights, [side / 2, side / 2, 0, 0, 0]])
    lower_bounds = np.full(len(start), -np.inf)
    lower_bounds[-2] = np.log(_SHARPEST_EDGE)
    columns = np.concatenate([*(owner + k * count for k in range(3)), np.repeat(3 * count + np.arange(4), len(rows))])

    def unpacked(unknowns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return unknowns[: 3 * count].reshape(3, count), unknowns[3 * count : -1]

    def misfit(unknowns: np.ndarray) -> np.ndarray:
        return np.asarray(np.bincount(rows, _rectangles(x, y, *unpacked(unknowns))[inside]) + unknowns[-1] - data)

    def jacobian(unknowns: np.ndarray) -> sparse.csr_array:
        cells, shape = unpacked(unknowns)
        model = _rectangles(x, y, cells, shape)
        moved = [_rectangles(x, y, cells + _DERIVATIVE_STEP * step[:, None], shape) for step in np.eye(3)]
        moved += [_rectangles(x, y, cells, shape + _DERIVATIVE_STEP * step) for step in np.eye(4)]
        derivatives = np.concatenate([((other - model) / _DERIVATIVE_STEP)[inside] for other in moved])
        of_the_stops = sparse.coo_array((derivatives, (np.tile(rows, len(moved)), columns)))
        return sparse.hstack([of_the_stops, np.ones((len(data), 1))]).tocsr()

    fit = optimize.least_squares(
        misfit, start, jacobian, (lower_bounds, np.inf), x_scale="jac", ftol=1e-4, max_nfev=_FIT_STEPS
    )
    if np.std(fit.fun) > _MAX_MISFIT:
        return None
    cells = unpacked(fit.x)[0]
    return np.asarray(cells[0] + 1j * cells[1])
