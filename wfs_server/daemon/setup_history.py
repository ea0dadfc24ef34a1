"""What the recent setups were, so that a client can tell what any slopes message was measured with."""

import math
import time
from typing import NamedTuple

from wfs_server.protocol.status import SetupStatus
from wfs_server.sensor.setup import CHANGEABLE, Setup

# Long enough for a client that stalls, and few enough to keep the status small while a lock point is scanned.
KEPT_S, MAX_KEPT = 30.0, 1000


class _Entry(NamedTuple):
    described: SetupStatus
    replaced: float = math.inf


class SetupHistory:
    """One thread adds, and any may read."""

    def __init__(self) -> None:
        self._entries: tuple[_Entry, ...] = ()

    def add(self, number: int, setup: Setup) -> None:
        """Setups that differ only in their reference share an entry, so renewals push nothing out."""
        new = SetupStatus(
            first=number,
            last=number,
            calibration=setup.calibration.name,
            backend=setup.choice.backend.name,
            sensor=setup.config.sensor.model_dump(mode="json", include=set(CHANGEABLE)),
            lock_point=setup.lock_point,
            masked=setup.masked,
        )
        entries = self._unexpired()
        if entries:
            newest = entries.pop().described
            if newest.model_copy(update={"first": number, "last": number}) == new:
                new.first = newest.first
            else:
                entries.append(_Entry(newest, time.monotonic()))
        self._entries = (*entries, _Entry(new))[-MAX_KEPT:]

    def _unexpired(self) -> list[_Entry]:
        since = time.monotonic() - KEPT_S
        return [entry for entry in self._entries if entry.replaced >= since]

    def recent(self) -> list[SetupStatus]:
        """Oldest first. The last is in force."""
        return [entry.described for entry in self._unexpired()]
