"""Frames from a milk shared-memory stream."""

import logging
import time

import numpy as np

from wfs_server.backends.interface import PIXEL_TYPES
from wfs_server.config import CameraConfig
from wfs_server.errors import InputError
from wfs_server.protocol.frames import Frame
from wfs_server.protocol.milk import NotReadyError, StreamReader, stream_path
from wfs_server.sources.interface import WAIT_S, Source

log = logging.getLogger(__name__)


class MilkSource(Source):
    """It copies each frame and then checks that no write began meanwhile, so it never hands on a torn one."""

    def __init__(self, camera: CameraConfig) -> None:
        super().__init__(camera.description)
        self._settings = camera
        self._stream: StreamReader | None = None
        self._count: int | None = None
        self._next_look = 0.0
        self._attach()

    def _attach(self) -> None:
        """Raises InputError for a stream that is there and cannot be used."""
        self.close()
        try:
            stream = StreamReader(stream_path(self._settings.stream))
        except NotReadyError as error:
            self.note = str(error)
            return
        if stream.slices.shape[1:] != self._settings.shape:
            stream.close()
            raise InputError(
                f"{stream.path}: the milk stream's frames have the shape {list(stream.slices.shape[1:])}, but "
                f"camera.shape = {list(self._settings.shape)}."
            )
        dtype = stream.slices.dtype
        self._pixels = np.zeros(self._settings.shape, dtype if dtype in PIXEL_TYPES else np.float32)
        # What is there already may be hours old.
        self._stream, self._count, self.note = stream, stream.header.cnt0, ""
        log.info("attached to the milk stream %s", stream.path)

    def _look_for_a_new_stream(self) -> None:
        self._next_look = time.monotonic() + WAIT_S
        if self._stream is None or self._stream.replaced:
            try:
                self._attach()
            except InputError as error:
                self.complain(str(error))

    def receive(self, wait: bool = True) -> Frame | None:
        if stream := self._stream:
            header = stream.header
            if wait and (header.cnt0 == self._count or header.write):
                stream.wait(WAIT_S)
            received = time.time_ns()
            if header.cnt0 != self._count and (copied := stream.read_into(self._pixels)):
                (self._count, t_ns), self.t_received_ns = copied, received
                self._next_look = time.monotonic() + WAIT_S
                return Frame(self._count, t_ns if 0 < t_ns < 1 << 63 else received, self._pixels)
        else:
            time.sleep(WAIT_S / 4)
        if time.monotonic() >= self._next_look:
            self._look_for_a_new_stream()
        return None

    def close(self) -> None:
        if self._stream:
            self._stream.close()
        self._stream = None
