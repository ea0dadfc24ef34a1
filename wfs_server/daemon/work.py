"""A control request from its arrival to its reply, and whether its client still waits for it."""

import threading
import time
from dataclasses import dataclass, field

import zmq
from zmq.utils.monitor import recv_monitor_message

from wfs_server.errors import WfsError
from wfs_server.protocol.requests import Request
from wfs_server.protocol.status import WorkStatus

_PROMPT_S = 0.5
"""Work that is done this soon is never dropped, so a client may send a quick command and leave."""


class AbandonedError(WfsError):
    """The client has gone, and its work is dropped."""


@dataclass(eq=False)
class Work:
    envelope: list[bytes]
    command: str
    request: Request
    disconnected: threading.Event
    """Set when the client's connection has ended."""
    ignored: dict[str, list[str]] = field(default_factory=dict)
    """What the reply says of unknown arguments."""
    arrived: float = field(default_factory=time.monotonic)
    progress: float | None = None

    def require_client(self) -> None:
        """Raise AbandonedError if no one waits for this any more."""
        if self.disconnected.is_set() and time.monotonic() - self.arrived > _PROMPT_S:
            raise AbandonedError("its client has gone.")

    def status(self) -> WorkStatus:
        return WorkStatus(command=self.command, age_s=time.monotonic() - self.arrived, progress=self.progress)


class Disconnections:
    """Follows the connections of a bound socket, by their file descriptors."""

    def __init__(self, socket: zmq.Socket) -> None:
        self._events = socket.get_monitor_socket(zmq.EVENT_ACCEPTED | zmq.EVENT_DISCONNECTED)
        self._socket = socket
        self._ended: dict[int, threading.Event] = {}

    def update(self) -> None:
        while self._events.poll(0):
            event = recv_monitor_message(self._events)
            if event["event"] == zmq.EVENT_ACCEPTED:
                self._ended[event["value"]] = threading.Event()
            else:
                self._ended.setdefault(event["value"], threading.Event()).set()

    def of_sender(self, part: zmq.Frame) -> threading.Event:
        """The event that is set when the connection that brought `part` has ended."""
        self.update()
        return self._ended.setdefault(int(part.get(zmq.SRCFD)), threading.Event())

    def close(self) -> None:
        self._socket.disable_monitor()
        self._events.close(linger=0)
