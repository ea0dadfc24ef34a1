"""The camera's end of the `zmq` and `milk` sources."""

import operator
import time

import numpy as np
import zmq
from numpy.typing import ArrayLike

from wfs_server.closing import Closing
from wfs_server.config import Config
from wfs_server.devices.milk import StreamWriter, stream_path
from wfs_server.errors import ConfigError, InputError
from wfs_server.protocol import sockets
from wfs_server.protocol.frames import Frame, encode_header

_QUEUE = 8
"""A camera has no use for a long queue: a frame that cannot leave now is better dropped."""


def _count(value: int, name: str) -> int:
    try:
        if 0 <= (whole := operator.index(value)) < 1 << 63:
            return whole
    except TypeError:
        pass
    raise InputError(f"{name} = {value!r:.40} must be an integer from 0 to 2^63 - 1.")


class FramePublisher(Closing):
    """A publisher sends frames from your own camera code to a daemon that runs with the same config.

    `camera.source` must be "zmq" or "milk". Sending never waits for the daemon, which may start later or restart.

    Args:
        config: The daemon's config, from `load_config`. Its `[camera]` table says where frames go, and gives their
            shape and bit depth.
    """

    def __init__(self, config: Config) -> None:
        if not isinstance(config, Config):
            raise InputError(f"FramePublisher takes a Config, not {type(config).__name__}.", "Use load_config(path).")
        self._camera = camera = config.camera
        self._dtype = np.dtype("u1" if camera.bits == 8 else "<u2")
        self._end: zmq.Socket | StreamWriter | None
        if camera.source == "zmq":
            self._end = sockets.bind(zmq.PUB, camera.endpoint, "camera.endpoint", sndhwm=_QUEUE)
        elif camera.source == "milk":
            self._end = StreamWriter(stream_path(camera.stream), camera.shape, self._dtype, config.milk.struct_version)
        else:
            raise ConfigError(
                f'camera.source = "{camera.source}" takes no frames from a publisher.', "Use zmq or milk."
            )
        self.next_frame: int = self._end.header.cnt0 + 1 if isinstance(self._end, StreamWriter) else 0
        """The next frame gets this number, unless `send` is given another."""

    def _as_counts(self, pixels: ArrayLike) -> np.ndarray:
        array, camera = np.asarray(pixels), self._camera
        # Some drivers give a monochrome frame one colour plane.
        array = array[..., 0] if array.shape == (*camera.shape, 1) else array
        if array.shape != camera.shape:
            raise InputError(f"the frame has the shape {array.shape}, but camera.shape = {list(camera.shape)}.")
        if array.dtype.kind not in "ui":
            raise InputError(f"the frame holds {array.dtype}.", "Send the camera's integer counts.")
        top = np.iinfo(self._dtype).max
        if not np.can_cast(array.dtype, self._dtype) and not 0 <= array.min() <= array.max() <= top:
            raise InputError(
                f"the frame's counts run from {array.min()} to {array.max()}, and camera.bits = {camera.bits} carries "
                f"0 to {top}.",
                "Correct camera.bits, or add the camera's bias.",
            )
        # Over ZeroMQ, 8-bit pixels keep their type, and with it their full scale.
        keeps = array.dtype == np.uint8 and camera.source == "zmq"
        return np.ascontiguousarray(array, array.dtype if keeps else self._dtype)

    def send(self, pixels: ArrayLike, frame: int | None = None, t_ns: int | None = None) -> int:
        """Send one frame, and return its number. The caller may reuse `pixels` at once.

        Args:
            pixels: The frame in integer counts, of shape (rows, columns) as in `camera.shape`.
            frame: The camera's own frame number, so that the daemon counts gaps as lost. The default counts up.
            t_ns: The time of the exposure, in Unix nanoseconds. The default is now.
        """
        if self._end is None:
            raise InputError("the publisher is closed.")
        number = self.next_frame if frame is None else _count(frame, "frame")
        t_ns = time.time_ns() if t_ns is None else _count(t_ns, "t_ns")
        counts = self._as_counts(pixels)
        if isinstance(self._end, StreamWriter):
            replaced = self._end.replaced
            if replaced:
                self._end = self._end.successor()
            if replaced or frame is not None:
                # A milk frame's number is the stream's count.
                self._end.count_on_from(number - 1)
            self._end.write(counts, number, t_ns)
        else:
            self._end.send_multipart([encode_header(Frame(number, t_ns, counts)), counts.data], copy=True)
        self.next_frame = (number + 1) % (1 << 63)
        return number

    def close(self) -> None:
        """Close the socket or the stream. Leaving a `with` block does this too."""
        if self._end is not None:
            self._end.close()
        self._end = None
