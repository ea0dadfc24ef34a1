"""The card's streams and memory, which outlast any one reference."""

import weakref
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from wfs_server.backends import cuda_tables
from wfs_server.plan import Plan


class CardMemory:
    """Allocates from CuPy's pools, so a new reference reuses the buffers of an earlier one."""

    def __init__(self, cupy: Any) -> None:
        self.cupy = cupy
        self.frame_stream = cupy.cuda.Stream(non_blocking=True)
        self.other_stream = cupy.cuda.Stream(non_blocking=True)
        """For uploads and for launches from Python, which no frame must wait behind."""
        self._calibrations: dict[tuple[int, ...], dict[str, Any]] = {}

    def pinned(self, count: int, dtype: np.dtype) -> np.ndarray:
        """Return host memory that the card can read and write through the same address."""
        return np.frombuffer(self.cupy.cuda.alloc_pinned_memory(count * dtype.itemsize), dtype, count)

    def upload(self, arrays: Mapping[str, np.ndarray]) -> dict[str, Any]:
        """Return the arrays on the card. They go by pinned memory, as a pageable copy stalls other launches."""
        runtime, on_card, sources = self.cupy.cuda.runtime, {}, []
        for name, array in arrays.items():
            source = self.pinned(array.size, array.dtype)
            source[:] = array.ravel()
            sources.append(source)
            on_card[name] = self.cupy.empty(array.shape, array.dtype)
            target, stream = on_card[name].data.ptr, self.other_stream.ptr
            runtime.memcpyAsync(target, source.ctypes.data, source.nbytes, runtime.memcpyHostToDevice, stream)
        self.other_stream.synchronize()
        return on_card

    def calibration(self, plans: Sequence[Plan]) -> dict[str, Any]:
        """Return `cuda_tables.calibration_tables` on the card, where they stay for as long as the calibration lives."""
        sources = [each for plan in plans for each in (plan.calibration, plan.cell_calibration)]
        key = (cuda_tables.margin(plans[0]), cuda_tables.reads_cells(plans[0]), *map(id, sources))
        if (tables := self._calibrations.get(key)) is None:
            tables = self._calibrations[key] = self.upload(cuda_tables.calibration_tables(plans))
            for source in filter(None, sources):
                weakref.finalize(source, self._calibrations.pop, key, None)
        return tables
