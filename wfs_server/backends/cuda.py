"""The cuda backend: one copy, one launch and one synchronisation per frame, through CuPy."""

import contextlib
import ctypes
import importlib
import importlib.util
import sys
import threading
from collections.abc import Iterator
from typing import Any

import numpy as np

from wfs_server.backends import cuda_tables
from wfs_server.backends.interface import MINIMUM, PIXEL_TYPES, Backend, Meter, Plan
from wfs_server.backends.measurement import Measurement
from wfs_server.backends.native import Finisher
from wfs_server.errors import BackendError

_INSUFFICIENT_DRIVER, _NO_DEVICE = 35, 100
_NO_CUPY = "CuPy is not installed. Install wfs-server with the extra cuda12 or cuda13, to match the NVIDIA driver"
_NO_DRIVER = (
    "there is no NVIDIA driver, or it is older than CuPy's CUDA. Install or update it until nvidia-smi works, "
    'or use backend = "cpu"'
)
_NO_GPU = 'there is no CUDA device. Check nvidia-smi and CUDA_VISIBLE_DEVICES, or use backend = "cpu"'


def _first_line(error: Exception) -> str:
    return next((line.strip() for line in str(error).splitlines() if line.strip(" =")), type(error).__name__)


def rule_out_cheaply() -> None:
    """Raise BackendError if there can be no GPU, without the time and memory that importing CuPy takes."""
    if "cupy" in sys.modules:
        return
    if importlib.util.find_spec("cupy") is None:
        raise BackendError(_NO_CUPY)
    try:
        ctypes.CDLL("libcuda.so.1")
    except OSError:
        raise BackendError(_NO_DRIVER) from None


def _load_cupy() -> Any:
    try:
        cupy = importlib.import_module("cupy")
    except ImportError as error:
        broken = f"CuPy does not load ({_first_line(error)}). Install wfs-server again with the extra cuda12 or cuda13"
        raise BackendError(_NO_CUPY if error.name == "cupy" else broken) from None
    try:
        devices = cupy.cuda.runtime.getDeviceCount()
    except Exception as error:
        known = {_INSUFFICIENT_DRIVER: _NO_DRIVER, _NO_DEVICE: _NO_GPU}
        other = f"CUDA does not start ({_first_line(error)}). Check the NVIDIA driver with nvidia-smi"
        raise BackendError(known.get(getattr(error, "status", 0), other)) from None
    if not devices:
        raise BackendError(_NO_GPU)
    return cupy


def _failure(error: Exception, doing: str) -> BackendError:
    # After most CUDA errors the context is unusable until the process ends, so nothing retries.
    return BackendError(f"CUDA error while {doing}: {_first_line(error)}")


@contextlib.contextmanager
def _cuda_errors(doing: str) -> Iterator[None]:
    try:
        yield
    except BackendError:
        raise
    except Exception as error:
        raise _failure(error, doing) from error


