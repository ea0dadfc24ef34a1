"""What the frame loop needs from a camera."""

import logging
from abc import ABC, abstractmethod

from wfs_server.logs import RateLimitedLog
from wfs_server.protocol.frames import Frame

log = logging.getLogger(__name__)

WAIT_S = 0.1
"""The longest that `receive` blocks, and so the longest that a stop request waits."""


class Source(ABC):
    """One thread receives. Others may read the attributes."""

    def __init__(self, description: str) -> None:
        self.description = description
        self.note = ""
        """What is wrong with the camera or with its latest frame, for the operator."""
        self.superseded = 0
        """Good frames that were passed over for a newer one."""
        self.rejected = 0
        self.t_received_ns = 0
        """When the frame that `receive` last returned was in hand."""
        self._complaints = RateLimitedLog(log)

    @abstractmethod
    def receive(self, wait: bool = True) -> Frame | None:
        """The newest good frame not yet returned, or None. Its pixels stay readable until the next call."""

    @abstractmethod
    def close(self) -> None: ...

    def complain(self, note: str) -> None:
        self.note = note
        self._complaints.warning(note)

    def reject(self, reason: str) -> None:
        self.rejected += 1
        self.complain(f"rejected a frame: {reason}")
