"""Frames from a ZeroMQ publisher."""

import time

import zmq
from zmq.utils.monitor import recv_monitor_message

from wfs_server.config import CameraConfig
from wfs_server.errors import ProtocolError
from wfs_server.protocol import sockets
from wfs_server.protocol.frames import Frame, decode_frame
from wfs_server.sources.interface import WAIT_S, Source

MAX_PART_BYTES = 16 << 20
"""The size limit of a part, unless the config's frames are larger."""
_QUEUE = 8
_MAX_DRAIN = 256
_EVENTS, _POLLIN = int(zmq.EVENTS), int(zmq.POLLIN)


class ZmqSource(Source):
    def __init__(self, camera: CameraConfig) -> None:
        super().__init__(camera.description)
        self._endpoint, self._shape = camera.endpoint, camera.shape
        self._limit = max(MAX_PART_BYTES, 2 * camera.shape[0] * camera.shape[1])
        self._next_check = 0.0
        self._connect()

    def _connect(self) -> None:
        self._socket = sockets.connect(
            zmq.SUB,
            self._endpoint,
            rcvhwm=_QUEUE,
            rcvtimeo=round(WAIT_S * 1000),
            maxmsgsize=self._limit,
            # A camera host that loses power closes no connection.
            tcp_keepalive=1,
            tcp_keepalive_idle=2,
            tcp_keepalive_intvl=1,
            tcp_keepalive_cnt=3,
        )
        self._events = self._socket.get_monitor_socket(zmq.EVENT_DISCONNECTED | zmq.EVENT_CONNECT_RETRIED)
        self._dropped = False

    def _check_connection(self) -> None:
        """ZeroMQ drops a peer that sends more than the limit, and that is the one case in which it does not retry."""
        self._next_check = time.monotonic() + WAIT_S / 2
        if self._dropped and not self._events.poll(0):
            self.reject(f"a part is over the limit of {self._limit:,} bytes, or the peer is not a ZeroMQ publisher")
            self.close()
            self._connect()
        while self._events.poll(0):
            self._dropped = recv_monitor_message(self._events)["event"] == zmq.EVENT_DISCONNECTED

    def receive(self, wait: bool = True) -> Frame | None:
        socket, newest = self._socket, None
        waiting = wait or socket.get(_EVENTS) & _POLLIN  # type: ignore[operator]
        for _ in range(_MAX_DRAIN if waiting else 0):
            try:
                parts = [socket.recv(0, False)]
            except zmq.Again:
                break
            while parts[-1].more:
                parts.append(socket.recv(0, False))
            waiting = socket.get(_EVENTS) & _POLLIN  # type: ignore[operator]
            received = time.time_ns()
            try:
                frame = decode_frame(parts)
                if frame.pixels.shape != self._shape:
                    raise ProtocolError(
                        f"its shape is {list(frame.pixels.shape)}, but camera.shape = {list(self._shape)}"
                    )
            except ProtocolError as error:
                self.reject(str(error))
            else:
                self.superseded += newest is not None
                newest, self.t_received_ns = frame, received
            if not waiting:
                break
        if newest is None and time.monotonic() >= self._next_check:
            self._check_connection()
        return newest

    def close(self) -> None:
        self._socket.disable_monitor()
        self._events.close(0)
        self._socket.close()
