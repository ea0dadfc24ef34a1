"""What has happened lately, for the status."""

import logging
import time
from collections import deque

from wfs_server.protocol.status import EventStatus, Status

log = logging.getLogger(__name__)

KEPT = 100
"""Enough for an hour of passing clouds, in a status that stays small."""


class Events:
    """Any thread may add and read."""

    def __init__(self) -> None:
        self._events: deque[EventStatus] = deque(maxlen=KEPT)
        self._before: Status | None = None

    def add(self, kind: str, text: str) -> None:
        self._events.append(EventStatus(t_ns=time.time_ns(), kind=kind, text=text))

    def recent(self) -> list[EventStatus]:
        """Return the latest, oldest first."""
        return list(self._events.copy())

    def follow(self, status: Status) -> None:
        """Add what has changed since the last status that was followed, and log a new state or finding."""
        before, self._before = self._before, status
        if before is None or status.state != before.state:
            self.add("state", status.state)
            log.info("state: %s", status.state)
        if status.reference.zero_point != (before.reference.zero_point if before else 0):
            self.add("zero_point", f"Zero point {status.reference.zero_point} is in use.")
        if status.calibration.file != (before.calibration.file if before else ""):
            self.add("calibration", f"{status.calibration.file} is in use.")
        kinds_before = {finding.kind for finding in before.findings} if before else set()
        for finding in status.findings:
            if finding.kind not in kinds_before:
                self.add("finding", f"{finding.kind}: {finding.text}")
                log.warning("%s", finding.text)
        for kind in sorted(kinds_before - {finding.kind for finding in status.findings}):
            self.add("finding_cleared", kind)
