"""Making a live window and a reference window comparable. Each function works on the last two axes."""

import numpy as np

_WINDOW = (-2, -1)
FLAT = 1e-13
"""A window whose variance is at most this fraction of its mean square holds rounding errors alone."""


def subtract_mean(g: np.ndarray) -> np.ndarray:
    return np.asarray(g - g.mean(_WINDOW, keepdims=True))


def ramp(side: int) -> np.ndarray:
    """Pixel coordinates about the middle of a window."""
    return np.arange(side) - (side - 1) / 2


def subtract_plane(g: np.ndarray) -> np.ndarray:
    """`g` less its least-squares plane."""
    g = subtract_mean(g)
    for axis in (ramp(g.shape[-1]), ramp(g.shape[-2])[:, None]):
        g = g - axis * (g * axis).mean(_WINDOW, keepdims=True) / np.mean(axis**2)
    return g


def subtract_background(g: np.ndarray, plane: bool) -> np.ndarray:
    return subtract_plane(g) if plane else subtract_mean(g)


def match_intensity(g: np.ndarray, plane: bool = False) -> np.ndarray:
    """`g` with zero mean and unit variance, which removes both a bias and a gain. A flat window gives zeros."""
    detail = subtract_background(g, plane)
    variance = np.mean(detail**2, _WINDOW, keepdims=True)
    flat = variance <= FLAT * np.mean(g**2, _WINDOW, keepdims=True)
    return np.asarray(detail / np.sqrt(np.where(flat, np.inf, variance)))


def common_scale(reference: np.ndarray) -> tuple[float, float]:
    """A level and a unit that bring `reference` near zero mean and unit variance without rounding integer pixels."""
    spread = float(reference.std())
    unit = 2.0 ** np.round(np.log2(spread)) if spread > 0 else 1.0
    return float(np.round(reference.mean() / unit * 256) * unit / 256), float(unit)
