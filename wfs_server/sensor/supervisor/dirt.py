"""Noticing a pattern that stands still in every field, such as dirt near a focus, by what it does to the tilts.

Such a pattern holds each measured shift at a part α of the true one. Cells that are laid on each other by their
measured shifts then still differ, in step with those shifts: the scene has moved further, and the dirt less far. That
difference has (1 − α) / α times the power of the reference's gradient. Noise and seeing do not keep that step.
"""

import numpy as np

from wfs_server.algorithms.intensity import subtract_mean
from wfs_server.algorithms.spline import resample

_MAX_CELLS = 32
_MEMORY = 0.99
"""What each pair of frames keeps of those before it."""
_AGREEMENT = 0.4
"""Two halves of the data must show the same difference with this correlation, or it is noise."""
_MIN_PAIRS = 1.9
"""Of cells, in each half: two, less what has been forgotten of the first."""


class ResponseEstimator:
    """For the frames of one sensor against one reference, or against its renewals."""

    def __init__(self, count: int, window: int) -> None:
        self.numbers = np.unique(np.linspace(0, count - 1, _MAX_CELLS).round().astype(int))
        """The subapertures that it looks at."""
        self._window, self._pairs = window, 0
        self._earlier: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None
        self._counts, self._moments = np.zeros(2), np.zeros((2, 2, 2))
        self._products = np.zeros((2, 2, window**2))

    def _windows(self, cells: np.ndarray, x: np.ndarray | float, y: np.ndarray | float) -> np.ndarray:
        margin = (cells.shape[-1] - self._window) // 2
        windows = resample(cells, x, y)[..., margin:-margin, margin:-margin]
        means = np.maximum(windows.mean(axis=(-2, -1), keepdims=True), 1e-30)
        return np.asarray(subtract_mean(windows / means).reshape(*windows.shape[:-2], -1))

    def add(self, cells: np.ndarray, shifts: np.ndarray, valid: np.ndarray) -> None:
        """The calibrated cells of `numbers`, their (2, m) shifts from the reference in px, and which are valid."""
        valid = valid & np.isfinite(cells).all(axis=(1, 2))
        windows = self._windows(np.where(valid[:, None, None], cells, 1), *shifts)
        if self._earlier is None:
            self._earlier = windows, shifts, valid
            return
        # Each cell against itself a frame before, so that its own blemishes and aberrations drop out.
        (before, before_shifts, was_valid), self._earlier = self._earlier, None
        halves = (np.arange(len(cells)) + (self._pairs if len(cells) == 1 else 0)) % 2
        self._pairs += 1
        for half in (0, 1):
            chosen = valid & was_valid & (halves == half)
            moves = (shifts - before_shifts)[:, chosen]
            self._counts[half] = _MEMORY * self._counts[half] + chosen.sum()
            self._moments[half] = _MEMORY * self._moments[half] + moves @ moves.T
            self._products[half] = _MEMORY * self._products[half] + moves @ (windows - before)[chosen]

    def response(self, reference: np.ndarray) -> float:
        """The part of a true shift that is measured. It is 1 where the frames show no loss, or too little motion."""
        if self._counts.min() < _MIN_PAIRS:
            return 1.0
        first, second = np.linalg.pinv(self._moments, rcond=0.02) @ self._products
        shared = np.sum(first * second)
        if shared <= _AGREEMENT * np.linalg.norm(first) * np.linalg.norm(second):
            return 1.0
        steps = 0.05 * np.array([[1, -1, 0, 0], [0, 0, 1, -1]])
        moved = self._windows(reference, *steps)
        gradient = np.sum(((moved[::2] - moved[1::2]) / 0.1) ** 2)
        return float(gradient / (gradient + shared))
