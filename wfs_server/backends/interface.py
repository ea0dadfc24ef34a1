"""What every backend takes and offers."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Self

import numpy as np

from wfs_server import _native
from wfs_server.algorithms.search import Method
from wfs_server.backends.measurement import Measurement

MINIMUM = np.dtype(
    [
        ("values", "f4", (3, 3)),
        ("mean", "f4"),
        ("variance", "f4"),
        ("noise", "f4"),
        ("saturated", "i4"),
        ("index", "i4"),
    ]
)
"""What a search finds for one subaperture: `struct Minimum` in kernels/cpu/plan.hpp."""

PIXEL_TYPES = (np.dtype("u2"), np.dtype("u1"), np.dtype("f4"))


def as_pixels(frame: np.ndarray) -> np.ndarray:
    """A real `frame` in one of `PIXEL_TYPES`, with contiguous rows."""
    native = frame.dtype.newbyteorder("=")
    with np.errstate(over="ignore"):
        return np.ascontiguousarray(frame, native if native in PIXEL_TYPES else np.float32)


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


class Meter(ABC):
    """One plan, ready to run. Frames have one of `PIXEL_TYPES`, the plan's shape and contiguous rows."""

    @abstractmethod
    def measure(self, frame: np.ndarray) -> Measurement: ...

    @abstractmethod
    def search(self, frame: np.ndarray) -> np.ndarray:
        """(n,) of `MINIMUM`: the first half of `measure`."""

    def for_loop(self, shape: tuple[int, int], count: int) -> _native.Measurer:
        """What the frame loop calls. This one takes the GIL for each frame, and calls `measure`."""
        return _native.PythonMeasurer(lambda frame: self.measure(frame).parts, shape, count)

    @classmethod
    def all_for_loop(cls, meters: Sequence[Self], shape: tuple[int, int], count: int) -> list[_native.Measurer]:
        """As `for_loop`, for regions that measure each frame in this order, and so may share work."""
        return [meter.for_loop(shape, count) for meter in meters]


class Backend(ABC):
    name: str
    description: str

    @abstractmethod
    def meter(self, plan: Plan) -> Meter: ...

    def reading_in_place(self, buffers: Sequence[np.ndarray]) -> AbstractContextManager[None]:
        """While it lasts, frames arrive in these contiguous `buffers`, which a device may be given access to."""
        return nullcontext()
