"""From the live stream to files, for `wfs-server record`. It uses only the public sockets."""

import logging
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from wfs_server.config import Config
from wfs_server.errors import ProtocolError
from wfs_server.logs import RateLimitedLog
from wfs_server.protocol.client import TiltSubscriber
from wfs_server.protocol.slopes import Slopes
from wfs_server.protocol.status import Status, StatusSubscriber
from wfs_server.telemetry.aot import Template
from wfs_server.telemetry.recording import Recording

log = logging.getLogger(__name__)

FLUSH_S = 0.4
_MAX_WAITING = 20_000


class Recorder:
    """A file ends after `rotate_s`, when the daemon restarts, and when its settings or calibration change."""

    def __init__(self, config: Config, folder: Path, rotate_s: float) -> None:
        self._endpoints, self._folder, self._rotate_s = config.endpoints, folder, rotate_s
        self._status: Status | None = None
        self._waiting: list[Slopes] = []
        self._previous: Slopes | None = None
        self._described: tuple[object, Template] | None = None
        self._recording: Recording | None = None
        self._started = 0.0
        self._joiner = ThreadPoolExecutor(1)
        self._complaints = RateLimitedLog(log)
        self.frames = self.lost = 0

    def _end_recording(self) -> None:
        if self._recording:
            self._joiner.submit(self._recording.join)
        self._recording = None

    def _flush(self) -> None:
        """Write the messages of the run that the status describes. Those of a newer run wait for its status."""
        status = self._status
        if status and self._recording and time.monotonic() - self._started >= self._rotate_s:
            self._end_recording()
        messages = [message for message in self._waiting if status and message.run == status.run]
        self._waiting = [
            message for message in self._waiting[-_MAX_WAITING:] if not status or message.run != status.run
        ]
        if not (status and messages):
            return
        description = status.run, status.settings, status.calibration.file
        if self._described is None or self._described[0] != description:
            cards = {"RUN": status.run, "BACKEND": status.backend, "CALIB": status.calibration.file}
            self._described = description, Template(np.array(status.geometry.centres), status.settings, cards)
            self._end_recording()
        if self._recording is None:
            self._recording, self._started = (
                Recording(self._folder, self._described[1], time.time_ns()),
                time.monotonic(),
            )
        previous = self._previous if self._previous and self._previous.run == status.run else None
        self._recording.add(messages, previous)
        self._previous, self.frames = messages[-1], self.frames + len(messages)
        self.lost += messages[-1].seq - (previous.seq + 1 if previous else messages[0].seq) + 1 - len(messages)

    def _listen(self, tilts: TiltSubscriber, statuses: StatusSubscriber) -> None:
        """Take what has come, in batches, so that the recorder wakes less often than the daemon does."""
        try:
            if status := statuses.poll(0.02):
                if self._status and status.run != self._status.run:
                    self._flush()
                self._status = status
            deadline = time.monotonic() + 0.1
            while time.monotonic() < deadline and (message := tilts.poll()):
                self._waiting.append(message)
        except ProtocolError as error:
            self._complaints.warning(f"ignored a message: {error}")

    def run(self, running: Callable[[], bool]) -> None:
        """Raises InputError if the disk is full. All that was written before stays."""
        with (
            TiltSubscriber(self._endpoints.slopes, newest=False) as tilts,
            StatusSubscriber(self._endpoints.status) as statuses,
        ):
            log.info("ready: recording %s into %s", self._endpoints.slopes, self._folder)
            try:
                flushed = time.monotonic()
                while running():
                    self._listen(tilts, statuses)
                    if time.monotonic() - flushed >= FLUSH_S:
                        flushed = time.monotonic()
                        self._flush()
                self._listen(tilts, statuses)
                self._flush()
            finally:
                self._end_recording()
                self._joiner.shutdown()
        log.info("stopped: %d frames recorded, %d messages lost", self.frames, self.lost)