class CudaMeter(Meter):
    """Its buffers come from CuPy's pools, so a new reference reuses those of an earlier one."""

    def __init__(self, cupy: Any, module: Any, plan: Plan) -> None:
        self._finish = Finisher(plan)
        self._cupy, self._runtime = cupy, cupy.cuda.runtime
        self._stream = cupy.cuda.Stream(non_blocking=True)
        self._lock = threading.Lock()
        count, span = len(plan.origins), 2 * plan.search + 1
        self._grid, self._block = (count, span), (cuda_tables.block_threads(plan.search),)

        # Only the rows that hold windows cross the bus.
        self._rows = np.unique(plan.origins[:, 1:] + np.arange(plan.window))
        origins = np.stack([plan.origins[:, 0], np.searchsorted(self._rows, plan.origins[:, 1])], axis=1)
        self._minima = self._pinned((count,), MINIMUM)
        tables = cuda_tables.ReferenceTables(plan)
        arrays = {"origins": origins.astype("i4")} | cuda_tables.calibration_tables(plan) | tables.arrays
        arrays |= {"maps": np.zeros((count, span**2), "f4"), "finished": np.zeros(count, "u4")}
        on_device = {name: self._upload(array) for name, array in arrays.items()}

        self.launches: dict[np.dtype, tuple[Any, dict[str, Any]]] = {}
        """The kernel and its named arguments for each pixel type."""
        self._staging = {}
        for dtype in PIXEL_TYPES:
            staging = self._pinned((len(self._rows), plan.shape[1]), dtype)
            # CuPy checks no launch argument: each must have exactly the kernel's type, and be in its order.
            arguments = {
                "frame": cupy.empty(staging.shape, dtype),
                **on_device,
                # Unified addressing lets the kernel write pinned host memory through the same address.
                "minima": np.uint64(self._minima.ctypes.data),
                "level": np.float64(tables.level),
                "unit": np.float64(tables.unit),
                "reference_error": np.float32(tables.error),
                "full_scale": np.float32(plan.full_scale(dtype)),
                "columns": np.int32(plan.shape[1]),
                "options": np.int32(cuda_tables.option_bits(plan)),
            }
            kernel = module.get_function(
                f"{'packed' if tables.packed and dtype.kind == 'u' else 'search'}_{dtype.name}"
            )
            self.launches[dtype] = kernel, arguments
            copy = arguments["frame"].data.ptr, staging.ctypes.data, staging.nbytes
            self._staging[dtype] = staging, copy, kernel, tuple(arguments.values())

    def _pinned(self, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
        count = int(np.prod(shape))
        return np.frombuffer(self._cupy.cuda.alloc_pinned_memory(count * dtype.itemsize), dtype, count).reshape(shape)

    def _copy_in(self, target: int, source: int, size: int) -> None:
        self._runtime.memcpyAsync(target, source, size, self._runtime.memcpyHostToDevice, self._stream.ptr)

    def _upload(self, array: np.ndarray) -> Any:
        host, device = np.ascontiguousarray(array), self._cupy.empty(array.shape, array.dtype)
        self._copy_in(device.data.ptr, host.ctypes.data, host.nbytes)
        self._stream.synchronize()
        return device

    def _run(self, frame: np.ndarray) -> None:
        staging, copy, kernel, arguments = self._staging[frame.dtype]
        # With the default mode, take would go through a buffer of its own.
        frame.take(self._rows, axis=0, out=staging, mode="clip")
        try:
            self._copy_in(*copy)
            with self._stream:
                kernel(self._grid, self._block, arguments)
            self._stream.synchronize()
        except Exception as error:
            raise _failure(error, "measuring a frame") from error

    def search(self, frame: np.ndarray) -> np.ndarray:
        with self._lock:
            self._run(frame)
            return self._minima.copy()

    def measure(self, frame: np.ndarray) -> Measurement:
        with self._lock:
            self._run(frame)
            return self._finish(frame, self._minima)


class CudaBackend(Backend):
    name = "cuda"

    def __init__(self) -> None:
        self._cupy = _load_cupy()
        self._modules: dict[tuple[str, ...], Any] = {}
        self._warmed: set[tuple[tuple[str, ...], str]] = set()
        with _cuda_errors("opening the device"):
            runtime = self._cupy.cuda.runtime
            self.description = f"cuda ({runtime.getDeviceProperties(runtime.getDevice())['name'].decode()})"

    def meter(self, plan: Plan) -> CudaMeter:
        options = cuda_tables.compile_options(plan.window, plan.search, plan.method.mismatch)
        with _cuda_errors("compiling and loading the kernels"):
            if options not in self._modules:
                self._modules[options] = self._cupy.RawModule(code=cuda_tables.kernel_source(), options=options)
            meter = CudaMeter(self._cupy, self._modules[options], plan)
        # A kernel's first launch loads it, which takes many frames' time.
        for dtype, (kernel, _) in meter.launches.items():
            if (options, kernel.name) not in self._warmed:
                meter.search(np.zeros(plan.shape, dtype))
                self._warmed.add((options, kernel.name))
        return meter
