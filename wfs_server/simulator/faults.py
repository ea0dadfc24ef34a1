"""The faults that come and go: haze, drift, the detector's patterns, clipping, and frames that split or freeze."""

import numpy as np

from wfs_server.config import Config

_FRINGE_ANGLE = np.radians(25)
"""Fringes seldom lie along the rows."""
_SPLIT_REACH = 6
"""Px. A split frame is out by up to so many rows and columns, so that its windows still match."""


class Faults:
    """Knows what the config's faults do at each moment. Outside `simulator.fault_times` they do nothing."""

    def __init__(self, config: Config) -> None:
        settings = self._settings = config.simulator
        self._start, self._end = settings.fault_times or (0.0, np.inf)
        self._clip = round(settings.clip_level * config.camera.full_scale)
        self._random = np.random.default_rng((settings.seed, 7))
        self._splits_due = 0.0
        self._held: np.ndarray | None = None
        self._gain = self._make_pattern(*np.indices(config.camera.shape))

    def _make_pattern(self, y: np.ndarray, x: np.ndarray) -> np.ndarray | None:
        settings = self._settings
        if not (settings.fringes or settings.alternating_columns or settings.mosaic):
            return None
        across = x * np.cos(_FRINGE_ANGLE) + y * np.sin(_FRINGE_ANGLE)
        fringes = 1 + settings.fringes * np.sin(2 * np.pi * across / settings.fringe_period)
        columns = 1 - settings.alternating_columns * (x % 2)
        # Two green pixels on a diagonal, with a red one and a weaker blue one between them.
        colours = 1 - settings.mosaic * np.array([[0.5, 0], [0, 1]])[y % 2, x % 2]
        return np.asarray(fringes * columns * colours, np.float32)

    @property
    def change_with_time(self) -> bool:
        """Whether a short sequence of frames cannot stand for the whole run."""
        return self._settings.fault_times is not None or any(self._settings.drift)

    def _act_at(self, time: float) -> bool:
        return self._start <= time < self._end

    def contrast(self, time: float) -> float:
        """Return the part of the scene's contrast that the haze leaves."""
        return 1 - self._settings.haze if self._act_at(time) else 1.0

    def drift(self, time: float) -> np.ndarray:
        """Return how far the lenslets and their stops have crept, x and y in px."""
        return np.multiply(self._settings.drift, time - self._start if self._act_at(time) else 0)

    def pattern(self, time: float) -> np.ndarray | None:
        """Return the part of the light that the detector's patterns pass, or None if there are none."""
        return self._gain if self._act_at(time) else None

    def on_the_frame(self, pixels: np.ndarray, time: float) -> np.ndarray:
        """Return the frame as the camera sends it."""
        if not self._act_at(time):
            self._held = None
            return pixels
        if self._settings.clip_level < 1:
            pixels = np.minimum(pixels, self._clip)
        self._splits_due += self._settings.split_frames
        if self._splits_due > 0:
            self._splits_due -= 1
            pixels = np.roll(pixels, self._wrong_start(pixels.shape[1]))
        if self._settings.frozen and self._held is None:
            self._held = pixels
        return pixels if self._held is None else self._held

    def _wrong_start(self, columns: int) -> int:
        while True:
            down, across = self._random.integers(-_SPLIT_REACH, _SPLIT_REACH + 1, 2)
            if down or across:
                return int(down * columns + across)
