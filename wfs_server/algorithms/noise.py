"""The noise in an image, from detail that is finer than the optics can pass."""

import math

import numpy as np

ACROSS, DOWN = 2, 6
"""The orders of the differences along rows and along columns. Together they pass under 0.01% of granulation."""
STRIDE = 3
"""Neighbouring rows of differences are so alike that every third one tells nearly as much."""


def white_variance(images: np.ndarray) -> np.ndarray:
    """Return the variance of the white noise in each of `images`, (..., rows, columns).

    Differences along both axes leave the pixel-scale checkerboard. Each multiplies white noise by a known factor.
    """
    finest = np.diff(np.diff(images, ACROSS, axis=-1), DOWN, axis=-2)[..., ::STRIDE, :]
    gain = math.comb(2 * ACROSS, ACROSS) * math.comb(2 * DOWN, DOWN)
    return np.asarray(np.mean(finest**2, axis=(-2, -1)) / gain)
