"""The faults that come and go: haze, drift, the detector's patterns, clipping, and frames that split or freeze."""

import copy
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from wfs_server.config import Config
from wfs_server.config.simulator import FaultKeys

_FRINGE_ANGLE = np.radians(25)
"""Fringes seldom lie along the rows."""
_SPLIT_REACH = 6
"""Px. A split frame is out by up to so many rows and columns, so that its windows still match."""
_UNTIMED = frozenset({"dust", "fringe_period", "late_s"})
"""`fault_times` does not apply to these keys."""


class Cadence:
    """Picks a fraction of the frames, evenly spaced. The first frame at a new fraction is picked."""

    def __init__(self) -> None:
        self._fraction = self._due = 0.0

    def picks(self, fraction: float) -> bool:
        if fraction != self._fraction:
            self._fraction, self._due = fraction, 0.0
        self._due += fraction
        picked = self._due > 0
        self._due -= picked
        return picked


@functools.lru_cache(2)
def _pattern(shape: tuple[int, int], fringes: float, period: float, columns: float, mosaic: float) -> np.ndarray:
    y, x = np.indices(shape)
    across = x * np.cos(_FRINGE_ANGLE) + y * np.sin(_FRINGE_ANGLE)
    of_fringes = 1 + fringes * np.sin(2 * np.pi * across / period)
    of_columns = 1 - columns * (x % 2)
    # Two green pixels on a diagonal, with a red one and a weaker blue one between them.
    of_colours = 1 - mosaic * np.array([[0.5, 0], [0, 1]])[y % 2, x % 2]
    return np.asarray(of_fringes * of_columns * of_colours, np.float32)


class Faults:
    """Knows what the faults do at each moment. The config's act within `fault_times`, and those on demand at once."""

    def __init__(self, config: Config) -> None:
        self._camera = config.camera
        self._random = np.random.default_rng((config.simulator.seed, 7))
        self._splits = Cadence()
        self._held: np.ndarray | None = None
        self.keys = FaultKeys()
        """As they were last set."""
        self._untimed, self._start, self._end = _UNTIMED, 0.0, np.inf
        self.change({key: getattr(config.simulator, key) for key in FaultKeys.model_fields}, 0.0)

    def change(self, keys: Mapping[str, Any], time: float) -> None:
        """Set these keys from `time` on. With `fault_times` among them, all faults keep to those times again."""
        if "fault_times" in keys:
            self._untimed = _UNTIMED
            self._start, self._end = keys["fault_times"] or (0.0, np.inf)
            self._drift_from = (self._start, np.zeros(2)) if keys["fault_times"] else (time, np.zeros(2))
        else:
            if "drift" in keys:
                self._drift_from = time, self.drift(time)
            self._untimed |= set(keys)
        self.keys = self.keys.model_copy(update=keys)
        self._at_other_times = FaultKeys(**self.keys.model_dump(include=set(self._untimed)))

    @property
    def change_with_time(self) -> bool:
        """Whether a short sequence of frames cannot stand for the whole run."""
        return self.keys.fault_times is not None or any(self.keys.drift)

    def at(self, time: float) -> FaultKeys:
        """Return the faults that act at `time`."""
        return self.keys if self._start <= time < self._end else self._at_other_times

    def contrast(self, time: float) -> float:
        """Return the fraction of the scene's contrast that the haze leaves."""
        return 1 - self.at(time).haze

    def drift(self, time: float) -> np.ndarray:
        """Return how far the lenslets and their stops have crept, x and y in px. With no drift they are in place."""
        speed, (since, crept) = self.at(time).drift, self._drift_from
        return np.asarray(crept + np.multiply(speed, max(time - since, 0))) if any(speed) else np.zeros(2)

    def pattern(self, time: float) -> np.ndarray | None:
        """Return the fraction of the light that the detector's patterns pass, or None if there are none."""
        keys = self.at(time)
        if not (keys.fringes or keys.alternating_columns or keys.mosaic):
            return None
        return _pattern(self._camera.shape, keys.fringes, keys.fringe_period, keys.alternating_columns, keys.mosaic)

    def on_the_frame(self, pixels: np.ndarray, time: float, again: bool = False) -> np.ndarray:
        """Return the frame as the camera sends it. One that is exposed `again` does not count as a further one."""
        keys = self.at(time)
        if keys.clip_level < 1:
            pixels = np.minimum(pixels, round(keys.clip_level * self._camera.full_scale))
        splits = copy.copy(self._splits) if again else self._splits
        if splits.picks(keys.split_frames):
            pixels = np.roll(pixels, self._wrong_start(pixels.shape[1]))
        if not keys.frozen:
            self._held = None
        elif self._held is None:
            self._held = pixels
        return pixels if self._held is None else self._held

    def _wrong_start(self, columns: int) -> int:
        while True:
            down, across = self._random.integers(-_SPLIT_REACH, _SPLIT_REACH + 1, 2)
            if down or across:
                return int(down * columns + across)
