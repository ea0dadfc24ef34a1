"""What every backend takes and offers."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Self

import numpy as np

from wfs_server import _native
from wfs_server.measurement import Measurement
from wfs_server.plan import Plan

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

SUMS, MAX_NODES = 20, 4
"""The floats in `struct PixelSums` of kernels/cpu/plan.hpp, and the most of those that one window has."""

PIXEL_TYPES = (np.dtype("u2"), np.dtype("u1"), np.dtype("f4"))


def as_pixels(frame: np.ndarray) -> np.ndarray:
    """A real `frame` in one of `PIXEL_TYPES`, with contiguous rows."""
    native = frame.dtype.newbyteorder("=")
    with np.errstate(over="ignore"):
        return np.ascontiguousarray(frame, native if native in PIXEL_TYPES else np.float32)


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
