"""Publishes a preview now and then, and only while someone is subscribed."""

import math

import numpy as np
import zmq

from wfs_server.config.models import EndpointsConfig
from wfs_server.daemon.frame_loop import FrameLoop
from wfs_server.protocol import sockets
from wfs_server.protocol.preview import Preview, encode_preview

INTERVAL_S = 0.2
_MAX_SIDE = 1024
"""The largest sensors in use come whole, so that the monitor can zoom into one cell."""


def _endpoint_beside(status: str) -> str:
    """A free port of the same interface, which the status announces."""
    return f"{status}.preview" if status.startswith("ipc://") else f"{status.rpartition(':')[0]}:*"


def _tiled(references: np.ndarray) -> np.ndarray:
    """The regions' references in their order, by row, in one square."""
    stack = references.reshape(-1, *references.shape[-2:])
    across, side = math.isqrt(len(stack) - 1) + 1, stack.shape[-1]
    stack = np.pad(stack, ((0, across**2 - len(stack)), (0, 0), (0, 0)), constant_values=np.nan)
    square = stack.reshape(across, across, side, side).swapaxes(1, 2).reshape(across * side, -1)
    return np.nan_to_num(square, nan=np.nanmin(square))


class Previewer:
    def __init__(self, loop: FrameLoop, endpoints: EndpointsConfig) -> None:
        self._loop, self._watched = loop, False
        endpoint = endpoints.preview or _endpoint_beside(endpoints.status)
        self._socket = sockets.bind(zmq.XPUB, endpoint, "endpoints.preview", sndhwm=2, maxmsgsize=1024)
        self.endpoint = self._socket.getsockopt_string(zmq.LAST_ENDPOINT)
        self.close = self._socket.close

    def tick(self) -> None:
        # An XPUB socket hears of the first subscriber, and of the last one to leave.
        while self._socket.poll(0):
            self._watched = {b"\1": True, b"\0": False}.get(self._socket.recv(), self._watched)
        sample = self._loop.take(INTERVAL_S) if self._watched else None
        if sample is None:
            return
        step = math.ceil(max(sample.pixels.shape) / _MAX_SIDE)
        pixels = sample.pixels[::step, ::step]
        if pixels.dtype.kind == "f":
            pixels = np.clip(np.nan_to_num(pixels), 0, 65535)
        reference = self._loop.sensor.reference
        image = np.empty((0, 0)) if reference is None else _tiled(reference)
        measured = sample.measurement
        preview = Preview(sample.number, step, pixels, measured.tilts, measured.flags, image, measured.modes)
        self._socket.send(encode_preview(preview), copy=False)
