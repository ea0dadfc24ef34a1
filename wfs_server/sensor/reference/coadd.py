"""One image from many cells: registered to sub-pixel accuracy, matched in brightness, and without the bad ones."""

from collections.abc import Iterable

import numpy as np

from wfs_server.algorithms.spline import resample
from wfs_server.errors import UnusableFrameError

VIGNETTED = 0.75
"""A cell with less than this fraction of the median light is left out."""
BLURRED = 0.85
"""A cell with less than this fraction of the upper quartile's fine detail is left out."""
UNMATCHED = 3.0
"""A cell with more than this many times the median residual power is left out."""
_HIDDEN = 0.05
"""A resampled pixel that takes this much from one behind the field stop is left out."""
_BY_CHANCE = 3.0
"""A frequency is steady as far as its mean has over so many times the power that its scatter leaves by chance."""
_TRACE = 1e-12
"""The weight of what is left out, which keeps the sums of a wholly hidden cell finite."""


def _coverage(side: int, offsets: np.ndarray) -> np.ndarray:
    """(n, side): the trust in each resampled pixel, which falls toward and beyond the edge of its cell."""
    position = np.arange(side) + offsets[:, None]
    inside = np.minimum(position, side - 1 - position)
    return np.asarray(np.clip((inside + 0.75) / 2.75, 0, 1) ** 4)


def _laplacian(images: np.ndarray) -> np.ndarray:
    above, below = images[..., :-2, 1:-1], images[..., 2:, 1:-1]
    left, right = images[..., 1:-1, :-2], images[..., 1:-1, 2:]
    return np.asarray(4 * images[..., 1:-1, 1:-1] - above - below - left - right)


class _Registered:
    """Cells on the guide's grid and at its brightness."""

    def __init__(self, cells: np.ndarray, shifts: np.ndarray, guide: np.ndarray, hidden: np.ndarray | None) -> None:
        self.images = resample(cells, *shifts)
        self.weights = _coverage(len(guide), shifts[1])[:, :, None] * _coverage(len(guide), shifts[0])[:, None, :]
        if hidden is not None:
            self.weights *= np.maximum(resample(hidden.astype(float), *shifts) < _HIDDEN, _TRACE)
        self.gains = np.einsum("nij,nij->n", self.weights, self.images) / np.einsum("nij,ij->n", self.weights, guide)
        self.images /= self.gains[:, None, None]

    def sums(self, chosen: np.ndarray | slice = np.s_[:]) -> np.ndarray:
        """(2, M, M): the weighted images, and the weights."""
        weights = self.weights[chosen]
        return np.array([np.einsum("nij,nij->ij", weights, self.images[chosen]), weights.sum(axis=0)])

    def good_cells(self) -> np.ndarray:
        """Return (n,) bool: the cells that are neither vignetted, blurred nor unlike the rest."""
        total, weight = self.sums()
        consensus = total / np.maximum(weight, 1e-30)
        residual = np.einsum("nij,nij->n", self.weights, (self.images - consensus) ** 2) / self.weights.sum(axis=(1, 2))
        # Noise does not correlate with the consensus, so it does not pass for detail here.
        pattern = np.minimum(self.weights[:, :-2, :-2], self.weights[:, 2:, 2:]) * _laplacian(consensus)
        power = np.maximum(np.einsum("nij,ij->n", pattern, _laplacian(consensus)), 1e-30)
        sharpness = np.einsum("nij,nij->n", pattern, _laplacian(self.images)) / power
        good = self.gains >= VIGNETTED * np.median(self.gains)
        good &= sharpness >= BLURRED * np.quantile(sharpness, 0.75)
        good &= residual <= UNMATCHED * np.median(residual) + 0.01 * consensus[weight > 0].var()
        return np.asarray(good if good.any() else self.gains == self.gains.max())


def steady_mean(images: np.ndarray) -> np.ndarray:
    """Return the mean of a stack without the frequencies that scatter through it, as those of a moving pattern do."""
    spectra = np.fft.rfft2(images / images.mean(axis=(1, 2), keepdims=True))
    mean = spectra.mean(axis=0)
    chance = spectra.var(axis=0) / max(len(images) - 1, 1)
    kept = np.clip(1 - _BY_CHANCE * chance / np.maximum(np.abs(mean) ** 2, 1e-30), 0, 1)
    return np.asarray(np.fft.irfft2(kept * mean, images.shape[1:]) * images.mean())


def co_add(
    frames: Iterable[tuple[np.ndarray, np.ndarray]], guide: np.ndarray, hidden: np.ndarray | None, steady: bool
) -> np.ndarray:
    """Return the mean cell, as bright as the median one, on the grid of `guide`, which fills what no cell covers.

    Each of `frames` is its cells (n, M, M), and their shifts (2, n) from `guide`, an earlier image of the same scene.
    `hidden` marks the pixels of a cell that the field stop darkens, if it darkens any. A `steady` mean lacks what
    changes from one frame to the next. It takes every cell, as those that agree best would share a pattern's phase.
    """
    sums, gains = [], []
    for cells, shifts in frames:
        finite = np.isfinite(cells).all(axis=(1, 2))
        if finite.any():
            registered = _Registered(cells[finite], shifts[:, finite], guide, hidden)
            good = np.s_[:] if steady else registered.good_cells()
            sums.append(registered.sums(good))
            gains += list(registered.gains[good])
    if not gains:
        raise UnusableFrameError("no subaperture matches another.", "Check the focus, the scene and the geometry.")
    totals, weights = np.swapaxes(sums, 0, 1)
    trace = 1e-7
    mean = (totals.sum(axis=0) + trace * guide) / (weights.sum(axis=0) + trace)
    if steady:
        mean = steady_mean((totals + trace * mean) / (weights + trace))
    return np.asarray(np.median(gains) * mean)
