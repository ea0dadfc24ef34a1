"""The cpu backend: one native call per frame, on the processor's vector instructions."""

import functools

import numpy as np

from wfs_server import _native
from wfs_server._native import instruction_sets
from wfs_server.backends.interface import MINIMUM, Backend, Meter
from wfs_server.backends.native import native_meter
from wfs_server.errors import BackendError
from wfs_server.measurement import ROWS, Measurement
from wfs_server.plan import Plan

_NAMES = {"avx512": "AVX-512 VNNI", "avx512bw": "AVX-512", "avx2": "AVX2", "portable": "portable vectors"}


class Pool:
    """The threads that share a frame with its caller. They are started when a backend first needs them."""

    def __init__(self, threads: int = 1) -> None:
        self.threads = threads

    @functools.cached_property
    def workers(self) -> _native.Workers | None:
        return _native.Workers(self.threads) if self.threads > 1 else None


class CpuMeter(Meter):
    def __init__(self, native: _native.Meter, count: int) -> None:
        self._native = native
        self._count = count
        self.bytes = native.bytes
        """Memory held for tables and working space."""

    def measure(self, frame: np.ndarray) -> Measurement:
        rows, flags = np.empty((ROWS, self._count), np.float32), np.empty(self._count, np.uint16)
        return Measurement(rows, flags, self._native.measure(frame, rows, flags))

    def search(self, frame: np.ndarray) -> np.ndarray:
        minima = np.empty(self._count, MINIMUM)
        self._native.search(frame, minima)
        return minima

    def for_loop(self, shape: tuple[int, int], count: int) -> _native.Measurer:
        return self._native


class CpuBackend(Backend):
    name = "cpu"

    def __init__(self, simd: str = "auto", pool: Pool | None = None) -> None:
        available = instruction_sets()
        if simd != "auto" and simd not in available:
            raise BackendError(
                f'this processor cannot run sensor.simd = "{simd}".', f"Use one of: auto, {', '.join(available)}."
            )
        # The default is listed first.
        self.simd = available[0] if simd == "auto" else simd
        threads = pool.threads if pool else 1
        threading = f", {threads} threads" if threads > 1 else ""
        self.description = f"cpu ({_NAMES[self.simd]}{threading})"
        self._workers = pool.workers if pool else None

    def meter(self, plan: Plan) -> CpuMeter:
        return CpuMeter(native_meter(plan, self.simd, self._workers), len(plan.origins))
