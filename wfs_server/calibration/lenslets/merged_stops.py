"""The middles of rectangular field stops that run into each other. Points are x + iy, in px."""

import numpy as np
from scipy import optimize, sparse

from wfs_server.calibration.lenslets.periods import pairs, patches

_MAX_MISFIT = 0.15
"""Rms, as a part of a typical lenslet's light."""
_SHARPEST_EDGE = 0.08
"""Px. A sharper edge would leave the fit no slope to follow."""
_FIT_STEPS = 8
"""The fit starts within a pixel or two of its end, and one that needs more steps has the wrong model."""
_NUDGE = 1e-4
"""The step over which the model's derivatives are taken."""
_EDGE_REACH = 16
"""So many widths from its middle, a logistic edge is within 1e-7 of 0 or 1."""
_MARGIN = 6
"""Px around each stop that are fitted too."""


def _edge(inside: np.ndarray, softness: float) -> np.ndarray:
    """Return a logistic edge, averaged over a pixel whose centre lies `inside` px within it."""
    light, near = (inside > 0).astype(float), np.abs(inside) < 0.5 + _EDGE_REACH * softness
    outer, inner = (np.logaddexp(0, (inside[near] + half) / softness) for half in (0.5, -0.5))
    light[near] = softness * (outer - inner)
    return light


def _stops(x: np.ndarray, y: np.ndarray, cells: np.ndarray, shape: np.ndarray) -> np.ndarray:
    """Draw soft rectangles. `cells` is (3, n): x, y, height. `shape` is two half sides, angle and log softness."""
    dx, dy = x - cells[0, :, None, None], y - cells[1, :, None, None]
    cos, sin, softness = np.cos(shape[2]), np.sin(shape[2]), np.exp(shape[3])
    inside = shape[0] - np.abs(cos * dx + sin * dy), shape[1] - np.abs(cos * dy - sin * dx)
    return np.asarray(cells[2, :, None, None] * _edge(inside[0], softness) * _edge(inside[1], softness))


def merged_centres(light: np.ndarray, points: np.ndarray, heights: np.ndarray, pitch: float) -> np.ndarray | None:
    """Fit stops that run into each other, all at once. None if they are not even rectangles."""
    level, side = np.median(heights), min(np.sqrt(max(light.sum(dtype=float), 0) / heights.sum()), pitch)
    image, guesses, heights = light.astype(float) / level, pairs(points), heights / level
    _, x, y = patches(image, guesses, int(side / 2) + _MARGIN)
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
