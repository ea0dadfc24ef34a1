"""A source opens connections to a camera, and hands each to the frame loop as a feed. The loop then reads it alone."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
import zmq

from wfs_server import _native
from wfs_server.config import CameraConfig
from wfs_server.findings import Finding
from wfs_server.logs import RateLimitedLog
from wfs_server.protocol.frames import Frame

log = logging.getLogger(__name__)

WAIT_S = 0.1
"""The longest that a feed blocks, and so the longest that a stop request waits. `kWaitNs` in the frame loop."""


class Inlet(Protocol):
    """What a source may do with the frame loop."""

    context: zmq.Context
    """For sockets that frames pass through."""

    def connect(self, feed: _native.Feed | None, buffers: Sequence[np.ndarray] = ()) -> None:
        """Returns once the loop has let go of the feed before, so that what that one reads may be closed.

        `buffers` is the memory in which the feed's frames arrive, if that is always the same.
        """

    def snapshot(self) -> _native.Snapshot: ...

    def count_rejected(self) -> None:
        """For a frame that never reached the feed."""


class Source(ABC):
    """One thread calls `tend` every `WAIT_S / 2`. Others may read `description`, `note`, `findings` and `read_back`."""

    def __init__(self, camera: CameraConfig, inlet: Inlet) -> None:
        self.settings, self.inlet, self.description = camera, inlet, camera.description
        self.note = ""
        """What is wrong with the camera, for the operator."""
        self.findings: list[Finding] = []
        """Standing faults of the camera's set-up, each with its remedy. Replaced whole, as is `read_back`."""
        self.read_back: dict[str, Any] = {}
        """The settings as the camera itself states them."""
        self._limited_log = RateLimitedLog(log)

    @abstractmethod
    def tend(self) -> None:
        """Connect, or connect again, if that is due. It may block. A WfsError ends the daemon."""

    @abstractmethod
    def close(self) -> None:
        """Once the loop has ended."""

    def change_exposure(self, camera: CameraConfig) -> None:
        """Take up the exposure and gain of `camera`, or raise a WfsError and change nothing. Any thread may ask."""
        self.settings = camera

    def complain(self, note: str) -> None:
        self.note = note
        self._limited_log.warning(note)


class PythonSource(Source):
    """A source that is written in Python alone. The loop takes the GIL for each of its frames."""

    def __init__(self, camera: CameraConfig, inlet: Inlet) -> None:
        super().__init__(camera, inlet)
        inlet.connect(_native.PythonFeed(self.receive, camera.shape))

    @abstractmethod
    def receive(self, wait: bool) -> Frame | None:
        """The newest frame not yet returned, or None. With `wait` it may block for `WAIT_S`.

        The pixels are uint8, uint16 or float32 with contiguous rows, and stay as they are until the next call.
        """

    def tend(self) -> None:
        return None
