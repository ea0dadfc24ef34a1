"""A meter that first asks whether the frame is a whole, new picture of the sensor."""

import numpy as np

from wfs_server import _native
from wfs_server.backends.interface import Meter
from wfs_server.measurement import NO_MODES, ROWS, Measurement

PROBE = np.dtype(
    [(name, "i4") for name in ("x", "y", "step_x", "step_y", "length", "group")]
    + [(name, "f4") for name in ("bright", "dark", "edge")]
)
"""A run of pixels across the edge of a field stop: `struct Probe` in kernels/sensor/stop_probes.hpp."""
NO_PROBES = np.zeros(0, PROBE)


class CheckedMeter:
    """Measures with another meter, and flags `BAD_FRAME` on a frame that is displaced or that repeats."""

    def __init__(
        self,
        inner: Meter,
        *,
        shape: tuple[int, int],
        sizes: _native.Sizes,
        probes: np.ndarray,
        full_scale: float,
        max_identical: int,
        history: _native.FrameHistory,
        cells: np.ndarray,
    ) -> None:
        """`cells` is (n, 4): x, y, width and height of all that `inner` reads."""
        self.inner = inner
        self._count, self._modes = sizes.count, sizes.modes
        measurer = inner.for_loop(shape, sizes.count)
        self.native = _native.CheckedMeasurer(
            measurer, sizes, shape, probes.tobytes(), full_scale, max_identical, history, cells.astype("i4").tobytes()
        )
        """What the frame loop calls."""
        self._measure = self.native.measure

    def measure(self, frame: np.ndarray, new_frame: bool = True) -> Measurement:
        """Measure `frame`. One that has been measured before is no `new_frame`, and does not count as a repeat."""
        rows = np.empty((ROWS, self._count), np.float32)
        flags = np.empty(self._count, np.uint16)
        if not self._modes:
            return Measurement(rows, flags, self._measure(frame, rows, flags, NO_MODES, new_frame))
        modes = np.empty((2, self._modes), np.float32)
        return Measurement(rows, flags, self._measure(frame, rows, flags, modes, new_frame), modes[0], modes[1])
