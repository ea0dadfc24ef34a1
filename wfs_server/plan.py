"""Everything that decides what a frame measures as, whichever backend measures it."""

import functools
import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from wfs_server.algorithms.intensity import common_scale
from wfs_server.algorithms.mismatch import middle
from wfs_server.algorithms.search import Method
from wfs_server.algorithms.smoothing import gaussian_taps, smooth_whole

_SIGMAS = 2.5
"""The smoothing's Gaussian is cut off at so many σ, where it has fallen to 4%."""
_MAX_RADIUS, MAX_SIDE = 8, 72
"""Px that the smoothing reaches, and the side of a window with that margin. A larger one overfills a GPU's block."""
_NEIGHBOURS = np.array(
    sorted(((y, x) for y in range(-3, 4) for x in range(-3, 4)), key=lambda step: np.hypot(*step))[1:]
)


def _repairs(bad: np.ndarray) -> np.ndarray:
    """Rows of `WindowCalibration.repairs`: the four nearest good pixels of each bad one."""
    side = bad.shape[-1]
    cell, y, x = np.nonzero(bad)
    rows, columns = y[:, None] + _NEIGHBOURS[:, 0], x[:, None] + _NEIGHBOURS[:, 1]
    good = np.pad(~bad, ((0, 0), (3, 3), (3, 3)))[cell[:, None], rows + 3, columns + 3]
    found = good.sum(axis=1, keepdims=True)
    good_first = np.argsort(~good, axis=1, kind="stable")
    nearest = np.take_along_axis(good_first, np.arange(4) % np.maximum(found, 1), axis=1)
    sources = np.take_along_axis(rows * side + columns, nearest, axis=1)
    any_good = (~bad).reshape(len(bad), -1).argmax(axis=1)[cell, None]
    return np.column_stack([cell, y * side + x, np.where(found, sources, any_good)]).astype(np.int32)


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

    @classmethod
    def of(cls, dark: np.ndarray, gain: np.ndarray, bad: np.ndarray) -> Self:
        """Return the one that repairs the `bad` pixels, (n, N, N) bool."""
        return cls(dark=dark.copy(), gain=gain.copy(), repairs=_repairs(bad))

    def middle(self, side: int) -> Self:
        """Return that of the central square of `side`."""
        bad = np.zeros(self.dark.shape, bool)
        bad.reshape(len(bad), -1)[self.repairs[:, 0], self.repairs[:, 1]] = True
        return self.of(middle(self.dark, side), middle(self.gain, side), middle(bad, side))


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
    at_stop_edge: np.ndarray | None = None
    """(n,) bool: the windows that reach the edge of their field stop."""
    standing: np.ndarray | None = None
    """(n, N, N): what stands still in each window, as a fraction of its mean light."""
    calibration: WindowCalibration | None = None
    refine_window: int | None = None
    """Side of the central square that the refinement fits, from 8 px up to the cell. None is `window`."""
    cell_calibration: WindowCalibration | None = None
    """As `calibration`, over the whole cells, for smoothing and for a `refine_window` that is not the window."""
    smoothing_margin: int = _MAX_RADIUS
    """The px around every window that the smoothing may take in."""
    beyond_stop: np.ndarray | None = None
    """(2·search + 1,)² bool: the shifts at which the reference's window holds the field stop's edge."""
    limits: Limits = Limits()
    plate_scale: float = 1
    allows_for_seeing: bool = True
    """Without this, `sigma` is only what noise and the interpolation give."""

    @property
    def clear_margin(self) -> int:
        """The px around the reference's window that are clear of the field stop's edge on every side."""
        if self.beyond_stop is None:
            return self.search
        distances = np.abs(np.argwhere(self.beyond_stop) - self.search).max(axis=1)
        return max(int(distances.min(initial=self.search + 1)) - 1, 0)

    @property
    def smoothing_radius(self) -> int:
        """The px around each window that the smoothing takes in."""
        wanted = math.ceil(_SIGMAS * self.method.smoothing - 1e-9)
        return min(wanted, self.search, self.smoothing_margin, _MAX_RADIUS, (MAX_SIDE - self.window) // 2)

    @property
    def taps(self) -> np.ndarray:
        """The smoothing's weights along one axis."""
        return gaussian_taps(self.method.smoothing, self.smoothing_radius)

    @functools.cached_property
    def smoothed_reference(self) -> np.ndarray:
        """The reference as it is matched, or zeros with none."""
        side = self.window + 2 * self.search
        return np.zeros((side, side)) if self.reference is None else smooth_whole(self.reference, self.taps)

    @property
    def scaled_reference(self) -> np.ndarray:
        """The `smoothed_reference` in the units of its `common_scale`."""
        level, unit = common_scale(self.smoothed_reference)
        return (self.smoothed_reference - level) / unit

    def calibration_with_margin(self, margin: int) -> WindowCalibration | None:
        """Return the calibration of the windows with `margin` px around them."""
        if not (margin and self.calibration):
            return self.calibration
        if not (cells := self.cell_calibration):
            raise ValueError("a plan with a calibration, and smoothing or a refine_window, needs a cell_calibration")
        return cells if margin == self.search else cells.middle(self.window + 2 * margin)

    @property
    def refines_on_a_square(self) -> bool:
        """Whether the refinement fits other pixels than the window's. A smoothed window has used its margin already."""
        return self.method.refine and self.refine_window not in (None, self.window) and not self.smoothing_radius

    @property
    def margin(self) -> int:
        """The px around each window that are read with it."""
        return self.search if self.refines_on_a_square else self.smoothing_radius

    @property
    def footprint(self) -> np.ndarray:
        """(n, 4): x, y, width and height of the pixels that are read for each window."""
        return np.column_stack([self.origins - self.margin, np.full(self.origins.shape, self.window + 2 * self.margin)])

    def full_scale(self, dtype: np.dtype) -> float:
        """The saturated value in frames of `dtype`."""
        return min(self.limits.full_scale, 255) if dtype == np.uint8 else self.limits.full_scale
