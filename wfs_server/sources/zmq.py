"""Frames from a ZeroMQ publisher."""

import zmq
from zmq.utils.monitor import recv_monitor_message

from wfs_server import _native
from wfs_server.config import CameraConfig
from wfs_server.errors import EndpointError
from wfs_server.protocol import sockets
from wfs_server.sources.interface import WAIT_S, Inlet, Source

MAX_PART_BYTES = 16 << 20
"""The size limit of a part, unless the config's frames are larger."""
_QUEUE = 8


class ZmqSource(Source):
    def __init__(self, camera: CameraConfig, inlet: Inlet) -> None:
        super().__init__(camera, inlet)
        self._limit = max(MAX_PART_BYTES, 2 * camera.shape[0] * camera.shape[1])
        self._connect()

    def _connect(self) -> None:
        self._socket = sockets.connect(
            zmq.SUB,
            self.settings.endpoint,
            self.inlet.context,
            rcvhwm=_QUEUE,
            rcvtimeo=round(WAIT_S * 1000),
            maxmsgsize=self._limit,
        )
        self._events = self._socket.get_monitor_socket(zmq.EVENT_DISCONNECTED | zmq.EVENT_CONNECT_RETRIED)
        self._dropped = False
        self.inlet.connect(_native.ZmqFeed(sockets.library_path(), self._socket.underlying, self.settings.shape))

    def tend(self) -> None:
        """ZeroMQ drops a peer that sends more than the limit, and that is the one case in which it does not retry."""
        try:
            sockets.require_permission(self.settings.endpoint)
        except EndpointError as error:
            self.complain(str(error))
        if self._dropped and not self._events.poll(0):
            self.inlet.count_rejected()
            self.complain(
                f"rejected a frame: a part is over the limit of {self._limit:,} bytes, "
                "or the peer is not a ZeroMQ publisher"
            )
            self.inlet.connect(None)
            self.close()
            self._connect()
        while self._events.poll(0):
            self._dropped = recv_monitor_message(self._events)["event"] == zmq.EVENT_DISCONNECTED

    def close(self) -> None:
        self._socket.disable_monitor()
        self._events.close(0)
        self._socket.close()
