"""The paper's correlation algorithms (its Table 1).

Each takes live images `g` (n, N, N) and gives the mismatch `c[n, j, i]` on a grid whose middle is no shift.
`windows` (K, K, N, N) holds the reference at every tested shift, `g_ref(x + i, y + j)`.
"""

from collections.abc import Callable

import numpy as np


def shifted_windows(reference: np.ndarray, side: int) -> np.ndarray:
    return np.lib.stride_tricks.sliding_window_view(reference, (side, side))


def middle(images: np.ndarray, side: int) -> np.ndarray:
    """Return the central square of `side` px of square `images`. Of a reference, that is its window at no shift."""
    first = (images.shape[-1] - side) // 2
    return images[..., first : first + side, first : first + side]


def _summed(term: Callable[[np.ndarray], np.ndarray], g: np.ndarray, windows: np.ndarray) -> np.ndarray:
    windows = np.ascontiguousarray(windows)
    # A row of shifts at a time stays in the cache.
    sums = [[term(image - row).sum((-2, -1)) for row in windows] for image in g]
    return np.array(sums).reshape(len(g), *windows.shape[:2])


def square_difference(g: np.ndarray, windows: np.ndarray) -> np.ndarray:
    """SDF."""
    return _summed(np.square, g, windows)


def absolute_difference(g: np.ndarray, windows: np.ndarray) -> np.ndarray:
    """ADF. ADF² is its square."""
    return _summed(np.abs, g, windows)


def image_covariance(g: np.ndarray, windows: np.ndarray) -> np.ndarray:
    """CFI, of images whose mean or plane is already subtracted."""
    return -np.tensordot(g, windows, ((-2, -1), (-2, -1)))


def fourier_covariance(g: np.ndarray, reference: np.ndarray, taper: np.ndarray, search: int) -> np.ndarray:
    """CFF, of images of equal size whose mean or plane is already subtracted. `taper` is the paper's w1."""
    side = len(taper)
    w2 = np.outer(taper, taper)
    covariance = np.fft.irfft2(np.conj(np.fft.rfft2(w2 * g)) * np.fft.rfft2(w2 * reference), (side, side))
    lags = np.arange(-search, search + 1)
    c = -covariance[:, lags[:, None] % side, lags % side]
    # A lag of half the window or more is a smaller lag of the other sign, wrapped around.
    wrapped = 2 * np.abs(lags) >= side
    c[:, wrapped] = c[:, :, wrapped] = np.inf
    return np.asarray(c)


def hamming(side: int) -> np.ndarray:
    a = 0.53836
    return a + (a - 1) * np.cos(2 * np.pi * np.arange(side) / (side - 1))


def flat_top(side: int) -> np.ndarray:
    """Flat over the central half of the area, with a cosine taper outside it."""
    from_edge = np.minimum(np.arange(side), np.arange(side)[::-1]) + 0.5
    taper_width = (side - (side * np.sqrt(0.5) - 1)) / 2
    return np.asarray(0.5 - 0.5 * np.cos(np.pi * np.minimum(from_edge / taper_width, 1)))


TAPERS = {"hamming": hamming, "flat-top": flat_top}
