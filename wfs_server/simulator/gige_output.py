"""The simulator's frames as a GigE Vision camera, through Aravis's fake one."""

import ctypes
import queue
import socket
import tempfile
import threading

import numpy as np

from wfs_server.config import Config
from wfs_server.devices.aravis import FillPattern, load_aravis
from wfs_server.devices.pixel_formats import CONTROL_PORT, FORMATS, pack
from wfs_server.errors import CameraError
from wfs_server.protocol.frames import Frame
from wfs_server.simulator import gige_model, gige_wire
from wfs_server.simulator.gige_model import Register

_FIRST_BLOCK = 65401
_NEVER_SENT = 1.0


def _refuse_taken_address(address: str) -> None:
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
        try:
            probe.bind((address, CONTROL_PORT))
        except OSError as error:
            raise CameraError(f"camera.address = {address} cannot hold a GigE camera: {error.strerror}.") from None


class GigeOutput:
    """The client sets the rate and the pixel format, as with a real camera."""

    paced, first_number = False, _FIRST_BLOCK

    def __init__(self, config: Config) -> None:
        self._aravis, self._config, self._server = load_aravis(), config, 0
        settings, self.description = config.camera, config.camera.description
        self._frames: queue.Queue[np.ndarray | None] = queue.Queue(2)
        self._latest, self._closing = np.zeros(settings.shape, np.uint8), False
        self._depth = settings.depth
        self._server_lock = threading.Lock()
        self._quirks = set(config.simulator.gige_quirks)
        _refuse_taken_address(settings.address)
        self._wire = gige_wire.Wire(config) if self._quirks & gige_wire.QUIRKS else None

    def _start(self) -> None:
        aravis, config, settings = self._aravis, self._config, self._config.camera
        with tempfile.NamedTemporaryFile("w", suffix=".xml") as file:
            file.write(gige_model.description(aravis, self._quirks))
            file.flush()
            names = settings.address, settings.serial or "SIM01", file.name
            self._server = aravis.arv_gv_fake_camera_new_full(*(name.encode() for name in names))
        if not aravis.arv_gv_fake_camera_is_running(self._server):
            raise CameraError(
                f"camera.address = {settings.address} is not the address of one of this host's interfaces."
            )
        self._camera = camera = aravis.arv_gv_fake_camera_get_fake_camera(self._server)
        for register, value in gige_model.first_values(config).items():
            aravis.arv_fake_camera_write_register(camera, register, value)
        self._callback = FillPattern(self._fill)
        aravis.arv_fake_camera_set_fill_pattern(camera, self._callback, None)

    def read(self, register: int) -> int:
        value = ctypes.c_uint32()
        self._aravis.arv_fake_camera_read_register(self._camera, register, ctypes.byref(value))
        return value.value

    def _keep_time(self) -> bool:
        """Sets when the next frame is due, and returns whether this one is exposed. Only Line0 has pulses."""
        triggered = self.read(Register.TRIGGER_MODE)
        period = 1e6 / self._config.simulator.frame_rate if triggered else self.read(Register.SET_PERIOD)
        if "slow" in self._quirks:
            period = max(period, gige_model.SLOW_PERIOD_US)
        self._aravis.arv_fake_camera_write_register(self._camera, Register.PERIOD, round(period))
        return not triggered or self.read(Register.TRIGGER_SOURCE) == gige_model.LINE0

    def _fill(self, buffer: int, _data: int, _exposure: int, _gain: int, code: int) -> None:
        """Aravis's thread calls this for each frame. It answers no control meanwhile, so it cannot wait long."""
        try:
            queued = self._frames.get(timeout=0 if self._closing else 0.4)
        except queue.Empty:
            queued = np.zeros_like(self._latest)
        if queued is not None:
            self._latest = queued
        aravis, pixels = self._aravis, self._latest
        rows, columns = aravis.arv_buffer_get_image_height(buffer), aravis.arv_buffer_get_image_width(buffer)
        exposed = self._keep_time() and queued is not None
        loss = self._config.simulator.packet_loss if exposed and not self._wire else _NEVER_SENT
        with self._server_lock:
            # Setting a property takes a reference, and would destroy a server that is closing a second time.
            if self._closing:
                return
            aravis.set_property(self._server, "gvsp-lost-ratio", float(loss))
        pixels = pixels[:: -1 if self.read(Register.REVERSE_Y) else 1, :: -1 if self.read(Register.REVERSE_X) else 1]
        if "wider_frames" in self._quirks:
            columns += -columns % gige_model.WIDTH_STEP
        if pixels.shape != (rows, columns):
            pixels = np.pad(pixels, ((0, rows), (0, columns)))[:rows, :columns]
        name = next((name for name, known in FORMATS.items() if known.code == code), None)
        if name and exposed and columns * FORMATS[name].bits % 8 == 0:
            excess = self._depth - FORMATS[name].depth
            payload = pack(pixels >> excess if excess > 0 else pixels, name)
            if "big_endian" in self._quirks and FORMATS[name].bits == 16:
                payload = payload.view("u2").byteswap().view("u1")
            if self._wire:
                block = aravis.arv_buffer_get_frame_id(buffer)
                self._wire.send(self.read, block, code, columns, payload.reshape(rows, -1))
            else:
                ctypes.memmove(aravis.arv_buffer_get_data(buffer, None), payload.ctypes.data, payload.nbytes)

    def send(self, frame: Frame, header: bytes) -> bool:
        return self._queue(frame.pixels)

    def drop(self) -> bool:
        return self._queue(None)

    def _queue(self, pixels: np.ndarray | None) -> bool:
        try:
            self._frames.put(pixels, timeout=0.1)
        except queue.Full:
            return False
        if not self._server:
            # Only now, so that no client is sent blank frames while the first ones are rendered.
            self._start()
        return True

    def close(self) -> None:
        with self._server_lock:
            self._closing = True
        if self._server:
            self._aravis.g_object_unref(self._server)
        if self._wire:
            self._wire.close()
