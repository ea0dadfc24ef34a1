"""From the lenslets' images to a noisy frame, in as few passes over the pixels as NumPy allows."""

import numpy as np

from wfs_server.config import Config
from wfs_server.simulator.detector import Detector
from wfs_server.simulator.fast.windows import Windows

_NOISE_STARTS = 1 << 17
"""Noise is drawn once. Each frame takes a stretch of it that starts at one of so many places, twice over."""
_NOISE_REACH = 7
"""σ, beyond which no normal value of so few lies."""
_SUM_TYPES: tuple[type[np.signedinteger], ...] = (np.int16, np.int32, np.int64)
"""The narrowest in which the counts cannot overflow is the fastest."""


class Mosaic:
    """Lays square tiles on the detector, at `corners`, (n, 2) x and y. Their light adds where `lit` ones overlap."""

    def __init__(self, corners: np.ndarray, lit: np.ndarray, shape: tuple[int, int], dtype: type) -> None:
        self._side = side = lit.shape[-1]
        before = np.maximum(-corners.min(axis=0), 0)
        columns, rows = before + np.maximum(corners.max(axis=0) + side, shape[::-1])
        self._canvas = np.zeros((rows, columns), dtype)
        self._frame = np.s_[before[1] : before[1] + shape[0], before[0] : before[0] + shape[1]]
        self._left, self._top = (corners + before).T
        self._slots = Windows(self._canvas, (side, side))

        # Laying a tile overwrites the earlier ones, so what they lose is first added to it, in rounds with no clash.
        places = self.under_tiles(np.arange(self._canvas.size).reshape(self._canvas.shape), whole_canvas=True).ravel()
        shown = np.empty(self._canvas.size, np.intp)
        shown[places] = np.arange(len(places))
        hidden = np.flatnonzero(lit.ravel() & (shown[places] != np.arange(len(places))))
        self._rounds = []
        while len(hidden):
            targets, first = np.unique(places[hidden], return_index=True)
            self._rounds.append((shown[targets], hidden[first]))
            hidden = np.delete(hidden, first)

    def under_tiles(self, image: np.ndarray, whole_canvas: bool = False) -> np.ndarray:
        """Return (n, side, side): the part of a frame that each tile covers, and 0 beyond its edges."""
        canvas = image
        if not whole_canvas:
            canvas = np.zeros(self._canvas.shape, image.dtype)
            canvas[self._frame] = image
        return Windows(canvas, (self._side, self._side))[self._top, self._left]

    def lay(self, tiles: np.ndarray) -> np.ndarray:
        """Return the frame, which the next call overwrites. It changes `tiles`."""
        pixels = tiles.reshape(-1)
        for targets, sources in self._rounds:
            pixels[targets] += pixels.take(sources)
        self._slots[self._top, self._left] = tiles
        return self._canvas[self._frame]

    @property
    def depth(self) -> int:
        """The most tiles that light one pixel."""
        return 1 + len(self._rounds)


class Readout:
    """The detector of the fast optics. Photon noise is added to the square root of the light, where it is uniform."""

    def __init__(self, config: Config, detector: Detector, tile_pixels: int) -> None:
        self._shape, self._full_scale, self._detector = config.camera.shape, config.camera.full_scale, detector
        self._random = np.random.default_rng((config.simulator.seed, 10))
        per_electron, pixels = detector.counts_per_electron, detector.dark.size
        self._root_sigma = np.sqrt(per_electron) / 2
        self._photons = self._normals(tile_pixels) * np.float32(self._root_sigma)
        floor = np.sqrt(config.simulator.read_noise**2 + np.median(detector.dark)) * per_electron
        self._most_added = _NOISE_REACH * floor + self._full_scale
        self._read = np.rint(self._normals(pixels) * floor - self._root_sigma**2)
        self._dark = np.minimum(np.rint(detector.dark * per_electron), self._full_scale)

    def _normals(self, count: int) -> np.ndarray:
        return self._random.standard_normal(count + _NOISE_STARTS, np.float32)

    def arrange(self, corners: np.ndarray, stops: np.ndarray, pattern: np.ndarray | None) -> None:
        """Say where the tiles lie, what each of their pixels passes, and what `pattern` of gains the detector has."""
        self._ceiling = self._full_scale + self._most_added
        for dtype in _SUM_TYPES:
            self._mosaic = Mosaic(corners, stops > 0, self._shape, dtype)
            room = (np.iinfo(dtype).max - self._most_added) / self._mosaic.depth
            if room >= self._ceiling:
                break
        self._ceiling = room
        self._read, self._dark = self._read.astype(dtype), self._dark.astype(dtype)
        self._has_dark = bool(self._dark.any())
        response = self._detector.response * self._detector.counts_per_electron * (1 if pattern is None else pattern)
        self._clear_gain = np.sqrt(stops * self._mosaic.under_tiles(response), dtype=np.float32)
        self._clear_peak = float(self._clear_gain.max())
        self._gain, self._transmission = self._clear_gain, 1.0
        self._counts = np.empty(stops.shape, dtype)
        self._limits = dtype(0), dtype(self._full_scale)

    def _stretch(self, noise: np.ndarray, shape: tuple[int, ...], random: np.random.Generator) -> np.ndarray:
        start = int(random.random() * _NOISE_STARTS)
        return noise[start : start + len(noise) - _NOISE_STARTS].reshape(shape)

    def read(
        self, roots: np.ndarray, peak: float, transmission: float, random: np.random.Generator | None
    ) -> np.ndarray:
        """Return a frame from the roots of the tiles' light, which are at most `peak`, and which it overwrites."""
        random = random or self._random
        if transmission != self._transmission:
            self._gain, self._transmission = self._clear_gain * np.float32(np.sqrt(transmission)), transmission
        roots *= self._gain
        roots += self._stretch(self._photons, roots.shape, random)
        np.square(roots, out=roots)
        if (peak * self._clear_peak * transmission**0.5 + _NOISE_REACH * self._root_sigma) ** 2 > self._ceiling:
            np.minimum(roots, self._ceiling, out=roots)
        np.rint(roots, out=self._counts, casting="unsafe")
        frame = self._mosaic.lay(self._counts) + self._stretch(self._read, self._shape, random)
        if self._has_dark:
            frame += self._dark
        frame.clip(*self._limits, out=frame)
        pixel_type = self._detector.dtype
        return np.asarray(frame.view(pixel_type) if frame.itemsize == pixel_type.itemsize else frame.astype(pixel_type))
