"""Listens to the daemon's status and previews, and keeps what the page shows."""

import contextlib
import threading
import time
from collections import deque
from typing import Any

from wfs_server.errors import ProtocolError, WfsError
from wfs_server.flags import describe_flags
from wfs_server.monitor.day import Day, Figures, figures_of
from wfs_server.monitor.flagged import flagged_places
from wfs_server.monitor.wavefront import WavefrontView
from wfs_server.protocol.client import Subscriber
from wfs_server.protocol.preview import Preview, decode_preview
from wfs_server.protocol.status import LATENCY_EDGES_US, Status, StatusSubscriber, Verdict
from wfs_server.protocol.verdict import NO_DAEMON, verdict_of

SILENCE_S = 1.5
HISTORY_S = 120


class Observer:
    """One thread calls `listen`. Others may read."""

    def __init__(self, endpoint: str) -> None:
        self._statuses = StatusSubscriber(endpoint)
        self._previews: Subscriber[Preview] | None = None
        self.status: Status | None = None
        self.preview: Preview | None = None
        self._view: WavefrontView | None = None
        self._view_lock = threading.Lock()
        self._heard = -float("inf")
        self._history: deque[tuple[float, Figures]] = deque(maxlen=6 * HISTORY_S)
        self.day = Day()

    @property
    def connected(self) -> bool:
        return time.monotonic() - self._heard < SILENCE_S

    @property
    def verdict(self) -> Verdict:
        status = self.status
        return verdict_of(status) if status and self.connected else NO_DAEMON

    def _follow(self, status: Status) -> None:
        if self.status and (self.status.run, self.status.preview) == (status.run, status.preview):
            return
        if self._previews:
            self._previews.close()
        self._previews = self.preview = None
        # On the host that the status came from, whatever address the daemon has bound.
        ours = self._statuses.endpoint
        tcp = status.preview.startswith("tcp://") and ours.startswith("tcp://")
        with contextlib.suppress(WfsError):
            endpoint = f"{ours.rpartition(':')[0]}:{status.preview.rpartition(':')[2]}" if tcp else status.preview
            self._previews = Subscriber(endpoint, decode_preview)

    def listen(self) -> None:
        """Take what comes within a moment."""
        with contextlib.suppress(ProtocolError):
            if status := self._statuses.poll(0.1):
                self._follow(status)
                self.status, self._heard = status, time.monotonic()
                x, y = status.tip_tilt if status.valid else (None, None)
                self._history.append((self._heard, (x, y, *figures_of(status))))
                self.day.add(status, self._heard)
            if self._previews and (preview := self._previews.poll()):
                self.preview = preview

    def _wavefront(self, status: Status, preview: Preview) -> dict[str, Any] | None:
        # Made when a page first asks, and not in `listen`: for a large sensor it takes a moment.
        with self._view_lock:
            if self._view is None or self._view.run != status.run:
                self._view = WavefrontView(status)
            return self._view.of(preview)

    def snapshot(self) -> dict[str, Any]:
        """For the page, as JSON."""
        status, preview, now = self.status, self.preview, time.monotonic()
        cells = None
        if status and preview and len(preview.flags) == status.geometry.count:
            reasons = [describe_flags(flags) for flags in preview.flags.tolist()]
            cells = {
                "frame": str(preview.frame),
                "tilts": preview.tilts.astype(float).round(4).tolist(),
                "reasons": reasons,
                "referenced": bool(preview.reference.size),
                "flagged": flagged_places(preview.flags, status.geometry.regions),
                "valid_by_region": (preview.flags.reshape(status.geometry.regions, -1) == 0).sum(axis=1).tolist(),
                "wavefront": self._wavefront(status, preview),
            }
        return {
            "endpoint": self._statuses.endpoint,
            "connected": self.connected,
            "verdict": self.verdict.model_dump(),
            "silent_s": now - self._heard if status else None,
            "status": status and status.model_dump(),
            "cells": cells,
            "history_s": HISTORY_S,
            "history": [(round(then - now, 2), *rest) for then, rest in self._history.copy() if now - then < HISTORY_S],
            "latency_edges_us": LATENCY_EDGES_US,
        }

    def close(self) -> None:
        self._statuses.close()
        if self._previews:
            self._previews.close()
