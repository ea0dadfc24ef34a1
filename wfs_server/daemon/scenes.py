"""Keeps a few frames of the Sun, by which a flat can be judged."""

from collections import deque

import numpy as np

from wfs_server.algorithms.intensity import match_intensity
from wfs_server.daemon.frame_loop import Sample

_KEPT = 4
"""Enough that some are from before the Sun was defocused."""
_SAME_SCENE = 0.9
"""The correlation of two frames' mean windows above which the second adds nothing."""


class RecentScenes:
    """Holds the latest frames that were tracked and that differ from each other."""

    def __init__(self) -> None:
        self.frames: deque[np.ndarray] = deque(maxlen=_KEPT)
        self._latest_window: np.ndarray | None = None

    def add(self, sample: Sample | None) -> None:
        """Keep the frame of `sample`, if it was tracked and shows something new."""
        if sample is None or sample.setup is None or not sample.measurement.valid_count:
            return
        geometry = sample.setup.geometry
        windows = geometry.cut(sample.pixels, geometry.window)[sample.measurement.valid]
        window = match_intensity(windows.mean(axis=0))
        if self._latest_window is None or np.mean(window * self._latest_window) < _SAME_SCENE:
            self._latest_window = window
            self.frames.append(sample.pixels)
