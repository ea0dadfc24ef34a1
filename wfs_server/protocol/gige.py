"""GigE Vision's control port, pixel formats and block ids."""

from typing import NamedTuple

import numpy as np

CONTROL_PORT = 3956


class PixelFormat(NamedTuple):
    code: int
    depth: int
    """Bits that carry the value."""

    @property
    def bits(self) -> int:
        """Bits that a pixel takes on the wire."""
        return self.code >> 16 & 0xFF


FORMATS = {
    "Mono8": PixelFormat(0x01080001, 8),
    "Mono10": PixelFormat(0x01100003, 10),
    "Mono12": PixelFormat(0x01100005, 12),
    "Mono16": PixelFormat(0x01100007, 16),
    "Mono12p": PixelFormat(0x010C0047, 12),
    "Mono12Packed": PixelFormat(0x010C0006, 12),
}


def unpack(payload: np.ndarray, name: str, pixels: np.ndarray) -> None:
    """Fill uint16 `pixels` from bytes that hold two in every three.

    In both formats the second pixel is the top 12 bits of the last two bytes. The first is the low 12 bits of the first
    two in Mono12p; in Mono12Packed it is the first byte and then the low half of the second.
    """
    pairs = pixels.reshape(-1, 2)
    first, second = (np.ndarray(len(pairs), "<u2", payload, offset, (3,)) for offset in (0, 1))
    np.right_shift(second, 4, out=pairs[:, 1])
    if name == "Mono12p":
        np.bitwise_and(first, 0xFFF, out=pairs[:, 0])
    else:
        np.bitwise_or(first << 4 & 0xFF0, second & 0xF, out=pairs[:, 0])


def pack(pixels: np.ndarray, name: str) -> np.ndarray:
    """The payload's bytes."""
    if FORMATS[name].bits != 12:
        return np.ascontiguousarray(pixels, "u1" if name == "Mono8" else "<u2").reshape(-1).view("u1")
    a, b = pixels.astype(np.uint16).reshape(-1, 2).T
    low, shared = (a, a >> 8) if name == "Mono12p" else (a >> 4, a & 0xF)
    return np.stack([low, shared | b << 4, b >> 4], axis=1).astype("u1").ravel()


class BlockCounter:
    """Frame numbers that only grow, from block ids that are 64-bit, or 16-bit and skip 0."""

    def __init__(self) -> None:
        self._number = self._block = -1

    def restart(self) -> None:
        """A new connection's ids say nothing about the old one's."""
        self._block = -1

    def number(self, block: int) -> int:
        if self._number < 0:
            self._number = block
        elif 0 <= self._block < block:
            self._number += block - self._block
        else:
            self._number += block + 0xFFFF - self._block if 0 < self._block <= 0xFFFF else 1
        self._block = block
        return self._number
