"""What the flags and the error estimate need from a reference, worked out once."""

import numpy as np

from wfs_server.algorithms.intensity import FLAT, match_intensity, subtract_background, subtract_mean
from wfs_server.algorithms.mismatch import middle, shifted_windows
from wfs_server.algorithms.noise import white_variance
from wfs_server.algorithms.smoothing import smooth

MIN_GRADIENT_RATIO = 0.03
"""Below this ratio of gradient power across and along, a window holds structure in one direction only."""
_DISTINCT = 0.2
"""A scene whose secondary minima all have a greater SDF does not repeat."""


def window_sums(images: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The sum over the window at every shift, with these `weights` along each axis."""
    shifts = np.arange(images.shape[-1] - len(weights) + 1)[:, None]
    band = np.zeros((len(shifts), images.shape[-1]))
    band[shifts, shifts + np.arange(len(weights))] = weights
    return np.asarray(band @ images @ band.T)


def degenerate_shifts(reference: np.ndarray, side: int) -> np.ndarray:
    """(K, K) bool: where the reference window cannot fix a shift in both directions."""
    # Scharr's operator: it points the right way on stripes at any angle, and passes little noise.
    along_x, along_y = reference[:, 2:] - reference[:, :-2], reference[2:] - reference[:-2]
    x = 3 * (along_x[:-2] + along_x[2:]) + 10 * along_x[1:-1]
    y = 3 * (along_y[:, :-2] + along_y[:, 2:]) + 10 * along_y[:, 1:-1]
    mean = np.full(side - 2, 1 / (side - 2))
    mx, my, xx, yy, xy = window_sums(np.array([x, y, x * x, y * y, x * y]), mean)
    # A uniform slope moves into the intensity matching, so it is no structure.
    cxx, cyy, cxy = xx - mx * mx, yy - my * my, xy - mx * my
    half_trace, gap = (cxx + cyy) / 2, np.hypot((cxx - cyy) / 2, cxy)
    return np.asarray(half_trace - gap <= MIN_GRADIENT_RATIO * (half_trace + gap) + 1e-9 * (xx + yy))


def _deepest_other_bowls(sdf: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The floor of the deepest bowl in each (K, K) map, apart from the one at its `rows` and `columns`."""
    centre, inner = sdf[:, 1:-1, 1:-1], np.arange(1, sdf.shape[1] - 1)
    down = np.minimum.reduce([sdf[:, :-2], sdf[:, 1:-1], sdf[:, 2:]])
    is_bowl = centre <= np.minimum.reduce([down[..., :-2], down[..., 1:-1], down[..., 2:]])
    apart = np.maximum(np.abs(inner[:, None] - rows[:, None, None]), np.abs(inner - columns[:, None, None])) > 2
    floor = centre.copy()
    for a, b in ((sdf[:, 1:-1, :-2], sdf[:, 1:-1, 2:]), (sdf[:, :-2, 1:-1], sdf[:, 2:, 1:-1])):
        floor -= (a - b) ** 2 / np.maximum(8 * (a + b - 2 * centre), 1e-12)
    return np.asarray(floor.min(axis=(1, 2), where=is_bowl & apart, initial=4.0))


def secondary_minima(reference: np.ndarray, side: int) -> np.ndarray:
    """(K, K): the least SDF of the reference window at each shift with a separate part of the reference."""
    span = len(reference) - side + 1
    mean = np.full(side, 1 / side)
    first, second = window_sums(np.array([reference, reference**2]), mean)
    norms = side**2 * np.sqrt(np.maximum(second - first**2, 1e-12))
    spectrum = np.fft.rfft2(reference)

    def at(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        windows = match_intensity(shifted_windows(reference, side)[rows, columns])
        products = np.fft.irfft2(np.conj(np.fft.rfft2(windows, reference.shape)) * spectrum, reference.shape)
        return _deepest_other_bowls(2 - 2 * products[:, :span, :span] / norms, rows, columns)

    # A scene that repeats shows it in the middle and the corners. Only then is every shift worth the time.
    # These are the inner corners, as a repeat along one axis from an outer one lies on the border, where no bowl is.
    centre, last = span // 2, span - 2
    least = at(np.array([centre, 1, 1, last, last]), np.array([centre, 1, last, 1, last])).min()
    if least > _DISTINCT:
        return np.full((span, span), least)
    return np.array([at(np.full(span, row), np.arange(span)) for row in range(span)])


def noise_fraction(reference: np.ndarray, smoothed: np.ndarray, side: int, plane: bool) -> float:
    """Return the variance of the white noise in the reference's middle window, over that of the `smoothed` window."""
    detail = subtract_background(middle(smoothed, side), plane)
    return float(white_variance(middle(reference, side)) / detail.var()) if detail.var() > FLAT else 0.0


def shift_noise_factor(smoothed: np.ndarray, side: int, taps: np.ndarray) -> float:
    """Return the fraction of the power of the middle window's gradients that one more smoothing leaves.

    Smoothed noise moves a match as so much white noise would.
    """
    gradients = subtract_mean(np.array(np.gradient(middle(smoothed, side))))
    margins = [(0, 0)] + [(len(taps) - 1,) * 2] * 2
    return float(np.sum(smooth(np.pad(gradients, margins), taps) ** 2) / max(np.sum(gradients**2), 1e-30))


def quartic(reference: np.ndarray) -> float:
    """The `q` of the reference's bowl x² - q x⁴, from its mismatch with itself at one pixel and at two."""
    one, two = (sum(np.mean((image[k:] - image[:-k]) ** 2) for image in (reference, reference.T)) for k in (1, 2))
    ratio = two / max(one, 1e-30)
    return float(np.clip((4 - ratio) / (16 - min(ratio, 4)), 0, 0.2))
