"""Quintic spline interpolation as matrices. The optics band-limit the images, so it is almost exact."""

import functools
import math

import numpy as np

_MARGIN, _SETTLING = 4, 12
"""Coefficients that are kept beyond each end, and further ones over which the prefilter forgets its boundary."""


def _b_spline(x: np.ndarray, derivative: int) -> np.ndarray:
    power = 5 - derivative
    inward = 3 - np.abs(x)
    total = sum(weight * np.maximum(inward - k, 0) ** power for k, weight in enumerate((1, -6, 15)))
    return np.asarray(total / math.factorial(power) * (-np.sign(x)) ** (derivative % 2))


@functools.cache
def _prefilter(side: int) -> np.ndarray:
    """(side + 2·margin, side): samples to spline coefficients.

    Beyond each end the samples continue as their point reflection, which keeps the slope at the edge.
    """
    padding = _MARGIN + _SETTLING
    extended = np.pad(np.eye(side), ((padding, padding), (0, 0)), mode="reflect", reflect_type="odd")
    knots = np.arange(side + 2 * padding)
    return np.linalg.solve(_b_spline(knots[:, None] - knots, 0), extended)[_SETTLING:-_SETTLING]


def sampling_matrix(side: int, offsets: np.ndarray | float, derivative: int = 0) -> np.ndarray:
    """(..., side, side): takes `side` samples to their interpolant, or a derivative, at `arange(side) + offset`.

    A position more than a pixel beyond either end gives the value of a position within a pixel of that end.
    """
    offsets = np.asarray(offsets, float)[..., None]
    whole = np.floor(offsets)
    taps = np.arange(-2, 4)
    weights = _b_spline(offsets - whole - taps, derivative)
    rows = np.clip(np.arange(side) + whole.astype(int), -1, side - 1) + _MARGIN
    band = np.zeros((*rows.shape, side + 2 * _MARGIN))
    np.put_along_axis(band, rows[..., None] + taps, weights[..., None, :], axis=-1)
    return np.asarray(band @ _prefilter(side))


def resample(images: np.ndarray, x: np.ndarray | float, y: np.ndarray | float) -> np.ndarray:
    """Square `images` read `x` and `y` px further on, which moves their content by (-x, -y)."""
    side = images.shape[-1]
    return np.asarray(sampling_matrix(side, y) @ images @ np.swapaxes(sampling_matrix(side, x), -1, -2))
