"""Other ways to measure the same shifts. Each takes a frame and gives (2, n) shifts in px, or only does its kernel."""

import numpy as np
import threadpoolctl
from numpy.lib.stride_tricks import sliding_window_view

from wfs_server.sensor.geometry import Geometry


def interpolated_minima(maps: np.ndarray) -> np.ndarray:
    """(2, n): 2QI around the minimum of each (K, K) map, as a shift."""
    count, span, _ = maps.shape
    row, column = np.clip(np.divmod(maps.reshape(count, -1).argmin(axis=1), span), 1, span - 2)
    around = np.array([-span - 1, -span, -span + 1, -1, 0, 1, span - 1, span, span + 1])
    s = maps.ravel()[np.arange(count) * span**2 + row * span + column + around[:, None]]
    a2, a3 = (s[5] - s[3]) / 2, (s[5] + s[3]) / 2 - s[4]
    a4, a5 = (s[7] - s[1]) / 2, (s[7] + s[1]) / 2 - s[4]
    a6 = (s[8] - s[6] - s[2] + s[0]) / 4
    scale = 1 / (a6 * a6 - 4 * a3 * a5)
    return span // 2 - np.array([column + (2 * a2 * a5 - a4 * a6) * scale, row + (2 * a3 * a4 - a2 * a6) * scale])


def blas_kernel() -> str:
    """Return the BLAS that NumPy has loaded, and the kernel that it has chosen for this processor."""
    loaded = [library for library in threadpoolctl.threadpool_info() if library["user_api"] == "blas"]
    # SciPy and OpenCV bring copies of their own.
    own = [library for library in loaded if "numpy" in library["filepath"]] or loaded
    return ", ".join(f"{each['internal_api']} {each['version']}, {each.get('architecture')} kernel" for each in own)


class Contestant:
    def __init__(self, geometry: Geometry, reference: np.ndarray) -> None:
        self.geometry, self.span = geometry, 2 * geometry.search + 1
        self.reference = (reference - reference.mean()).astype(np.float32)
        self._rows, self._columns = geometry.origins[:, 1], geometry.origins[:, 0]

    def windows(self, frame: np.ndarray) -> np.ndarray:
        views = sliding_window_view(frame, (self.geometry.window,) * 2)
        return views[self._rows, self._columns].astype(np.float32)


class Gemm(Contestant):
    """The baseline: SDF as one float32 matrix product against every shifted, mean-free reference window."""

    def __init__(self, geometry: Geometry, reference: np.ndarray) -> None:
        super().__init__(geometry, reference)
        shifted = sliding_window_view(self.reference, (geometry.window,) * 2).reshape(self.span**2, -1)
        shifted = shifted - shifted.mean(axis=1, keepdims=True)
        self._matrix, self._energy = np.ascontiguousarray(-2 * shifted.T), np.sum(shifted**2, axis=1)

    def instructions(self) -> str:
        """Return what its inner loop runs on."""
        return blas_kernel()

    def __call__(self, frame: np.ndarray) -> np.ndarray:
        windows = self.windows(frame).reshape(self.geometry.count, -1)
        windows -= windows.mean(axis=1, keepdims=True)
        maps = windows @ self._matrix
        maps += self._energy
        return interpolated_minima(maps.reshape(-1, self.span, self.span))


class OpenCv(Contestant):
    """`matchTemplate` on each window, and then the same 2QI."""

    def __init__(self, geometry: Geometry, reference: np.ndarray) -> None:
        import cv2

        super().__init__(geometry, reference)
        cv2.setNumThreads(1)
        self._level = np.float32(reference.mean())
        self._match = lambda window: cv2.matchTemplate(self.reference, window, cv2.TM_SQDIFF)

    def instructions(self) -> str:
        """Return what its inner loop runs on."""
        import cv2

        # A question mark follows what OpenCV was built for and may not use here.
        usable = [name.lstrip("*") for name in cv2.getCPUFeaturesLine().split() if not name.endswith("?")]
        return f"{usable[-1]}, IPP {cv2.ipp.getIppVersion() if cv2.ipp.useIPP() else 'off'}"

    def __call__(self, frame: np.ndarray) -> np.ndarray:
        return interpolated_minima(np.array([self._match(window) for window in self.windows(frame) - self._level]))


class PyRtc(Contestant):
    """pyRTC's correlation kernel alone. It wants the cells on a square grid, and `arrange` does that off the clock."""

    def __init__(self, geometry: Geometry, reference: np.ndarray) -> None:
        from pyrtc import slopes_process

        super().__init__(geometry, reference)
        self._kernel = slopes_process.compute_slopes_shwfs_correlation_numba
        self._across = across = int(np.ceil(np.sqrt(geometry.count)))
        templates = np.zeros((across, across, geometry.window, geometry.window), np.float32)
        flux, zeros = np.zeros((across, across), np.float32), np.zeros((2 * across, across), np.float32)
        grid = np.float32(1), np.float32(geometry.cell), 0, 0, geometry.cell
        image = self._on_grid(np.repeat(reference[None], geometry.count, axis=0))
        slopes_process.build_shwfs_correlation_templates_numba(image, *grid, geometry.search, templates, flux)
        scratch = np.empty((geometry.cell,) * 2, np.float32), np.empty((self.span,) * 2)
        self._slopes = zeros.copy()
        self._arguments = (self._slopes, zeros, *grid, templates, flux, zeros, geometry.search, *scratch)

    def instructions(self) -> str:
        """Return what its inner loop runs on."""
        from numba.core.registry import cpu_target

        _, processor, features = cpu_target.target_context.codegen().magic_tuple()
        widest = next((name for name in ("avx512f", "avx2", "sve", "neon") if f"+{name}" in features), "no AVX2")
        return f"Numba for {processor}, {widest}"

    def _on_grid(self, cells: np.ndarray) -> np.ndarray:
        across, side = self._across, self.geometry.cell
        cells = np.pad(cells, ((0, across**2 - len(cells)), (0, 0), (0, 0))).astype(np.float32)
        return cells.reshape(across, across, side, side).swapaxes(1, 2).reshape(across * side, -1)

    def arrange(self, frame: np.ndarray) -> np.ndarray:
        return self._on_grid(self.geometry.cut(frame, self.geometry.cell))

    def __call__(self, image: np.ndarray) -> np.ndarray:
        self._kernel(image, *self._arguments)
        return self._slopes.reshape(2, -1)[:, : self.geometry.count]
