"""One launch of the kernel: its arguments, its buffers, and the way that a frame's pixels take to the card."""

import timeit
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from wfs_server import _native
from wfs_server.backends import cuda_tables
from wfs_server.backends.cuda_device import cuda_errors
from wfs_server.backends.cuda_memory import CardMemory
from wfs_server.backends.interface import MAX_NODES, MINIMUM, PIXEL_TYPES, SUMS
from wfs_server.backends.native import Finisher
from wfs_server.plan import Plan

LARGE = 128 * 1024
"""Pixels. With fewer to read, as on the default sensor, a copy's own start costs more than it can save."""
_TIMINGS = 5
"""Launches by each route, of which the median counts."""
_BY_CODE = ("u1", "u2", "f4")
"""`PixelType` in kernels/cpu/plan.hpp."""
_FLOAT = np.dtype("f4")


class Route(NamedTuple):
    """How a frame's pixels reach the card: `Route` in kernels/cuda/measurer.hpp."""

    gathers: bool = True
    copies_staged: bool = False
    copies_mapped: bool = False


def _bits(value: Any) -> int:
    """A launch argument as the driver takes it."""
    return int.from_bytes(value.tobytes(), "little") if isinstance(value, np.generic) else int(value.data.ptr)


def _stacked(of_each: Sequence[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
    return {name: np.array([each[name] for each in of_each]) for name in of_each[0]}


def _seconds(launcher: _native.CudaLauncher, route: Route, frame: np.ndarray) -> float:
    launcher.take_route(*route)
    times = timeit.repeat(lambda: launcher.search(frame.shape, frame), number=1, repeat=_TIMINGS)
    return float(np.median(times))


def fastest_route(launcher: _native.CudaLauncher, shape: tuple[int, int]) -> Route:
    """Return the route that takes this card and this host the least time."""
    frame = np.ones(shape, np.uint16)
    routes = [Route(gathers, copies) for gathers in (True, False) for copies in (False, True)]
    seconds = {route: _seconds(launcher, route, frame) for route in routes}
    # Whole rows in pinned memory lie as a mapped frame does.
    copies_mapped = seconds[Route(gathers=False, copies_staged=True)] < seconds[Route(gathers=False)]
    return min(routes, key=seconds.__getitem__)._replace(copies_mapped=copies_mapped)


class CudaLaunch:
    """Does the work on the pixels of one or more regions."""

    def __init__(self, memory: CardMemory, module: Any, plans: Sequence[Plan]) -> None:
        self._memory, plan = memory, plans[0]
        margin = cuda_tables.margin(plan)
        corners = np.concatenate([each.origins - margin for each in plans]).astype("i4")
        self._corners, count = corners.ravel().tolist(), len(corners)
        self._side = plan.window + 2 * margin
        self._grid, self._block = (count,), (cuda_tables.block_threads(plan.window),)
        self.is_large = count * self._side**2 >= LARGE

        # A frame that the card cannot read where it lies is copied here.
        pixels = max(count * self._side**2, self.is_large * plan.shape[0] * plan.shape[1])
        self._staging = memory.pinned(pixels, _FLOAT)
        self._on_card = memory.cupy.empty((pixels if self.is_large else 1,), _FLOAT)
        self.minima = memory.pinned(count, MINIMUM)
        self._sums = memory.pinned(count * MAX_NODES * SUMS, _FLOAT)
        self.sums = self._sums if cuda_tables.sums_on_card(plan) else self._sums[:0]

        stacked = np.outer(np.arange(count), [0, self._side]).astype("i4")
        places = {"origins": corners, "stacked": stacked}
        searching = _stacked([cuda_tables.search_tables(each) for each in plans])
        summing = _stacked([cuda_tables.sum_tables(each) for each in plans])
        self._tables = memory.upload(places | searching | summing)
        self._constants = {
            **memory.calibration(plans),
            **{name: self._tables[name] for name in searching},
            "minima": np.uint64(self.minima.ctypes.data),
            **cuda_tables.scalars(plan),
            **{name: self._tables[name] for name in summing},
            "sums": np.uint64(self._sums.ctypes.data),
        }
        self.launches: dict[np.dtype, tuple[Any, dict[str, Any]]] = {}
        """The kernel and its named arguments for each pixel type."""
        for dtype in PIXEL_TYPES:
            # CuPy checks no launch argument: each must have exactly the kernel's type, and be in its order.
            arguments = {"frame": np.uint64(self._staging.ctypes.data), "origins": self._tables["stacked"]}
            arguments |= {"columns": np.int32(self._side), "full_scale": np.float32(plan.full_scale(dtype))}
            self.launches[dtype] = module.get_function(f"search_{dtype.name}"), arguments | self._constants

    def run(self, frame: np.ndarray) -> None:
        """Fill `minima` and `sums` through CuPy's own launch."""
        kernel, arguments = self.launches[frame.dtype]
        _native.gather_windows(frame, self._corners, self._side, self._staging.ctypes.data)
        with cuda_errors("measuring a frame"), self._memory.other_stream:
            kernel(self._grid, self._block, tuple(arguments.values()))
            self._memory.other_stream.synchronize()

    def launcher(self, driver: _native.CudaDriver, finishers: Sequence[Finisher]) -> _native.CudaLauncher:
        """Return the same launch, as the frame loop makes it."""
        return _native.CudaLauncher(
            self,
            driver,
            [finisher.native for finisher in finishers],
            functions=[self.launches[np.dtype(code)][0].kernel.ptr for code in _BY_CODE],
            stream=self._memory.frame_stream.ptr,
            threads=self._block[0],
            side=self._side,
            corners=self._corners,
            origins=_bits(self._tables["origins"]),
            stacked_origins=_bits(self._tables["stacked"]),
            staging=self._staging.ctypes.data,
            on_card=_bits(self._on_card),
            capacity=self._staging.nbytes,
            minima=self.minima.ctypes.data,
            sums=self.sums.ctypes.data if self.sums.size else 0,
            constants=[_bits(value) for value in self._constants.values()],
        )
