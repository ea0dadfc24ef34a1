"""Where the simulated camera sends its frames."""

from typing import Protocol

import zmq

from wfs_server.config import Config
from wfs_server.protocol import sockets
from wfs_server.protocol.frames import Frame


class Output(Protocol):
    description: str

    def send(self, frame: Frame, header: bytes) -> None:
        """Send pixels that will not change afterwards. `header` is the frame's ZeroMQ header."""

    def close(self) -> None: ...


class ZmqOutput:
    def __init__(self, endpoint: str) -> None:
        self.description = f"zmq {endpoint}"
        # A camera has no use for a queue: a frame that cannot leave now is better dropped.
        self._socket = sockets.bind(zmq.PUB, endpoint, "camera.endpoint", sndhwm=8)

    def send(self, frame: Frame, header: bytes) -> None:
        self._socket.send(header, zmq.SNDMORE)
        self._socket.send(frame.pixels.data, copy=False)

    def close(self) -> None:
        self._socket.close()


def open_output(config: Config) -> Output:
    """The other end of the source that `camera.source` names."""
    return ZmqOutput(config.camera.endpoint)
