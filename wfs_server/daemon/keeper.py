"""Resumes the last daemon's state, and keeps this one's on disk."""

import logging
import threading

from wfs_server.daemon.events import Events
from wfs_server.daemon.frame_loop import LiveSensor
from wfs_server.errors import WfsError
from wfs_server.files.resume import StateFile
from wfs_server.logs import RateLimitedLog
from wfs_server.sensor.setup import Setup

log = logging.getLogger(__name__)

TICK_S = 0.1
_LOG_INTERVAL_S = 60


class StateKeeper:
    """Any thread but the frame loop's may call `keep`."""

    def __init__(self, sensor: LiveSensor, events: Events) -> None:
        self._sensor, self._file = sensor, StateFile(sensor.config)
        self._written: Setup | None = None
        self._writing = threading.Lock()
        self._limited_log = RateLimitedLog(log, _LOG_INTERVAL_S)
        if sensor.config.reference.resume_s and self._file.path.exists():
            self._resume(events)

    def _resume(self, events: Events) -> None:
        try:
            self._sensor.change(self._file.resumed)
        except WfsError as error:
            note = f"The state in {self._file.path} is passed over: {error}"
            log.warning("%s", note)
        else:
            self._sensor.supervisor.request_renewal()
            note = f"The state in {self._file.path} is resumed."
            log.info("%s", note)
        events.add("resume", note)

    def keep(self) -> None:
        """Bring the file up to date. A disk that fails is only logged."""
        with self._writing:
            setup, written = self._sensor.setup, self._written
            if not setup.config.reference.resume_s:
                return
            self._written = None
            try:
                if setup is written:
                    self._file.touch()
                else:
                    self._file.write(setup)
            except (WfsError, OSError) as error:
                self._limited_log.warning(f"the state is not kept for a restart: {error}")
            else:
                self._written = setup
