"""Everything that decides what a frame measures as, whichever backend measures it."""

from dataclasses import dataclass

import numpy as np

from wfs_server.algorithms.search import Method


@dataclass(frozen=True, kw_only=True)
class Limits:
    """Where the flags begin. `full_scale = 0` turns off dark and saturated, and `min_correlation = 0` the match."""

    full_scale: float = 0
    dark_level: float = 0
    saturated_fraction: float = 1
    min_correlation: float = 0.6
    min_lock: float = 0


@dataclass(frozen=True, kw_only=True)
class WindowCalibration:
    """A pixel becomes `(raw - dark) * gain` in float32. Then each bad one takes the mean of four good ones."""

    dark: np.ndarray
    """(n, N, N) float32."""
    gain: np.ndarray
    """(n, N, N) float32."""
    repairs: np.ndarray
    """(m, 6) int32, by subaperture: its number, then the bad and the four good pixels as indices into its window."""


@dataclass(frozen=True, kw_only=True)
class Plan:
    """Everything that decides what a frame measures as."""

    method: Method
    window: int
    search: int
    shape: tuple[int, int]
    """Rows and columns of a frame."""
    origins: np.ndarray
    """(n, 2): x and y of the first pixel of each window."""
    reference: np.ndarray | None = None
    """(window + 2·search,)², float64."""
    offsets: np.ndarray | None = None
    """(2, n), px, subtracted from the shifts."""
    masked: np.ndarray | None = None
    """(n,) bool."""
    at_the_stop: np.ndarray | None = None
    """(n,) bool: the windows that reach the edge of their field stop."""
    standing: np.ndarray | None = None
    """(n, N, N): what stands still in each window, as a part of its mean light."""
    calibration: WindowCalibration | None = None
    refine_window: int | None = None
    """Side of the central square that the refinement fits, from 8 px up to the cell. None is `window`."""
    cell_calibration: WindowCalibration | None = None
    """As `calibration`, over the whole cells, for a `refine_window` that is not the window."""
    beyond_stop: np.ndarray | None = None
    """(2·search + 1,)² bool: the shifts at which the reference's window holds the field stop's edge."""
    limits: Limits = Limits()
    plate_scale: float = 1
    allows_for_seeing: bool = True
    """Without this, `sigma` is only what noise and the interpolation give."""

    @property
    def footprint(self) -> np.ndarray:
        """(n, 4): x, y, width and height of the pixels that are read for each window."""
        margin = self.search if self.method.refine and self.refine_window not in (None, self.window) else 0
        return np.column_stack([self.origins - margin, np.full(self.origins.shape, self.window + 2 * margin)])

    def full_scale(self, dtype: np.dtype) -> float:
        """The saturated value in frames of `dtype`."""
        return min(self.limits.full_scale, 255) if dtype == np.uint8 else self.limits.full_scale
