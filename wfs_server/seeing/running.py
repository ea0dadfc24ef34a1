"""The r0 of the status and of `process`, from the same fit as the seeing log's."""

import logging
from collections import deque
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

import numpy as np

from wfs_server.config import Config
from wfs_server.errors import WfsError
from wfs_server.logs import RateLimitedLog
from wfs_server.measurement import Measurement
from wfs_server.seeing.estimate import Atmosphere

log = logging.getLogger(__name__)

STEADY_FRAMES, FEWEST_FRAMES = 30, 5
"""For a steady figure, and for a rough one."""
_RECENT_BATCHES = 50
"""Of the status, which comes five times a second."""
_BATCHES_BETWEEN = 5
_CHUNK_TILTS = 1 << 20
"""A run is taken in pieces of about so many tilts, so that its length does not count for the memory."""
_LEAST_CHUNK = 400
"""Frames."""


def _r0_of(atmosphere: Atmosphere, measurements: Sequence[Measurement]) -> float | None:
    """These frames need not follow each other, so their noise is what `sigma` says."""
    valid = np.array([m.valid for m in measurements])
    if not valid.any():
        return None
    tilts = np.where(valid[:, None], [m.tilts for m in measurements], np.nan)
    noise = np.sum(np.square([m.sigma for m in measurements]), dtype=float) / (2 * valid.sum())
    # A loop leaves so few patterns alone that a short run tells nothing.
    rough_from = FEWEST_FRAMES if atmosphere.interaction is None else None
    return atmosphere.estimate(tilts, np.arange(len(tilts)), float(noise), with_wind=False, rough_from=rough_from).r0


class RecentR0:
    """Over the latest batches. It works in a thread of its own, and reads the matrix anew when its file changes."""

    def __init__(self, config: Config) -> None:
        self._config, self._atmosphere = config, Atmosphere(config)
        self._version = self._file_version()
        self._batches: deque[Sequence[Measurement]] = deque(maxlen=_RECENT_BATCHES)
        self._worker, self._limited_log = ThreadPoolExecutor(1), RateLimitedLog(log)
        # The thread starts now, so that the daemon places it with its others.
        self._worker.submit(lambda: None)
        self._pending: Future[float | None] | None = None
        self._added = 0
        self.r0: float | None = None

    def _file_version(self) -> int | None:
        path = self._config.seeing.interaction
        try:
            return Path(path).stat().st_mtime_ns if path else None
        except OSError:
            return None

    def _reload(self) -> None:
        try:
            self._atmosphere = Atmosphere(self._config)
        except WfsError as error:
            self._limited_log.warning(f"keeping the interaction matrix that was read before: {error}")

    def _estimate(self, measurements: Sequence[Measurement]) -> float | None:
        return _r0_of(self._atmosphere, measurements) if len(measurements) >= STEADY_FRAMES else None

    def reset(self) -> None:
        """Forget the frames so far."""
        self._batches.clear()
        self._pending, self.r0 = None, None

    def add(self, measurements: Sequence[Measurement]) -> None:
        if (version := self._file_version()) != self._version:
            # Another matrix means another loop, or one that has just been calibrated with no turbulence.
            self.reset()
            self._version = version
            self._worker.submit(self._reload)
            return
        self._batches.append(measurements)
        self._added += 1
        if self._pending and self._pending.done():
            finished, self._pending = self._pending, None
            self.r0 = finished.result()
        if self._pending is None and self._added % _BATCHES_BETWEEN == 0:
            self._pending = self._worker.submit(self._estimate, [m for batch in self._batches for m in batch])


class WholeRunR0:
    """Over all that is added."""

    def __init__(self, config: Config) -> None:
        self._atmosphere = Atmosphere(config)
        self._waiting: list[Measurement] = []
        self._strength, self._frames = 0.0, 0

    def _fit_waiting(self) -> None:
        if r0 := _r0_of(self._atmosphere, self._waiting):
            self._strength += len(self._waiting) * r0 ** (-5 / 3)
            self._frames += len(self._waiting)
        self._waiting = []

    def add(self, measurements: Sequence[Measurement]) -> None:
        self._waiting += measurements
        if self._waiting and len(self._waiting) >= max(_CHUNK_TILTS / self._waiting[0].tilts.size, _LEAST_CHUNK):
            self._fit_waiting()

    @property
    def r0(self) -> float | None:
        self._fit_waiting()
        return (self._strength / self._frames) ** -0.6 if self._frames else None
