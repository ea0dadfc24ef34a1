"""Subscribers to the daemon's messages. They may start before it, and they outlive its restarts."""

import math
import time
from collections.abc import Callable, Iterator
from typing import Generic, TypeVar

import zmq

from wfs_server.closing import Closing
from wfs_server.protocol import sockets
from wfs_server.protocol.slopes import Slopes, decode_slopes

T = TypeVar("T")
_CHECK_S = 1.0
"""While no message comes, the permission to connect is checked so often."""
_TICK_S = 0.001
"""ZeroMQ waits in whole multiples of this."""


class Subscriber(Closing, Generic[T]):
    """A subscriber receives one kind of message. With `newest`, a slow reader gets the latest, and else each one."""

    def __init__(self, endpoint: str, decode: Callable[[bytes], T], newest: bool = True, timeout: float | None = None):
        self.endpoint = endpoint
        """The subscriber is connected to this address."""
        self.timeout = timeout
        """`receive` and the `for` loop wait so many seconds for a message, or for ever if it is None."""
        self._decode, self._checked = decode, time.monotonic()
        # CONFLATE, because a small high-water mark would leave seconds of old messages in TCP's buffers.
        self.socket = sockets.connect(zmq.SUB, endpoint, **({"conflate": True} if newest else {"rcvhwm": 20_000}))
        """This is the ZeroMQ SUB socket on which the messages arrive."""

    def poll(self, timeout: float | None = 0) -> T | None:
        """Return the next message, or None if none comes in time.

        Args:
            timeout: The time to wait, in seconds. 0 does not wait, and None waits for ever.
        """
        try:
            # First without pyzmq's poll, which costs as much as the decoding.
            data = self.socket.recv(zmq.DONTWAIT)
        except zmq.Again:
            if not self._wait(math.inf if timeout is None else timeout):
                return None
            data = self.socket.recv()
        return self._decode(data)

    def _wait(self, seconds: float) -> bool:
        """Tell whether a message has come in time. A socket that appears meanwhile may be closed to this user."""
        deadline = time.monotonic() + seconds
        while not self.socket.poll(max(round(1000 * min(deadline - time.monotonic(), _CHECK_S)), 0)):
            now = time.monotonic()
            if now - self._checked >= _CHECK_S:
                self._checked = now
                sockets.require_permission(self.endpoint)
            if now + _TICK_S >= deadline:
                return False
        return True

    def receive(self, timeout: float | None = None) -> T:
        """Return the next message, or raise `TimeoutError` if none comes in time.

        Args:
            timeout: The time to wait, in seconds. None uses the subscriber's own `timeout`.
        """
        timeout = self.timeout if timeout is None else timeout
        message = self.poll(timeout)
        if message is None:
            raise TimeoutError(f"no message from {self.endpoint} in {timeout:g} s. Are the daemon and camera running?")
        return message

    def __iter__(self) -> Iterator[T]:
        return self

    def __next__(self) -> T:
        if self.socket.closed:
            raise StopIteration
        return self.receive()

    def close(self) -> None:
        """Close the socket, which also ends a loop over the messages. Leaving a `with` block does this."""
        self.socket.close()


class TiltSubscriber(Subscriber[Slopes]):
    """This subscriber receives the daemon's tilts. Loop over it to get the messages.

    Each message is a `Slopes`, with `tilts` of shape (2, n) in arcsec and `valid` of shape (n,).

    Args:
        endpoint: The daemon's `endpoints.slopes`, as "tcp://HOST:PORT" or "ipc://PATH".
        newest: Whether a slow reader gets the latest message. With False it gets each in turn, from a queue of 20,000.
        timeout: The seconds after which `receive` and the loop raise `TimeoutError`. None waits for ever.
    """

    def __init__(self, endpoint: str = "tcp://127.0.0.1:5556", *, newest: bool = True, timeout: float | None = None):
        super().__init__(endpoint, decode_slopes, newest, timeout)
