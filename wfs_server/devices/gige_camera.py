"""One connection to a GigE Vision camera. Opening and closing may each block for seconds."""

import contextlib
import ctypes
import socket

import numpy as np

from wfs_server.config import CameraConfig
from wfs_server.devices.aravis import Aravis, AravisError, NoAnswerError
from wfs_server.devices.gige_settings import CameraSettings
from wfs_server.devices.pixel_formats import CONTROL_PORT, FORMATS
from wfs_server.errors import CameraError

SOCKET_BUFFER_BYTES = 4 << 20
_BUFFERS = 16
_CONTINUOUS = _FIXED_BUFFER = _NEVER = 0
_NO_PACKET_SOCKET = 1
_PRIVILEGE_REGISTER = 0xA00


class UnreachableError(CameraError):
    pass


class NoControlError(CameraError):
    pass


def _address_of(aravis: Aravis, settings: CameraConfig) -> str:
    if settings.serial is None:
        return settings.address
    # Only this broadcasts.
    aravis.arv_disable_interface(b"USB3Vision")
    aravis.arv_update_device_list()
    addresses = {}
    for number in range(aravis.arv_get_n_devices()):
        serial = (aravis.arv_get_device_serial_nbr(number) or b"").decode(errors="replace")
        addresses[serial] = aravis.arv_get_device_address(number)
    if settings.serial not in addresses:
        found = ", ".join(addresses) or "none"
        raise UnreachableError(f"no camera has the serial number {settings.serial}. Found: {found}")
    return str(addresses[settings.serial].decode())


def _own_address(camera: str) -> str:
    """That of the interface which leads to `camera`. Connecting a datagram socket sends nothing."""
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
        try:
            probe.connect((camera, CONTROL_PORT))
        except OSError as error:
            raise UnreachableError(f"cannot reach {camera}: {error.strerror}") from None
        return str(probe.getsockname()[0])


class Connection:
    def __init__(self, aravis: Aravis, settings: CameraConfig) -> None:
        self._aravis, self._settings = aravis, settings
        self.payloads: list[np.ndarray] = []
        """Our own memory behind each of Aravis's buffers."""
        self._undo = contextlib.ExitStack()
        address = _address_of(aravis, settings)
        try:
            self._open(address)
            self._configure()
            self._start()
        except CameraError as error:
            self.close()
            if isinstance(error, NoAnswerError):
                raise UnreachableError(f"no camera answers at {address}") from None
            raise

    def _own(self, instance: int) -> int:
        self._undo.callback(self._aravis.g_object_unref, instance)
        return instance

    def _open(self, address: str) -> None:
        aravis = self._aravis
        addresses = _own_address(address), address
        ends = [self._own(aravis.g_inet_address_new_from_string(end.encode())) for end in addresses]
        try:
            self._device = device = self._own(aravis.arv_gv_device_new(*ends))
        except AravisError as error:
            raise UnreachableError(f"no camera answers at {address} ({error})") from None
        # Aravis opens a camera that another program controls, and says nothing.
        if not aravis.arv_gv_device_is_controller(device):
            raise NoControlError(
                f"cannot gain control of the camera at {address}.", "Stop the program that is using it."
            )
        self._camera = self._own(aravis.arv_camera_new_with_device(device))

    def _configure(self) -> None:
        # A daemon that was killed leaves it acquiring, and then it accepts no settings.
        self._stop()
        self.applied = CameraSettings(self._aravis, self._device, self._camera, self._settings)
        self.rate = 0.0 if self.applied.triggers else self.applied.own_rate()
        """Frames/s by the camera's own account, or 0."""
        if self._settings.packet_size:
            self._aravis.arv_camera_gv_set_packet_size_adjustment(self._camera, _NEVER)

    def is_ours(self) -> bool:
        """Whether it answers, and has not restarted. It blocks for seconds if the camera has gone."""
        privilege = ctypes.c_uint32()
        try:
            self._aravis.arv_device_read_register(self._device, _PRIVILEGE_REGISTER, ctypes.byref(privilege))
        except AravisError:
            return False
        return bool(privilege.value and self._aravis.arv_gv_device_is_controller(self._device))

    def _start(self) -> None:
        aravis, camera, (rows, columns) = self._aravis, self._camera, self._settings.shape
        frame_bytes = rows * columns * FORMATS[self._settings.pixel_format].bits // 8
        size = aravis.arv_camera_get_payload(camera)
        # As root, Aravis would take a packet socket, which adds 3 ms.
        aravis.arv_camera_gv_set_stream_options(camera, _NO_PACKET_SOCKET)
        self.stream = self._own(aravis.arv_camera_create_stream(camera, None, None))
        self.packet_size: int = aravis.arv_camera_gv_get_packet_size(camera)
        # Resending holds every later frame for 100 ms. A loop needs the next frame more than the lost one.
        aravis.set_property(self.stream, "packet-resend", _NEVER)
        aravis.set_property(self.stream, "socket-buffer", _FIXED_BUFFER)
        aravis.set_property(self.stream, "socket-buffer-size", max(SOCKET_BUFFER_BYTES, 2 * size))
        for _ in range(_BUFFERS):
            memory = np.zeros(max(size, frame_bytes), np.uint8)
            buffer = aravis.arv_buffer_new(size, memory.ctypes.data)
            self.payloads.append(memory)
            aravis.arv_stream_push_buffer(self.stream, buffer)
        aravis.arv_camera_set_acquisition_mode(camera, _CONTINUOUS)
        aravis.arv_camera_start_acquisition(camera)
        self._undo.callback(self._stop)

    def _stop(self) -> None:
        with contextlib.suppress(AravisError):
            self._aravis.arv_camera_stop_acquisition(self._camera)

    def close(self) -> None:
        self._undo.close()
