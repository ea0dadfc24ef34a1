"""Hands a frame to the sensor's inspector now and then, and keeps a few by which a flat can be judged."""

import time
from collections import deque

import numpy as np

from wfs_server.algorithms.intensity import match_intensity
from wfs_server.daemon.frame_loop import FrameLoop
from wfs_server.protocol.slopes import TRACKING

_EAGER_LOOKS, _EAGER_S, _INTERVAL_S = 16, 0.2, 1.0
"""A look takes milliseconds, which can cost frames on a small host. So only the first few come quickly."""
_WAIT_S = 0.02
_SCENES = 4
_SAME_SCENE = 0.9
"""The correlation of two frames' mean windows above which the second adds nothing."""


class Inspection:
    """For the thread that changes the setup."""

    def __init__(self, loop: FrameLoop) -> None:
        self._loop, self._sensor, self._due = loop, loop.sensor, 0.0
        self._subject: object = None
        self._looks = 0
        self._scenes: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=_SCENES)

    def _look(self, patience: float) -> None:
        setup = self._sensor.setup
        sample = self._loop.take(patience) if self._loop.state == TRACKING else None
        if sample is None or sample.setup is not setup or sample.state != TRACKING:
            return
        self._looks += 1
        self._due, pixels = time.monotonic() + (_EAGER_S if self._looks < _EAGER_LOOKS else _INTERVAL_S), sample.pixels
        self._sensor.inspect(pixels, sample.measurement)
        window = match_intensity(setup.geometry.cut(pixels, setup.geometry.window)[sample.measurement.valid].mean(0))
        if not self._scenes or np.mean(window * self._scenes[-1][0]) < _SAME_SCENE:
            self._scenes.append((window, pixels))

    def tick(self) -> None:
        setup = self._sensor.setup
        if (subject := (setup.calibration.name, setup.zero_point_count)) != self._subject:
            self._subject, self._looks, self._due = subject, 0, 0.0
        # Until a doubt about the field stop is settled, the tilts may be wrong.
        if time.monotonic() >= self._due or self._sensor.doubts_an_outline:
            self._look(_WAIT_S)

    def scenes(self) -> list[np.ndarray]:
        """The latest frames that were tracked and that differ, so that some are from before the Sun was defocused."""
        self._look(self._sensor.config.camera.timeout_s)
        return [pixels for _, pixels in self._scenes]
