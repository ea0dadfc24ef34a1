"""The cuda backend: one launch and one wait for each frame. CuPy compiles the kernel and owns the card's memory."""

import contextlib
import functools
import logging
import threading
from collections.abc import Iterator, Sequence
from typing import Any, Self

import numpy as np

from wfs_server import _native
from wfs_server.backends import cuda_device, cuda_tables
from wfs_server.backends.cuda_device import cuda_errors, failure
from wfs_server.backends.interface import MINIMUM, PIXEL_TYPES, Backend, Meter
from wfs_server.backends.native import Finisher
from wfs_server.measurement import Measurement
from wfs_server.plan import Plan

log = logging.getLogger(__name__)

_drivers: dict[str, _native.CudaDriver | None] = {}
_BY_CODE = ("u1", "u2", "f4")
"""`PixelType` in kernels/cpu/plan.hpp."""


def _driver() -> _native.CudaDriver | None:
    """The frame loop's way to the card, once CuPy has opened it. All backends share it, like the context."""
    if cuda_device.DRIVER not in _drivers:
        try:
            _drivers[cuda_device.DRIVER] = _native.CudaDriver(cuda_device.DRIVER)
        except RuntimeError as error:
            log.warning("the frame loop cannot call the CUDA driver (%s), so each frame waits for Python.", error)
            _drivers[cuda_device.DRIVER] = None
    return _drivers[cuda_device.DRIVER]


def _bits(value: Any) -> int:
    """A launch argument as the driver takes it."""
    return int.from_bytes(value.tobytes(), "little") if isinstance(value, np.generic) else int(value.data.ptr)


class CudaSearch:
    """One launch that searches the windows of one or more regions.

    Its buffers come from CuPy's pools, so a new reference reuses those of an earlier one.
    """

    def __init__(self, cupy: Any, module: Any, plans: Sequence[Plan]) -> None:
        self._cupy, self._runtime, plan = cupy, cupy.cuda.runtime, plans[0]
        self._stream = cupy.cuda.Stream(non_blocking=True)
        origins = np.concatenate([each.origins - each.reach for each in plans])
        count, side = len(origins), plan.window + 2 * plan.reach
        self._grid, self._block = (count,), (cuda_tables.block_threads(plan.window),)

        # A frame that the card cannot read where it lies has its windows copied here, one below another.
        self._staging = self._pinned(count * side * side, np.dtype("f4"))
        self.minima = self._pinned(count, MINIMUM)
        self._origins = self._upload(np.asarray(origins, "i4"))
        self._stacked = self._upload(np.stack([np.zeros(count), np.arange(count) * side], axis=1).astype("i4"))
        self._constants = {
            **{name: self._upload(table) for name, table in cuda_tables.tables(plans).items()},
            # Unified addressing lets the kernel reach pinned host memory through the same address.
            "minima": np.uint64(self.minima.ctypes.data),
            **cuda_tables.scalars(plan),
        }
        self.launches: dict[np.dtype, tuple[Any, dict[str, Any]]] = {}
        """The kernel and its named arguments for each pixel type."""
        for dtype in PIXEL_TYPES:
            # CuPy checks no launch argument: each must have exactly the kernel's type, and be in its order.
            arguments = {"frame": np.uint64(self._staging.ctypes.data), "origins": self._stacked}
            arguments |= {"columns": np.int32(side), "full_scale": np.float32(plan.full_scale(dtype))}
            self.launches[dtype] = module.get_function(f"search_{dtype.name}"), arguments | self._constants

    def _pinned(self, count: int, dtype: np.dtype) -> np.ndarray:
        return np.frombuffer(self._cupy.cuda.alloc_pinned_memory(count * dtype.itemsize), dtype, count)

    def _upload(self, array: np.ndarray) -> Any:
        host, device, runtime = np.ascontiguousarray(array), self._cupy.empty(array.shape, array.dtype), self._runtime
        runtime.memcpyAsync(
            device.data.ptr, host.ctypes.data, host.nbytes, runtime.memcpyHostToDevice, self._stream.ptr
        )
        self._stream.synchronize()
        return device

    def run(self, frame: np.ndarray, finisher: Finisher) -> None:
        """Fill `minima` of a lone region through CuPy's own launch."""
        kernel, arguments = self.launches[frame.dtype]
        _native.stack_windows(finisher.native, frame, self._staging)
        try:
            with self._stream:
                kernel(self._grid, self._block, tuple(arguments.values()))
            self._stream.synchronize()
        except Exception as error:
            raise failure(error, "measuring a frame") from error

    def measurers(self, driver: _native.CudaDriver, finishers: Sequence[Finisher]) -> list[_native.Measurer]:
        """Return the same launch, made by the frame loop itself: a measurer for each region."""
        launcher = _native.CudaLauncher(
            self,
            driver,
            [finisher.native for finisher in finishers],
            functions=[self.launches[np.dtype(code)][0].kernel.ptr for code in _BY_CODE],
            stream=self._stream.ptr,
            threads=self._block[0],
            origins=_bits(self._origins),
            stacked_origins=_bits(self._stacked),
            staging=self._staging.ctypes.data,
            minima=self.minima.ctypes.data,
            constants=[_bits(value) for value in self._constants.values()],
        )
        return [_native.CudaMeasurer(launcher, region) for region in range(len(finishers))]


