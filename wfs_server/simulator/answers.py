"""How long a controller takes to answer each frame."""

import time
from collections import Counter, deque
from typing import Any

import numpy as np

from wfs_server.errors import ProtocolError

_FRAMES_KEPT = 4096
"""A command may answer one of so many latest frames."""
_TIMES_KEPT = 20_000


def _figures(values: np.ndarray, counts: np.ndarray | None = None) -> dict[str, float] | None:
    if not len(values):
        return None
    order = np.argsort(values)
    counts = np.ones(len(values)) if counts is None else counts
    shares = np.cumsum(counts[order]) / counts.sum()
    p50, p99 = values[order][np.searchsorted(shares, [0.5, 0.99])].tolist()
    return {"mean": float(np.average(values, weights=counts)), "p50": p50, "p99": p99, "max": values.max().item()}


class Answers:
    """A step is a frame of simulated time. In lockstep, one step may be sent again under several numbers."""

    def __init__(self, mirror_delay: int) -> None:
        self._mirror_delay = mirror_delay
        self._sent: dict[int, tuple[int, int]] = {}
        self._step = -1
        self.reset()

    def reset(self) -> None:
        self._lateness: Counter[int] = Counter()
        self._micros: deque[float] = deque(maxlen=_TIMES_KEPT)

    def note_frame(self, number: int, step: int) -> None:
        """Note that a frame is leaving the camera now."""
        self._sent[number], self._step = (step, time.monotonic_ns()), step
        self._sent.pop(number - _FRAMES_KEPT, None)

    def note_answer(self, number: int) -> None:
        """Note a command that has just come, and that answers frame `number`."""
        if number not in self._sent:
            raise ProtocolError(f"move: frame {number} is not among the last {_FRAMES_KEPT} that the camera sent")
        step, sent_ns = self._sent[number]
        self._lateness[self._step - step] += 1
        self._micros.append((time.monotonic_ns() - sent_ns) / 1e3)

    def report(self) -> dict[str, Any]:
        """Return the keys that the `report` request gains from these."""
        lateness, counts = np.array(list(self._lateness), int), np.array(list(self._lateness.values()), int)
        return {
            "answers": int(counts.sum()),
            "late": int(counts[lateness > 0].sum()),
            "loop_delay_frames": _figures(lateness + 1 + self._mirror_delay, counts),
            "answer_delay_us": _figures(np.array(self._micros)),
        }
