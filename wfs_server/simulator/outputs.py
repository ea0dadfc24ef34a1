"""Where the simulated camera sends its frames."""

from typing import Protocol

import numpy as np
import zmq

from wfs_server.config import Config
from wfs_server.errors import ConfigError
from wfs_server.protocol import sockets
from wfs_server.protocol.frames import Frame


class CameraOutput(Protocol):
    description: str
    paced: bool
    """False if the receiver sets the rate."""
    first_number: int
    """The number that a daemon will give the first frame."""

    def send(self, frame: Frame, header: bytes) -> bool:
        """Send pixels that will not change afterwards, or return False to be asked again. `header` is ZeroMQ's."""

    def close(self) -> None: ...


class ZmqOutput:
    paced, first_number = True, 0

    def __init__(self, config: Config) -> None:
        self.description = config.camera.description
        # A camera has no use for a queue: a frame that cannot leave now is better dropped.
        self._socket = sockets.bind(zmq.PUB, config.camera.endpoint, "camera.endpoint", sndhwm=8)

    def send(self, frame: Frame, header: bytes) -> bool:
        self._socket.send(header, zmq.SNDMORE)
        self._socket.send(frame.pixels.data, copy=False)
        return True

    def close(self) -> None:
        self._socket.close()


class MilkOutput:
    paced = True

    def __init__(self, config: Config) -> None:
        from wfs_server.devices.milk import StreamWriter, stream_path

        camera, self.description = config.camera, config.camera.description
        self._stream = StreamWriter(
            stream_path(camera.stream), camera.shape, np.dtype("u1" if camera.bits == 8 else "u2")
        )
        self.first_number = self._stream.header.cnt0 + 1

    def send(self, frame: Frame, header: bytes) -> bool:
        self._stream.write(frame.pixels, frame.number, frame.t_ns)
        return True

    def close(self) -> None:
        self._stream.close()


def open_output(config: Config) -> CameraOutput:
    """The other end of the source that `camera.source` names."""
    if config.camera.source == "gige":
        from wfs_server.simulator.gige_output import GigeOutput

        return GigeOutput(config)
    if config.camera.source == "fits":
        raise ConfigError('camera.source = "fits" needs no simulated camera.', "Use zmq, gige or milk.")
    return MilkOutput(config) if config.camera.source == "milk" else ZmqOutput(config)
