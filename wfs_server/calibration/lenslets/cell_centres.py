"""Each lenslet's own centre: the centroid of its spot, or the middle of its image of the field stop.

The public functions take an image that is 0 where there is no light, and points as x + iy in px.
"""

import numpy as np
from scipy import ndimage, optimize, sparse, spatial

from wfs_server.calibration.lenslets.field_shape import spread
from wfs_server.sensor.pattern import relative

LIT = 0.25
"""A lenslet counts if it has this part of a typical one's light."""
_BRIGHT = 0.4
"""Under this part it may be stray light, and must also look like the others."""
_ALIKE = 0.3
"""The correlation at which it does. Noise and a halo give less."""
_MAX_MISFIT = 0.15
"""Rms, as a part of a typical lenslet's light."""
_SHARPEST_EDGE = 0.08
"""Px. A sharper edge would leave the fit no slope to follow."""
_FIT_STEPS = 8
"""The fit starts within a pixel or two of its end, and one that needs more steps has the wrong model."""
_NUDGE = 1e-4
"""The step over which the model's derivatives are taken."""


def _patches(image: np.ndarray, centres: np.ndarray, radius: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The pixels around each of `centres`, (n, side, side), and their x and y. Beyond the frame its edge repeats."""
    steps = np.arange(-radius, radius + 1)
    x, y = np.round(centres).astype(int).T[:, :, None, None]
    x, y = np.broadcast_arrays(x + steps, y + steps[:, None])
    return image[np.clip(y, 0, image.shape[0] - 1), np.clip(x, 0, image.shape[1] - 1)], x, y


def _without_blemishes(pixels: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """A spot is symmetric, so a pixel far brighter than its opposite is hot, and takes that one's value."""
    turned = zip(pixels[:, ::-1, ::-1], offsets, strict=True)
    opposite = np.array([ndimage.shift(patch, 2 * offset[::-1], order=1) for patch, offset in turned])
    middle = pixels.shape[1] // 2
    return np.where(pixels > 1.5 * opposite + 0.2 * opposite[:, middle, middle, None, None], opposite, pixels)


def _spot_centres(image: np.ndarray, guesses: np.ndarray, pitch: float, spot_radius: float) -> np.ndarray:
    """Centroids under a Gaussian weight that closes in on the spot, which keeps ghosts and background out."""
    pixels, x, y = _patches(image, guesses, int(pitch / 2.5))
    pixels = pixels - np.median(pixels, axis=(1, 2), keepdims=True)
    centres, final = guesses.astype(float), max(1.5 * spot_radius, 1.5)
    for turn, width in enumerate([*np.geomspace(max(pitch / 6, final), final, 6), *[final] * 30]):
        if turn == 16:
            pixels = _without_blemishes(pixels, centres - np.round(guesses))
        dx, dy = x - centres[:, 0, None, None], y - centres[:, 1, None, None]
        weights = np.maximum(pixels, 0) * np.exp(-(dx**2 + dy**2) / (2 * width**2))
        centres += (
            np.einsum("nij,anij->na", weights, np.array([dx, dy])) / np.maximum(weights.sum((1, 2)), 1e-30)[:, None]
        )
    return centres


def _pairs(points: np.ndarray) -> np.ndarray:
    return np.stack([points.real, points.imag], axis=1)


def _typical(heights: np.ndarray) -> float:
    """The height of a well lit lenslet, even where most places are dark and one holds a bright speck."""
    top = np.sort(heights)[-min(max(len(heights) // 50, 3), len(heights))]
    return float(np.median(heights[heights >= min(top / 2, top)]))


def figure_centres(light: np.ndarray, points: np.ndarray, pitch: float) -> tuple[np.ndarray, np.ndarray]:
    """Which of `points` have a spot or a figure near them, and the centres of those."""
    smooth = ndimage.gaussian_filter(light, 1)
    cells = _patches(smooth, _pairs(points), int(pitch / 2))[0]
    ground = np.percentile(cells, 25, axis=(1, 2))
    heights = _patches(smooth, _pairs(points), int(pitch / 4))[0].max(axis=(1, 2)) - ground
    lit = heights > max(LIT * _typical(heights), 0)
    if not lit.any():
        return lit, points[lit]
    areas = np.sum(cells > (ground + heights / 2)[:, None, None], axis=(1, 2))
    area = np.median(areas[lit])
    lit &= areas > 0.3 * area  # a cosmic ray is narrower than a spot
    return lit, _spot_centres(light, _pairs(points[lit]), pitch, np.sqrt(max(area / np.pi - 1.4, 0))) @ [1, 1j]


def _likeness(light: np.ndarray, points: np.ndarray, others: np.ndarray, pitch: float) -> np.ndarray:
    """Return the correlation of the cell at each of `points` with the mean of those at `others`."""
    cells, models = (relative(_patches(light, _pairs(each), int(0.45 * pitch))[0]) for each in (points, others))
    cells, model = ndimage.gaussian_filter(cells, (0, 1, 1)), ndimage.gaussian_filter(models.mean(axis=0), 1)
    norms = np.linalg.norm(cells, axis=(1, 2)) * np.linalg.norm(model)
    return np.asarray(np.sum(cells * model, axis=(1, 2)) / np.maximum(norms, 1e-30))


def lit_stops(light: np.ndarray, points: np.ndarray, pitch: float) -> tuple[np.ndarray, np.ndarray]:
    """Which of `points` lie in a lit field, and the light of those."""
    cells = _patches(light, _pairs(points), int(0.3 * pitch))[0].reshape(len(points), -1)
    heights, upper = np.percentile(cells, [50, 85], axis=1)
    heights = np.asarray(np.where(heights < 0.7 * upper, upper, heights))  # a small stop, or one with a sunspot
    typical = max(_typical(heights), 0)
    lit, bright = heights > LIT * typical, heights > _BRIGHT * typical
    if bright.any() and np.any(lit & ~bright):
        lit[lit & ~bright] = _likeness(light, points[lit & ~bright], spread(points[bright]), pitch) > _ALIKE
    return lit, heights[lit]


def outline_centres(light: np.ndarray, points: np.ndarray, heights: np.ndarray, pitch: float) -> np.ndarray | None:
    """The middles of field stops of any shape: NaN if the frame cuts one, and None if they run into each other."""
    y, x = np.nonzero(light > 0.5 * heights.min())
    nearest = spatial.KDTree(_pairs(points)).query(np.stack([x, y], axis=1))[1]
    bright = np.zeros(light.shape, bool)
    bright[y, x] = light[y, x] > 0.5 * heights[nearest]
    labels, count = ndimage.label(ndimage.binary_fill_holes(bright))
    own = _patches(labels, _pairs(points), int(0.15 * pitch))[0].max(axis=(1, 2))
    alone = (np.bincount(own)[own] == 1) & (own > 0)
    if alone.mean() < 0.95:
        return None
    owners = np.zeros(count + 1, np.int32)
    owners[own[alone]] = np.flatnonzero(alone) + 1
    labels = owners[labels]
    cut = np.concatenate([labels[0], labels[-1], labels[:, 0], labels[:, -1]])
    interior, sums = ndimage.minimum_filter(labels > 0, 7), np.zeros((3, len(points)))
    # Each stop takes in the outer half of its soft edge. A pixel midway between two goes once to each.
    for order in (np.arange(len(points) + 1), np.append(0, np.arange(len(points), 0, -1))):
        grown = order.astype(np.int32)[labels]
        for _ in range(3):
            grown = np.where(grown > 0, grown, ndimage.maximum_filter(grown, 3))
        y, x = np.nonzero(grown)
        owner = order[grown[y, x]] - 1
        # Only the edge counts, so neither the scene nor dirt moves a centre.
        weights = np.where(interior[y, x], 1, np.clip(light[y, x] / heights[owner], 0, 0.95) / 0.95)
        sums += [np.bincount(owner, weights * values, len(points)) for values in (1, x, y)]
    total, sum_x, sum_y = sums
    whole = alone & ~np.isin(np.arange(1, len(points) + 1), cut)
    found = (sum_x + 1j * sum_y) / np.maximum(total, 1e-30)
    return np.asarray(np.where(whole, found, np.nan)) if whole.sum() >= max(3, 0.2 * len(points)) else points


def _edge(inside: np.ndarray, softness: float) -> np.ndarray:
    """A logistic edge, averaged over a pixel whose centre lies `inside` px within it."""
    light, near = (inside > 0).astype(float), np.abs(inside) < 0.5 + 16 * softness
    outer, inner = (np.logaddexp(0, (inside[near] + half) / softness) for half in (0.5, -0.5))
    light[near] = softness * (outer - inner)
    return light


def _stops(x: np.ndarray, y: np.ndarray, cells: np.ndarray, shape: np.ndarray) -> np.ndarray:
    """Rectangles with soft edges. `cells` is (3, n): x, y, height. `shape`: two half sides, angle, log softness."""
    dx, dy = x - cells[0, :, None, None], y - cells[1, :, None, None]
    cos, sin, softness = np.cos(shape[2]), np.sin(shape[2]), np.exp(shape[3])
    inside = shape[0] - np.abs(cos * dx + sin * dy), shape[1] - np.abs(cos * dy - sin * dx)
    return np.asarray(cells[2, :, None, None] * _edge(inside[0], softness) * _edge(inside[1], softness))


def stop_centres(light: np.ndarray, points: np.ndarray, heights: np.ndarray, pitch: float) -> np.ndarray | None:
    """Fits stops that run into each other, all at once. None if they are not even rectangles."""
    level, side = np.median(heights), min(np.sqrt(max(light.sum(dtype=float), 0) / heights.sum()), pitch)
    image, guesses, heights = light.astype(float) / level, _pairs(points), heights / level
    _, x, y = _patches(image, guesses, int(side / 2) + 6)
    inside = (x >= 0) & (x < image.shape[1]) & (y >= 0) & (y < image.shape[0])
    pixels, rows = np.unique((y * image.shape[1] + x)[inside], return_inverse=True)
    data, owner, count = image.ravel()[pixels], np.nonzero(inside)[0], len(guesses)
    # Three numbers for each stop, the four of their common shape, and the background.
    start = np.concatenate([*guesses.T, heights, [side / 2, side / 2, 0, 0, 0]])
    lowest = np.full(len(start), -np.inf)
    lowest[-2] = np.log(_SHARPEST_EDGE)
    columns = np.concatenate([*(owner + k * count for k in range(3)), np.repeat(3 * count + np.arange(4), len(rows))])

    def parts(unknowns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return unknowns[: 3 * count].reshape(3, count), unknowns[3 * count : -1]

    def misfit(unknowns: np.ndarray) -> np.ndarray:
        return np.asarray(np.bincount(rows, _stops(x, y, *parts(unknowns))[inside]) + unknowns[-1] - data)

    def jacobian(unknowns: np.ndarray) -> sparse.csr_array:
        cells, shape = parts(unknowns)
        model = _stops(x, y, cells, shape)
        moved = [_stops(x, y, cells + _NUDGE * step[:, None], shape) for step in np.eye(3)]
        moved += [_stops(x, y, cells, shape + _NUDGE * step) for step in np.eye(4)]
        slopes = np.concatenate([((other - model) / _NUDGE)[inside] for other in moved])
        of_the_stops = sparse.coo_array((slopes, (np.tile(rows, len(moved)), columns)))
        return sparse.hstack([of_the_stops, np.ones((len(data), 1))]).tocsr()

    fit = optimize.least_squares(
        misfit, start, jacobian, (lowest, np.inf), x_scale="jac", ftol=1e-4, max_nfev=_FIT_STEPS
    )
    if np.std(fit.fun) > _MAX_MISFIT:
        return None
    cells = parts(fit.x)[0]
    return np.asarray(cells[0] + 1j * cells[1])
