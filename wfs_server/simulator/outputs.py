"""Where the simulated camera sends its frames."""

import logging
import time
from typing import Protocol

import numpy as np
import zmq

from wfs_server.config import Config
from wfs_server.errors import ConfigError, InputError
from wfs_server.logs import RateLimitedLog
from wfs_server.protocol import sockets
from wfs_server.protocol.frames import Frame

log = logging.getLogger(__name__)

_LOOK_S = 0.01
"""How often the camera looks whether its milk stream has been replaced."""


class CameraOutput(Protocol):
    description: str
    paced: bool
    """False if the receiver sets the rate."""
    first_number: int
    """The number that a daemon will give the first frame."""

    def send(self, frame: Frame, header: bytes) -> bool:
        """Send pixels that will not change afterwards, or return False to be asked again. `header` is ZeroMQ's."""

    def drop(self) -> bool:
        """Let a frame's number pass with no frame, or return False to be asked again."""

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

    def drop(self) -> bool:
        return True

    def close(self) -> None:
        self._socket.close()


class MilkOutput:
    paced = True

    def __init__(self, config: Config) -> None:
        from wfs_server.devices.milk import StreamWriter, stream_path

        camera, self.description = config.camera, config.camera.description
        self._stream = StreamWriter(
            stream_path(camera.stream),
            camera.shape,
            np.dtype("u1" if camera.bits == 8 else "u2"),
            config.milk.struct_version,
        )
        self.first_number = self._stream.header.cnt0 + 1
        self._count = self.first_number - 1
        self._has_dropped, self._next_look = False, 0.0
        self._limited_log = RateLimitedLog(log)

    def _make_again(self) -> None:
        try:
            self._stream = self._stream.successor()
        except InputError as error:
            self._limited_log.warning(str(error))
        else:
            # So that the daemon's frame numbers go on matching those of the true tilts.
            self._stream.count_on_from(self._count)

    def send(self, frame: Frame, header: bytes) -> bool:
        if self._has_dropped:
            # Only now, because readers pass over the last frame once the count has moved on.
            self._stream.count_on_from(self._count)
            self._has_dropped = False
        self._stream.write(frame.pixels, frame.number, frame.t_ns)
        self._count += 1
        # After the write, so that asking the file system adds nothing to a frame's latency.
        if (now := time.monotonic()) >= self._next_look:
            self._next_look = now + _LOOK_S
            if self._stream.replaced:
                self._make_again()
        return True

    def drop(self) -> bool:
        self._count += 1
        self._has_dropped = True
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
