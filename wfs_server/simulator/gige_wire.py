"""GigE Vision's stream packets, for the quirks that Aravis's fake camera cannot send."""

import contextlib
import ipaddress
import random
import socket
import struct
import time
from collections.abc import Callable

import numpy as np

from wfs_server.config import Config
from wfs_server.simulator.gige_model import CHUNK_QUIRKS, LINE_PADDING, Register

QUIRKS = frozenset({"line_padding", "wider_frames", "small_mtu"}) | CHUNK_QUIRKS
_LEADER, _TRAILER, _PAYLOAD = 1, 2, 3
_IMAGE, _CHUNK_DATA, _IMAGE_WITH_CHUNKS = 1, 4, 0x4001
"""GigE Vision's payload types."""
_IMAGE_CHUNK, _TIME_CHUNK = 1, 2
"""Each maker chooses its own chunk ids."""
_HEADER = struct.Struct(">HHI")
_IP_AND_UDP_BYTES, _SMALL_MTU = 28, 1500


def _chunk(identifier: int, content: bytes) -> bytes:
    """A chunk's tag follows its content, because a payload is read from its end."""
    return content + struct.pack(">II", identifier, len(content))


class Wire:
    def __init__(self, config: Config) -> None:
        settings, self._offset = config.simulator, config.camera.offset
        self._padding = LINE_PADDING if "line_padding" in settings.gige_quirks else 0
        self._mtu = _SMALL_MTU if "small_mtu" in settings.gige_quirks else float("inf")
        self._chunk_payload = _CHUNK_DATA if "chunk_data" in settings.gige_quirks else _IMAGE_WITH_CHUNKS
        self._loss, self._random = settings.packet_loss, random.Random(settings.seed)
        self._socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self._socket.bind((config.camera.address, 0))

    def send(self, read: Callable[[int], int], block: int, code: int, columns: int, lines: np.ndarray) -> None:
        """`lines` holds the bytes of each row, and `read` gives the camera's registers."""
        client = str(ipaddress.IPv4Address(read(Register.STREAM_ADDRESS))), read(Register.STREAM_PORT) & 0xFFFF
        room = (read(Register.PACKET_SIZE) & 0xFFFF) - _IP_AND_UDP_BYTES - _HEADER.size
        data = np.pad(lines, ((0, 0), (0, self._padding)), constant_values=0xFF).tobytes()
        image = code, columns, len(lines), *self._offset, self._padding, 0
        payload_type = self._chunk_payload if read(Register.CHUNK_MODE) else _IMAGE
        leader = struct.pack(">HHQ", 0, payload_type, time.time_ns())
        if payload_type != _IMAGE:
            data = _chunk(_IMAGE_CHUNK, data) + _chunk(_TIME_CHUNK, struct.pack(">Q", time.time_ns()))
        if payload_type != _CHUNK_DATA:
            leader += struct.pack(">5I2H", *image)
        packets = [
            (_LEADER, leader),
            *((_PAYLOAD, data[start : start + room]) for start in range(0, len(data), room)),
            (_TRAILER, struct.pack(">HHI", 0, payload_type, len(data) if payload_type == _CHUNK_DATA else len(lines))),
        ]
        for number, (kind, body) in enumerate(packets):
            packet = _HEADER.pack(0, block, kind << 24 | number) + body
            if len(packet) + _IP_AND_UDP_BYTES <= self._mtu and self._random.random() >= self._loss:
                with contextlib.suppress(OSError):
                    self._socket.sendto(packet, client)

    def close(self) -> None:
        self._socket.close()
