"""How well the cells of a lattice are copies of each other, wherever it is laid. Points are x + iy, in px.

Each lenslet shows the same picture with its own amount of light. A cell that lies across two lenslets has two amounts,
most of all at the pupil's rim, and is then no copy of the others.
"""

import numpy as np
from scipy import ndimage, optimize

from wfs_server.calibration.lenslets.periods import border_distance, cell_area, lattice_points, sample

_ACROSS = 14
"""Samples across a cell. The frame is smoothed to match."""
_RIM_CELLS, _BRIGHT_CELLS = 150, 50
"""Of a large array, so many cells at the steepest changes of light and so many bright ones stand for all."""
_SCAN = 5
"""Origins along each step of the lattice, from the best of which a search starts."""
_WHOLE = 0.8
"""The common picture is made from the cells of which the frame holds this part."""
_FEW = 36
"""A frame with room for more cells has its steps measured well enough, on their multiples."""
_ROUNDS = 3
"""Of fitting the common picture and the cells' amounts in turn."""


def polished(image: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Return `basis` with each step set to where the frame differs least from itself moved by it.

    The pupil's outline pulls the peaks of an autocorrelation, the more the fewer lenslets there are.
    """
    if image.size > _FEW * cell_area(basis):
        return basis
    smooth = ndimage.gaussian_filter(image, 1)
    y, x = np.indices(image.shape)[:, ::2, ::2]
    places = (x + 1j * y).ravel()

    def differences(xy: np.ndarray) -> np.ndarray:
        ends = (places + complex(*xy) / 2, places - complex(*xy) / 2)
        ahead, behind = (ndimage.map_coordinates(smooth, [p.imag, p.real], float, order=1, cval=np.nan) for p in ends)
        return np.asarray(np.nan_to_num(ahead - behind))

    def best(step: complex) -> complex:
        start = np.array([step.real, step.imag])
        scale = np.median(np.abs(differences(start))) + 1e-30
        fit = optimize.least_squares(differences, start, bounds=(start - 1, start + 1), loss="cauchy", f_scale=scale)
        return complex(*fit.x)

    return np.array([best(step) for step in basis])


class Agreement:
    """Tries origins for the lattice with the steps `basis` on `image`."""

    def __init__(self, image: np.ndarray, basis: np.ndarray) -> None:
        self._basis = basis
        spacing = abs(basis[0]) / _ACROSS
        self._image = ndimage.uniform_filter(ndimage.uniform_filter(image, round(spacing) | 1), round(spacing) | 1)
        axis = spacing * np.arange(-int(abs(basis[1]) / spacing), int(abs(basis[1]) / spacing) + 1)
        offsets = (axis + 1j * axis[:, None]).ravel()
        self._offsets = offsets[border_distance(offsets, basis) > 0]
        # With the cells that the frame cuts, every origin is judged on the same pixels.
        margin = round(abs(basis[1]))
        corner = margin * (1 + 1j)
        self._points = self._telling(lattice_points(tuple(np.add(image.shape, 2 * margin)), corner, basis)[0] - corner)
        phases = np.mgrid[:_SCAN, :_SCAN].reshape(2, -1).T / _SCAN - 0.5
        self._scanned = {complex(origin): self.misfit(origin) for origin in phases @ basis}

    def _telling(self, points: np.ndarray) -> np.ndarray:
        if len(points) <= _RIM_CELLS + _BRIGHT_CELLS:
            return points
        light = ndimage.uniform_filter(self._image, round(abs(self._basis[0])))
        changes = sum(np.abs(sample(light, points + step) - sample(light, points - step)) for step in self._basis)
        at_the_rim, bright = np.argsort(changes)[-_RIM_CELLS:], np.argsort(sample(light, points))[-_BRIGHT_CELLS:]
        return np.asarray(points[np.union1d(at_the_rim, bright)])

    def misfit(self, origin: complex) -> float:
        """Return the mean square by which the cells about `origin` differ from scaled copies of one picture."""
        steps = np.linalg.solve([self._basis.real, self._basis.imag], [origin.real, origin.imag])
        places = self._points[:, None] + (steps - np.round(steps)) @ self._basis + self._offsets
        cells = ndimage.map_coordinates(self._image, [places.imag, places.real], float, order=1, cval=np.nan)
        known = np.isfinite(cells)
        counts = np.maximum(known.sum(axis=1, keepdims=True), 1)

        def centred(values: np.ndarray) -> np.ndarray:
            values = np.where(known, values, 0)
            return np.asarray(known * (values - values.sum(axis=1, keepdims=True) / counts))

        amounts = np.nansum(cells, axis=1, keepdims=True) / counts
        cells, amounts = centred(cells), amounts - amounts.min() + 1e-30
        for _ in range(_ROUNDS):
            weights = amounts * (counts >= _WHOLE * counts.max())
            picture = centred(np.sum(weights * cells, axis=0) / np.maximum(np.sum(known * weights**2, axis=0), 1e-30))
            power = np.maximum(np.sum(picture**2, axis=1, keepdims=True), 1e-30)
            amounts = np.maximum(np.sum(picture * cells, axis=1, keepdims=True) / power, 0)
        return float(np.sum((cells - amounts * picture) ** 2) / max(known.sum(), 1))

    @property
    def typical_misfit(self) -> float:
        """That of an origin taken at random."""
        return float(np.median(list(self._scanned.values())))

    def best_origin(self) -> complex:
        """Return the origin of the least misfit."""
        start = min(self._scanned, key=self._scanned.__getitem__)
        corners = start + np.append(0, self._basis) / (2 * _SCAN)
        options = {"initial_simplex": np.stack([corners.real, corners.imag], axis=1), "xatol": 0.1, "fatol": np.inf}
        fit = optimize.minimize(lambda xy: self.misfit(complex(*xy)), [0, 0], method="Nelder-Mead", options=options)
        return complex(*fit.x)
