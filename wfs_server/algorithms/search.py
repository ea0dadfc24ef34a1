"""From images to shifts by a full search, with no flags and no short cuts."""

from dataclasses import dataclass

import numpy as np

from wfs_server.algorithms import mismatch
from wfs_server.algorithms.intensity import common_scale, match_intensity, subtract_mean, subtract_plane
from wfs_server.algorithms.subpixel import interpolate

TIE = 1e-12
"""Mismatches that differ by less than this, relatively, are equal. The first in row order is the minimum."""


@dataclass(frozen=True, kw_only=True)
class Method:
    """The choice of algorithms, under the names of the `[sensor]` keys."""

    mismatch: str = "sdf"
    subpixel: str = "2qi"
    normalize: bool = True
    subtract_plane: bool = False
    apodization: str = "hamming"
    refine: bool = False
    smoothing: float = 0.0

    @property
    def differences(self) -> bool:
        """Whether the mismatch is a sum of differences, and not a covariance."""
        return self.mismatch in ("sdf", "adf", "adf2")


def prepare(g: np.ndarray, reference: np.ndarray, method: Method) -> np.ndarray:
    """Live or reference windows as the mismatch function takes them, in units near the contrast."""
    g = np.asarray(g, float)
    if method.normalize:
        return match_intensity(g, method.subtract_plane)
    level, unit = common_scale(reference)
    g = (g - level) / unit
    if method.subtract_plane:
        return subtract_plane(g)
    return g if method.differences else subtract_mean(g)


def prepared_windows(reference: np.ndarray, side: int, method: Method) -> np.ndarray:
    """(K, K, N, N): the reference at every tested shift, each matched in intensity on its own."""
    return prepare(mismatch.shifted_windows(reference, side), reference, method)


def mismatch_maps(g: np.ndarray, windows: np.ndarray, method: Method) -> np.ndarray:
    """(n, K, K): the mismatch of prepared images, per pixel. For ADF² it is not yet squared."""
    side, search = g.shape[-1], len(windows) // 2
    if method.mismatch == "sdf":
        c = mismatch.square_difference(g, windows)
    elif method.mismatch == "cfi":
        c = mismatch.image_covariance(g, windows)
    elif method.mismatch == "cff":
        c = mismatch.fourier_covariance(g, windows[search, search], mismatch.TAPERS[method.apodization](side), search)
    else:
        c = mismatch.absolute_difference(g, windows)
    return c / side**2


def whole_pixel_minimum(c: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The row and the column of the least value of each map."""
    values = c.reshape(len(c), c.shape[1] * c.shape[2])
    least = values.min(axis=1, keepdims=True)
    is_least = values <= least + TIE * (np.abs(least) + 1)
    return np.divmod(is_least.argmax(axis=1), c.shape[2])


def neighbourhoods(c: np.ndarray, row: np.ndarray, column: np.ndarray) -> np.ndarray:
    """(n, 3, 3): the paper's s. It is infinite outside the map."""
    padded = np.pad(c, ((0, 0), (1, 1), (1, 1)), constant_values=np.inf)
    return np.lib.stride_tricks.sliding_window_view(padded, (3, 3), axis=(1, 2))[np.arange(len(c)), row, column]


def oracle_shifts(images: np.ndarray, reference: np.ndarray, method: Method) -> np.ndarray:
    """(2, n): interpolated shifts in px. They are not finite where the minimum is on the border or has no bowl."""
    reference = np.asarray(reference, float)
    windows = prepared_windows(reference, images.shape[-1], method)
    c = mismatch_maps(prepare(images, reference, method), windows, method)
    row, column = whole_pixel_minimum(c)
    s = neighbourhoods(c, row, column)
    with np.errstate(invalid="ignore"):
        position = np.array([column, row]) + interpolate(s**2 if method.mismatch == "adf2" else s, method.subpixel)
    # The paper's (i, j) moves the reference; a shift is the move of the live image.
    return np.where(np.isfinite(s).all((1, 2)), len(windows) // 2 - position, np.nan)