class CudaMeter(Meter):
    def __init__(self, cupy: Any, module: Any, plan: Plan) -> None:
        self._cupy, self._module, self._plan = cupy, module, plan
        self._finish = Finisher(plan)
        self._lock = threading.Lock()

    @functools.cached_property
    def alone(self) -> CudaSearch:
        """Its own launch, which a region among several never needs."""
        return self._search_with([self._plan])

    def _search_with(self, plans: Sequence[Plan]) -> CudaSearch:
        with cuda_errors("compiling and loading the kernels"):
            return CudaSearch(self._cupy, self._module, plans)

    def search(self, frame: np.ndarray) -> np.ndarray:
        with self._lock:
            self.alone.run(frame, self._finish)
            return self.alone.minima.copy()

    def measure(self, frame: np.ndarray) -> Measurement:
        with self._lock:
            self.alone.run(frame, self._finish)
            return self._finish(frame, self.alone.minima)

    def for_loop(self, shape: tuple[int, int], count: int) -> _native.Measurer:
        return self.all_for_loop([self], shape, count)[0]

    def _through_python(self, shape: tuple[int, int], count: int) -> _native.Measurer:
        # Made now, so that the frame loop does not have to.
        _ = self.alone
        return Meter.for_loop(self, shape, count)

    @classmethod
    def all_for_loop(cls, meters: Sequence[Self], shape: tuple[int, int], count: int) -> list[_native.Measurer]:
        """One launch serves them all. It has buffers of its own, so no other launch's result can pass for its."""
        if (driver := _driver()) is None:
            return [meter._through_python(shape, count) for meter in meters]
        if len({meter._plan.reach for meter in meters}) > 1:
            # Field stops leave the regions different margins to smooth over, and each margin has its own kernel.
            return [meter.for_loop(shape, count) for meter in meters]
        search = meters[0]._search_with([meter._plan for meter in meters])
        return search.measurers(driver, [meter._finish for meter in meters])


class CudaBackend(Backend):
    name = "cuda"

    def __init__(self) -> None:
        self._cupy = cuda_device.load_cupy()
        self._modules: dict[tuple[str, ...], Any] = {}
        self.description = f"cuda ({cuda_device.open_card(self._cupy)})"

    def meter(self, plan: Plan) -> CudaMeter:
        options = cuda_tables.compile_options(plan.window, plan.search, plan.method.mismatch, plan.reach)
        with cuda_errors("compiling and loading the kernels"):
            module = self._modules.get(options) or self._cupy.RawModule(
                code=cuda_tables.kernel_source(), options=options
            )
            meter = CudaMeter(self._cupy, module, plan)
        if options not in self._modules:
            # A kernel's first launch loads it, which takes many frames' time.
            for dtype in PIXEL_TYPES:
                meter.search(np.zeros(plan.shape, dtype))
            self._modules[options] = module
            # This thread now has the context. The camera's, which may be the next to ask, has none.
            _driver()
        return meter

    @contextlib.contextmanager
    def reading_in_place(self, buffers: Sequence[np.ndarray]) -> Iterator[None]:
        driver = _driver()
        mapped = [buffer for buffer in buffers if driver and driver.map(buffer.ctypes.data, buffer.nbytes)]
        if len(mapped) < len(buffers):
            log.info("the card cannot read the camera's memory, so the windows of each frame are copied for it.")
        try:
            yield
        finally:
            for buffer in mapped:
                assert driver
                driver.unmap(buffer.ctypes.data)
