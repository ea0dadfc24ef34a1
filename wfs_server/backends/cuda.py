"""The cuda backend: one launch and one wait for each frame. CuPy compiles the kernel and owns the card's memory."""

import contextlib
import functools
import logging
import threading
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from wfs_server import _native
from wfs_server.backends import cuda_device, cuda_tables
from wfs_server.backends.cpu import Pool
from wfs_server.backends.cuda_device import cuda_errors
from wfs_server.backends.cuda_launch import CudaLaunch, Route, fastest_route
from wfs_server.backends.cuda_memory import CardMemory
from wfs_server.backends.interface import PIXEL_TYPES, Backend, Meter
from wfs_server.backends.native import Finisher
from wfs_server.measurement import Measurement
from wfs_server.plan import Plan

log = logging.getLogger(__name__)


@functools.cache
def _driver(path: str) -> _native.CudaDriver | None:
    """The frame loop's way to the card, once CuPy has opened it. All backends share it, like the context."""
    try:
        return _native.CudaDriver(path)
    except RuntimeError as error:
        log.warning("the frame loop cannot call the CUDA driver (%s), so each frame waits for Python.", error)
        return None


class CudaMeter(Meter):
    def __init__(self, backend: "CudaBackend", module: Any, plan: Plan) -> None:
        self._backend, self._module, self._plan = backend, module, plan
        # A finisher that reads no pixel has no use for a copy of the dark and the gain.
        finished = replace(plan, calibration=None) if cuda_tables.sums_on_card(plan) else plan
        self.finisher = Finisher(finished, backend.workers)
        self._lock = threading.Lock()

    @functools.cached_property
    def alone(self) -> CudaLaunch:
        """Its own launch, which a region among several never needs."""
        return self._launch_of([self._plan])

    def _launch_of(self, plans: Sequence[Plan]) -> CudaLaunch:
        with cuda_errors("compiling and loading the kernels"):
            return CudaLaunch(self._backend.memory, self._module, plans)

    def search(self, frame: np.ndarray) -> np.ndarray:
        with self._lock:
            self.alone.run(frame)
            return self.alone.minima.copy()

    def measure(self, frame: np.ndarray) -> Measurement:
        with self._lock:
            self.alone.run(frame)
            return self.finisher(frame, self.alone.minima, sums=self.alone.sums)

    def for_loop(self, shape: tuple[int, int], count: int) -> _native.Measurer:
        return self.all_for_loop([self], shape, count)[0]

    def _through_python(self, shape: tuple[int, int], count: int) -> _native.Measurer:
        # Made now, so that the frame loop does not have to.
        _ = self.alone
        return Meter.for_loop(self, shape, count)

    @classmethod
    def all_for_loop(cls, meters: Sequence[Self], shape: tuple[int, int], count: int) -> list[_native.Measurer]:
        """One launch serves them all. It has buffers of its own, so no other launch's result can pass for its."""
        if (driver := _driver(cuda_device.DRIVER)) is None:
            return [meter._through_python(shape, count) for meter in meters]
        first, plans = meters[0], [meter._plan for meter in meters]
        if len({(cuda_tables.options_of(plan), cuda_tables.sums_on_card(plan)) for plan in plans}) > 1:
            # Field stops leave the regions different margins to read, and each margin has its own kernel.
            return [meter.for_loop(shape, count) for meter in meters]
        launch = first._launch_of(plans)
        launcher = launch.launcher(driver, [meter.finisher for meter in meters])
        if launch.is_large and driver.can_copy:
            launcher.take_route(*first._backend.route(launcher, plans))
        return [_native.CudaMeasurer(launcher, region) for region in range(len(meters))]


class CudaBackend(Backend):
    name = "cuda"

    def __init__(self, pool: Pool | None = None) -> None:
        cupy = cuda_device.load_cupy()
        self.description = f"cuda ({cuda_device.open_card(cupy)})"
        with cuda_errors("opening the device"):
            self.memory = CardMemory(cupy)
        self.workers = pool.workers if pool else None
        self.routes: dict[tuple[int, ...], Route] = {}
        """The fastest for each count of windows and margin around them that has been timed."""
        self._modules: dict[tuple[str, ...], Any] = {}

    def route(self, launcher: _native.CudaLauncher, plans: Sequence[Plan]) -> Route:
        """Return the route for the frames of `launcher`, which is timed if none like it has been."""
        size = len(plans) * len(plans[0].origins), cuda_tables.margin(plans[0])
        if size not in self.routes:
            self.routes[size] = fastest_route(launcher, plans[0].shape)
        return self.routes[size]

    def meter(self, plan: Plan) -> CudaMeter:
        options = cuda_tables.options_of(plan)
        with cuda_errors("compiling and loading the kernels"):
            module = self._modules.get(options) or self.memory.cupy.RawModule(
                code=cuda_tables.kernel_source(), options=options
            )
            meter = CudaMeter(self, module, plan)
        if options not in self._modules:
            # A kernel's first launch loads it, which takes many frames' time.
            for dtype in PIXEL_TYPES:
                meter.search(np.zeros(plan.shape, dtype))
            self._modules[options] = module
            # This thread now has the context. The camera's, which may be the next to ask, has none.
            _driver(cuda_device.DRIVER)
        return meter

    @contextlib.contextmanager
    def reading_in_place(self, buffers: Sequence[np.ndarray]) -> Iterator[None]:
        driver = _driver(cuda_device.DRIVER)
        mapped = [buffer for buffer in buffers if driver and driver.map(buffer.ctypes.data, buffer.nbytes)]
        if len(mapped) < len(buffers):
            log.info("the card cannot read the camera's memory, so the windows of each frame are copied for it.")
        try:
            yield
        finally:
            for buffer in mapped:
                assert driver
                driver.unmap(buffer.ctypes.data)
