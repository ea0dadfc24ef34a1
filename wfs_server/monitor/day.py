"""The figures and the events of the last day, in memory that does not grow."""

import threading
from collections import deque
from typing import Any

from wfs_server.protocol.status import EventStatus, Status
from wfs_server.protocol.verdict import valid_fraction

DAY_S, BIN_S = 86_400, 60
_EVENTS = 2000
"""A day of passing clouds has some hundreds."""
Figures = tuple[float | None, ...]


def figures_of(status: Status) -> Figures:
    """Return what is charted: r0 in m, the valid fraction, the light, and the latency's 99th percentile in µs."""
    latency = round(status.latency_us.p99) if status.rate_hz else None
    return status.r0, round(valid_fraction(status), 3), round(status.light, 3), latency


def _means(rows: list[Figures]) -> Figures:
    columns = ([value for value in column if value is not None] for column in zip(*rows, strict=True))
    return tuple(round(sum(values) / len(values), 4) if values else None for values in columns)


class Day:
    """Keeps the mean of each minute. Any thread may use it, and times are the monitor's, in seconds."""

    def __init__(self) -> None:
        self._bins: deque[tuple[float, Figures]] = deque(maxlen=DAY_S // BIN_S)
        self._open: list[Figures] = []
        self._opened = 0.0
        self._events: deque[tuple[float, EventStatus]] = deque(maxlen=_EVENTS)
        self._known: list[EventStatus] = []
        self._lock = threading.Lock()

    def add(self, status: Status, now: float) -> None:
        with self._lock:
            if self._open and now - self._opened >= BIN_S:
                self._bins.append((self._opened, _means(self._open)))
                self._open = []
            self._opened = self._opened if self._open else now
            self._open.append(figures_of(status))
            if status.events != self._known:
                news = [event for event in status.events if event not in self._known]
                self._events.extend((now - (status.t_ns - event.t_ns) / 1e9, event) for event in news)
                self._known = status.events

    def snapshot(self, now: float) -> dict[str, Any]:
        """For the page, with times in seconds from `now`."""
        with self._lock:
            bins = [*self._bins, *([(self._opened, _means(self._open))] if self._open else [])]
            events = list(self._events)
        return {
            "bin_s": BIN_S,
            "history": [(round(then - now), *figures) for then, figures in bins if now - then < DAY_S],
            "events": [(round(then - now, 1), event.kind, event.text) for then, event in events if now - then < DAY_S],
        }
