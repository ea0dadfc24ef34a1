"""From the live stream to files, for `wfs-server record`. It uses only the public sockets."""

import itertools
import logging
import math
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from wfs_server.config import Config
from wfs_server.errors import EndpointError, ProtocolError
from wfs_server.logs import RateLimitedLog
from wfs_server.protocol.client import Subscriber, TiltSubscriber
from wfs_server.protocol.slopes import NO_CAMERA, Slopes
from wfs_server.protocol.status import Status, decode_status
from wfs_server.readiness import announce_ready
from wfs_server.telemetry.aot import AotLayout
from wfs_server.telemetry.backlog import Backlog, Row
from wfs_server.telemetry.labels import FileLabel
from wfs_server.telemetry.recording import Recording

log = logging.getLogger(__name__)

FLUSH_S = 0.4
# Ten statuses' time: a socket that is quiet for this long is worth a line in the log.
SILENCE_S = 2.0
_REMINDER_S = 30.0
# How long a recorder that is told to stop waits for the status that describes its last rows.
_LAST_STATUS_S = 1.0


class Recorder:
    """A file ends after `rotate_s`, when the daemon restarts, and when its settings or calibration change."""

    def __init__(self, config: Config, folder: Path, rotate_s: float) -> None:
        self._endpoints, self._folder, self._rotate_s = config.endpoints, folder, rotate_s
        self._backlog = Backlog()
        self._status: Status | None = None
        self._status_came = self._slopes_came = -math.inf
        self._previous: Slopes | None = None
        self._described: tuple[FileLabel, AotLayout] | None = None
        self._recording: Recording | None = None
        self._started = 0.0
        self._joiner = ThreadPoolExecutor(1)
        self._limited_log, self._unlabelled = RateLimitedLog(log), RateLimitedLog(log, _REMINDER_S)
        self._reported, self._reported_at = "", 0.0
        self.frames = self.lost = 0

    def _end_recording(self) -> None:
        if self._recording:
            self._joiner.submit(self._recording.join)
        self._recording = None

    def _write(self, label: FileLabel, rows: Sequence[Row]) -> None:
        if self._described is None or self._described[0] != label:
            centres = np.array(rows[0].run.status.geometry.centres)
            self._described = label, AotLayout(centres, label.settings, label.cards, len(rows[0].message.modes))
            self._end_recording()
        if self._recording is None:
            self._recording = Recording(self._folder, self._described[1], time.time_ns())
            self._started = time.monotonic()
        messages = [row.message for row in rows]
        previous = self._previous if self._previous and self._previous.run == messages[0].run else None
        self._recording.add(messages, previous, [row.setup for row in rows])
        self._previous, self.frames = messages[-1], self.frames + len(messages)
        self.lost += messages[-1].seq - (previous.seq + 1 if previous else messages[0].seq) + 1 - len(messages)
        if rows[0].setup is None:
            self._unlabelled.warning(
                f"no status from {self._endpoints.status} describes the setup of some rows, so they are labelled as "
                "unknown. Check that the status gets through, and that the daemon is as new as the recorder."
            )

    def _flush(self, everything: bool = False) -> None:
        now = time.monotonic()
        if self._recording and now - self._started >= self._rotate_s:
            self._end_recording()
        rows = self._backlog.take(now, everything)
        for label, alike in itertools.groupby(rows, lambda row: row.run.file_label(row.setup)):
            self._write(label, list(alike))

    def _listen(self, tilts: TiltSubscriber, statuses: Subscriber[Status]) -> None:
        """Take what has come, in batches, so that the recorder wakes less often than the daemon does."""
        try:
            wait_s, deadline = 0.02, time.monotonic() + 0.1
            while time.monotonic() < deadline and (status := statuses.poll(wait_s)):
                self._backlog.learn(status)
                self._status, self._status_came, wait_s = status, time.monotonic(), 0
        except ProtocolError as error:
            self._limited_log.warning(f"ignored a message: {error}")
        try:
            deadline = time.monotonic() + 0.1
            while (now := time.monotonic()) < deadline and (message := tilts.poll()):
                self._backlog.add(message, now)
                self._slopes_came = now
        except ProtocolError as error:
            self._limited_log.warning(f"ignored a message: {error}")

    def _missing(self, since: float) -> str:
        """What has not come since then, and the remedy; or nothing."""
        slopes, status = self._endpoints.slopes, self._endpoints.status
        if self._status is None or self._status_came < since:
            if self._slopes_came < since:
                return f"a daemon: nothing comes from {slopes} or {status}. Is wfs-server serve running?"
            return f"a status: tilts come, but no status from {status}. Check endpoints.status and any firewall."
        if self._slopes_came >= since:
            return ""
        if self._status.state == NO_CAMERA:
            return f"frames: the daemon gets none from {self._status.camera}. Check the camera."
        return f"frames: the daemon measures, but no tilts come from {slopes}. Check endpoints.slopes and any firewall."

    def _log_what_is_missing(self) -> None:
        now = time.monotonic()
        missing = self._missing(now - SILENCE_S)
        if missing and (missing != self._reported or now - self._reported_at >= _REMINDER_S):
            log.warning("waiting for %s", missing)
            self._reported_at = now
        elif self._reported and not missing:
            log.info("tilts and status are coming")
        self._reported = missing

    def _record(self, tilts: TiltSubscriber, statuses: Subscriber[Status], running: Callable[[], bool]) -> None:
        began = flushed = time.monotonic()
        while running():
            self._listen(tilts, statuses)
            if time.monotonic() - began >= SILENCE_S:
                self._log_what_is_missing()
            if time.monotonic() - flushed >= FLUSH_S:
                flushed = time.monotonic()
                self._flush()
        self._listen(tilts, statuses)
        self._flush()
        deadline = time.monotonic() + _LAST_STATUS_S
        while self._backlog and time.monotonic() < deadline:
            try:
                if status := statuses.poll(deadline - time.monotonic()):
                    self._backlog.learn(status)
            except ProtocolError as error:
                self._limited_log.warning(f"ignored a message: {error}")
            self._flush()
        self._flush(everything=True)

    def run(self, running: Callable[[], bool]) -> None:
        """Raises EndpointError if nothing was recorded, and InputError if the disk is full. What is written stays."""
        with (
            TiltSubscriber(self._endpoints.slopes, newest=False) as tilts,
            # Every status, as the newest may no longer describe the oldest rows.
            Subscriber(self._endpoints.status, decode_status, newest=False) as statuses,
        ):
            began = time.monotonic()
            announce_ready(log, f"recording {self._endpoints.slopes} into {self._folder}")
            try:
                self._record(tilts, statuses, running)
            finally:
                self._end_recording()
                self._joiner.shutdown()
        if not self.frames:
            missing = self._missing(began) or (
                "a status of the daemon that sends the tilts. Check that endpoints.slopes and endpoints.status "
                "belong to one daemon."
            )
            raise EndpointError(f"nothing was recorded. The recorder was waiting for {missing}")
        self.lost += self._backlog.dropped
        log.info("stopped: %d frames recorded, %d messages lost", self.frames, self.lost)
