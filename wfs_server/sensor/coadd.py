"""One image from many cells: registered to sub-pixel accuracy, matched in brightness, and without the bad ones."""

import numpy as np

from wfs_server.algorithms.spline import resample

VIGNETTED = 0.75
"""A cell with less than this part of the median light is left out."""
BLURRED = 0.85
"""A cell with less than this part of the upper quartile's fine detail is left out."""
UNMATCHED = 3.0
"""A cell with more than this many times the median residual power is left out."""


def _coverage(side: int, offsets: np.ndarray) -> np.ndarray:
    """(n, side): the trust in each resampled pixel, which falls toward and beyond the edge of its cell."""
    position = np.arange(side) + offsets[:, None]
    inside = np.minimum(position, side - 1 - position)
    return np.asarray(np.clip((inside + 0.75) / 2.75, 0, 1) ** 4)


def _detail(images: np.ndarray) -> np.ndarray:
    centre = images[..., 1:-1, 1:-1]
    return np.asarray(
        4 * centre - images[..., :-2, 1:-1] - images[..., 2:, 1:-1] - images[..., 1:-1, :-2] - images[..., 1:-1, 2:]
    )


def _weighted_mean(weights: np.ndarray, images: np.ndarray) -> np.ndarray:
    return np.asarray(np.einsum("nij,nij->n", weights, images) / weights.sum(axis=(1, 2)))


def _good_cells(images: np.ndarray, weights: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """Which of the registered, brightness-matched `images` are worth adding."""
    consensus = np.einsum("nij,nij->ij", weights, images) / np.maximum(weights.sum(axis=0), 1e-30)
    residual = _weighted_mean(weights, (images - consensus) ** 2)
    # Noise does not correlate with the consensus, so it does not pass for detail here.
    inner = np.minimum(weights[:, :-2, :-2], weights[:, 2:, 2:])
    pattern = inner * _detail(consensus)
    power = np.einsum("nij,ij->n", pattern, _detail(consensus))
    sharpness = np.einsum("nij,nij->n", pattern, _detail(images)) / np.maximum(power, 1e-30)
    good = (
        (gains >= VIGNETTED * np.median(gains))
        & (sharpness >= BLURRED * np.quantile(sharpness, 0.75))
        & (residual <= UNMATCHED * np.median(residual) + 0.01 * consensus.var())
    )
    return np.asarray(good if good.any() else gains == gains.max())


class CoAddition:
    """Sums cells onto the grid of `guide`, an earlier image of the same scene that also fills what no cell covers."""

    def __init__(self, guide: np.ndarray) -> None:
        self._guide = guide
        self._sum, self._weight = np.zeros_like(guide), np.zeros_like(guide)
        self._gains: list[float] = []

    @property
    def count(self) -> int:
        return len(self._gains)

    def add(self, cells: np.ndarray, shifts: np.ndarray) -> None:
        """Add `cells` (n, M, M), whose content lies `shifts` (2, n) from that of the guide."""
        side = len(self._guide)
        images = resample(cells, *shifts)
        weights = _coverage(side, shifts[1])[:, :, None] * _coverage(side, shifts[0])[:, None, :]
        gains = np.einsum("nij,nij->n", weights, images) / np.einsum("nij,ij->n", weights, self._guide)
        images /= gains[:, None, None]
        good = _good_cells(images, weights, gains)
        self._sum += np.einsum("nij,nij->ij", weights[good], images[good])
        self._weight += weights[good].sum(axis=0)
        self._gains.extend(gains[good])

    def image(self) -> np.ndarray:
        """At the brightness of the median cell."""
        trace = 1e-7
        return np.asarray(np.median(self._gains) * (self._sum + trace * self._guide) / (self._weight + trace))
