"""The Gaussian that both images are matched through, which weighs a scene's coarse detail above its noise."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view


def gaussian_taps(sigma: float, radius: int) -> np.ndarray:
    """Return the 2·radius + 1 weights along one axis. They sum to 1."""
    sigmas = np.abs(np.arange(-radius, radius + 1)) / max(sigma, 1e-9)
    weights = np.exp(-0.5 * np.minimum(sigmas, 12) ** 2)
    return np.asarray(weights / weights.sum())


def smooth(images: np.ndarray, taps: np.ndarray) -> np.ndarray:
    """Return the pixels of `images` that have all their neighbours, smoothed. Each side shrinks by 2·radius."""
    for axis in (-2, -1):
        images = np.einsum("...k,k->...", sliding_window_view(images, len(taps), axis=axis), taps)
    return images


def smooth_whole(images: np.ndarray, taps: np.ndarray) -> np.ndarray:
    """As `smooth`, keeping the size. Beyond an edge the pixels continue as their mirror image, on the same slope."""
    radius = len(taps) // 2
    margins = [(0, 0)] * (images.ndim - 2) + [(radius, radius)] * 2
    return smooth(np.pad(images, margins, mode="reflect", reflect_type="odd"), taps) if radius else images
