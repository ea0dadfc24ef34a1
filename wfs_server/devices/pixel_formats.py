"""GigE Vision's control port and pixel formats."""

from typing import NamedTuple

import numpy as np

CONTROL_PORT = 3956
SWAPPED_WORDS = 6
"""The packing of any 16-bit format that is sent big-endian."""


class PixelFormat(NamedTuple):
    code: int
    depth: int
    """Bits that carry the value."""
    packing: int
    """`Packing` in kernels/io/gige_pixels.hpp."""

    @property
    def bits(self) -> int:
        """Bits that a pixel takes on the wire."""
        return self.code >> 16 & 0xFF


FORMATS = {
    "Mono8": PixelFormat(0x01080001, 8, 0),
    "Mono10": PixelFormat(0x01100003, 10, 1),
    "Mono12": PixelFormat(0x01100005, 12, 1),
    "Mono14": PixelFormat(0x01100025, 14, 1),
    "Mono16": PixelFormat(0x01100007, 16, 1),
    "Mono12p": PixelFormat(0x010C0047, 12, 2),
    "Mono12Packed": PixelFormat(0x010C0006, 12, 3),
    "Mono10p": PixelFormat(0x010A0046, 10, 4),
    "Mono10Packed": PixelFormat(0x010C0004, 10, 5),
}


def pack(pixels: np.ndarray, name: str) -> np.ndarray:
    """The payload's bytes."""
    if name == "Mono10p":
        groups = (pixels.astype("<u8").reshape(-1, 4) << np.arange(0, 40, 10, dtype="<u8")).sum(axis=1, keepdims=True)
        return np.asarray(groups.view("u1")[:, :5].ravel())
    if FORMATS[name].bits != 12:
        return np.ascontiguousarray(pixels, "u1" if name == "Mono8" else "<u2").reshape(-1).view("u1")
    a, b = pixels.astype(np.uint16).reshape(-1, 2).T
    if name == "Mono10Packed":
        return np.stack([a >> 2, a & 3 | (b & 3) << 4, b >> 2], axis=1).astype("u1").ravel()
    low, shared = (a, a >> 8) if name == "Mono12p" else (a >> 4, a & 0xF)
    return np.stack([low, shared | b << 4, b >> 4], axis=1).astype("u1").ravel()
