"""How well the cells of a lattice are copies of each other, wherever it is laid. Points are x + iy, in px.

Each lenslet shows the same picture with its own amount of light. A cell that lies across two lenslets has two amounts,
most of all at the pupil's rim, and is then no copy of the others.
"""

import numpy as np
from scipy import ndimage, optimize

from wfs_server.calibration.lenslets.periods import border_distance, lattice_points, sample

_SAMPLES_ACROSS = 14
"""Samples across a cell. The frame is smoothed to match."""
_RIM_CELLS, _BRIGHT_CELLS = 150, 50
"""Of a large array, so many cells at the steepest changes of light and so many bright ones stand for all."""
_SCAN = 5
"""Origins along each step of the lattice, from the best of which a search starts."""
_MOSTLY_IN_FRAME = 0.8
"""The common picture is made from the cells of which the frame holds this fraction."""
_FIT_ROUNDS = 3
"""Of fitting the common picture and the cells' amounts in turn."""
_TIE = 1.5
"""Origins whose misfits lie within this factor are equally good. One that is a tenth of a cell off is mostly beyond."""
_RIM_CONTRAST = 3
"""A pupil's rim makes a random origin fit worse by at least this factor. Without one, misfit rules none out."""
_FAINTEST_RIM = 0.02
"""It does so by at least this fraction of the highest light, rms. Less may be the sampling of sharp spots."""


class Agreement:
    """Tries origins for the lattice with the steps `basis` on `image`, whose highest light is `peak`."""

    def __init__(self, image: np.ndarray, basis: np.ndarray, peak: float) -> None:
        self._basis = basis
        spacing = abs(basis[0]) / _SAMPLES_ACROSS
        side, reach = round(spacing) | 1, int(abs(basis[1]) / spacing)
        self._image = ndimage.uniform_filter(ndimage.uniform_filter(image, side), side)
        axis = spacing * np.arange(-reach, reach + 1)
        offsets = (axis + 1j * axis[:, None]).ravel()
        self._offsets = offsets[border_distance(offsets, basis) > 0]
        # With the cells that the frame cuts, every origin is judged on the same pixels.
        margin = round(abs(basis[1]))
        corner = margin * (1 + 1j)
        padded_shape = tuple(np.add(image.shape, 2 * margin))
        self._points = self._informative(lattice_points(padded_shape, corner, basis)[0] - corner)
        origins = (np.mgrid[:_SCAN, :_SCAN].reshape(2, -1).T / _SCAN - 0.5) @ basis
        misfits = [self.misfit(origin) for origin in origins]
        self.best_origin = self._least_misfit_near(origins[np.argmin(misfits)])
        least, median = self.misfit(self.best_origin), np.median(misfits)
        self.has_a_rim = median > max(_RIM_CONTRAST * least, (_FAINTEST_RIM * peak) ** 2)
        self.aligned_limit = _TIE * least
        """The misfit up to which an origin is as good as the best."""
        self.straddling_limit = max(_TIE * least, np.sqrt(least * median)) if self.has_a_rim else np.inf
        """The misfit above which each cell lies across two lenslets."""
        self.prefers_an_origin = median > self.aligned_limit

    def _informative(self, points: np.ndarray) -> np.ndarray:
        if len(points) <= _RIM_CELLS + _BRIGHT_CELLS:
            return points
        light = ndimage.uniform_filter(self._image, round(abs(self._basis[0])))
        changes = sum(np.abs(sample(light, points + step) - sample(light, points - step)) for step in self._basis)
        at_the_rim = np.argsort(changes)[-_RIM_CELLS:]
        bright = np.argsort(sample(light, points))[-_BRIGHT_CELLS:]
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
        for _ in range(_FIT_ROUNDS):
            weights = amounts * (counts >= _MOSTLY_IN_FRAME * counts.max())
            picture = centred(np.sum(weights * cells, axis=0) / np.maximum(np.sum(known * weights**2, axis=0), 1e-30))
            power = np.maximum(np.sum(picture**2, axis=1, keepdims=True), 1e-30)
            amounts = np.maximum(np.sum(picture * cells, axis=1, keepdims=True) / power, 0)
        return float(np.sum((cells - amounts * picture) ** 2) / max(known.sum(), 1))

    def _least_misfit_near(self, start: complex) -> complex:
        corners = start + np.append(0, self._basis) / (2 * _SCAN)
        options = {"initial_simplex": np.stack([corners.real, corners.imag], axis=1), "xatol": 0.1, "fatol": np.inf}
        fit = optimize.minimize(lambda xy: self.misfit(complex(*xy)), [0, 0], method="Nelder-Mead", options=options)
        return complex(*fit.x)
