"""Frames from a GigE Vision camera. Other threads do all that blocks: opening it, and closing a dead one."""

import ctypes
import logging
import queue
import threading
import time
from pathlib import Path

import numpy as np

from wfs_server.config import CameraConfig
from wfs_server.errors import CameraError
from wfs_server.protocol.aravis import load_aravis
from wfs_server.protocol.frames import Frame
from wfs_server.protocol.gige import FORMATS, BlockCounter, unpack
from wfs_server.sources.gige_camera import SOCKET_BUFFER_BYTES, Connection, NoControlError, UnreachableError
from wfs_server.sources.interface import WAIT_S, Source

log = logging.getLogger(__name__)

CONTROL_PATIENCE_S = 8.0
"""A camera stays with a controller that was killed until its heartbeat runs out, commonly after 3 s."""
_RETRY_S = 0.3
_CLOSE_S = 0.3


def _warn_of_small_buffers() -> None:
    path = Path("/proc/sys/net/core/rmem_max")
    if path.exists() and int(path.read_text()) < SOCKET_BUFFER_BYTES:
        log.warning(
            "net.core.rmem_max is below %d, so frames may lose packets. Raise it with sysctl.", SOCKET_BUFFER_BYTES
        )


class GigeSource(Source):
    def __init__(self, camera: CameraConfig) -> None:
        super().__init__(camera.description)
        self._aravis, self._settings = load_aravis(), camera
        self._silence_s = max(camera.timeout_s, 3 / camera.frame_rate)
        self._bits = FORMATS[camera.pixel_format].bits
        self._unpacked = np.zeros(camera.shape, np.uint16)
        self._blocks, self._size = BlockCounter(), ctypes.c_size_t()
        self._opened: queue.SimpleQueue[Connection | CameraError] = queue.SimpleQueue()
        self._wanted, self._closed = threading.Semaphore(1), threading.Event()
        self._connection: Connection | None = None
        self._held, self._heard = 0, 0.0
        _warn_of_small_buffers()
        # Started here, so that it and Aravis's threads inherit neither the frame loop's core nor its priority.
        threading.Thread(target=self._keep_connected, name="gige", daemon=True).start()

    def _keep_connected(self) -> None:
        """Until the camera has once been opened, a refusal ends the daemon: the config is wrong, not the weather."""
        proven, denied_since = False, float("inf")
        while self._wanted.acquire() and not self._closed.is_set():
            try:
                self._opened.put(Connection(self._aravis, self._settings))
                proven = True
            except CameraError as error:
                denied = isinstance(error, NoControlError)
                denied_since = min(denied_since, time.monotonic()) if denied else float("inf")
                hopeless = (
                    time.monotonic() - denied_since > CONTROL_PATIENCE_S
                    if denied
                    else not isinstance(error, UnreachableError)
                )
                if hopeless and not proven:
                    self._opened.put(CameraError(f"{self.description}: {error}."))
                    return
                self.complain(str(error))
                self._closed.wait(_RETRY_S)
                self._wanted.release()

    def _adopt(self, timeout: float) -> None:
        try:
            opened = self._opened.get(timeout=timeout)
        except queue.Empty:
            return
        if isinstance(opened, CameraError):
            raise opened
        self._connection, self._heard, self.note = opened, time.monotonic(), ""
        self._blocks.restart()
        log.info(
            "the camera is streaming: %s", ", ".join(f"{key} = {value}" for key, value in opened.read_back.items())
        )

    def _let_go(self) -> threading.Thread:
        """A handle to a camera that has gone never recovers."""
        assert self._connection
        self._release()
        closing = threading.Thread(target=self._connection.close, name="gige-close", daemon=True)
        closing.start()
        self._connection = None
        return closing

    def _release(self) -> None:
        if self._held and self._connection:
            self._aravis.arv_stream_push_buffer(self._connection.stream, self._held)
        self._held = 0

    def _is_whole(self, buffer: int, expected: int) -> bool:
        if self._aravis.arv_buffer_get_status(buffer):
            self.reject("it is incomplete: packets were lost")
            return False
        self._aravis.arv_buffer_get_data(buffer, ctypes.byref(self._size))
        if self._size.value < expected:
            self.reject(f"it is incomplete: {self._size.value} bytes of {expected}")
        return self._size.value >= expected

    def receive(self, wait: bool = True) -> Frame | None:
        aravis, connection = self._aravis, self._connection
        if connection is None:
            self._adopt(WAIT_S)
            return None
        self._release()
        stream = connection.stream
        buffer = aravis.arv_stream_timeout_pop_buffer(stream, int(WAIT_S * 1e6) if wait else 0)
        if buffer:
            self._heard = time.monotonic()
        elif time.monotonic() - self._heard > self._silence_s:
            self.complain(f"no frame from the camera for {self._silence_s:g} s; connecting again")
            self._let_go()
            self._wanted.release()
        while buffer:
            if self._is_whole(buffer, connection.payload_bytes):
                self.superseded += bool(self._held)
                self._release()
                self._held = buffer
            else:
                aravis.arv_stream_push_buffer(stream, buffer)
            buffer = aravis.arv_stream_try_pop_buffer(stream)
        return self._frame(connection.payloads[self._held]) if self._held else None

    def _frame(self, payload: np.ndarray) -> Frame:
        self.t_received_ns = time.time_ns()
        if self._bits == 12:
            unpack(payload, self._settings.pixel_format, pixels := self._unpacked)
        else:
            pixels = np.ndarray(self._settings.shape, "u1" if self._bits == 8 else "<u2", payload)
        number = self._blocks.number(self._aravis.arv_buffer_get_frame_id(self._held))
        return Frame(number, self._aravis.arv_buffer_get_system_timestamp(self._held), pixels)

    def close(self) -> None:
        self._closed.set()
        self._wanted.release()
        if self._connection:
            self._let_go().join(_CLOSE_S)
