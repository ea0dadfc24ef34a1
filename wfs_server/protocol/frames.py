"""The camera's frame message. kernels/io/frame_message.hpp reads it."""

from typing import NamedTuple

import msgpack
import numpy as np

from wfs_server.protocol.wire import VERSION, array_field, field, unpack_versioned

_HEADER = "the frame header"


class Frame(NamedTuple):
    number: int
    t_ns: int
    pixels: np.ndarray
    """(rows, columns)."""


class Truth(NamedTuple):
    """What a simulated frame's header adds."""

    frame: int
    tilts: np.ndarray
    """(2, R·n) float32 arcsec, region by region: each subaperture's Z-tilt, averaged over the region's window."""


def encode_header(frame: Frame, true_tilts: np.ndarray | None = None) -> bytes:
    """The first part of a frame message; the second is the buffer of `frame.pixels`."""
    pixels = frame.pixels
    header = {"v": VERSION, "frame": frame.number, "t_ns": frame.t_ns, "shape": pixels.shape, "dtype": pixels.dtype.str}
    if true_tilts is not None:
        header["true_tilts"] = np.asarray(true_tilts, "<f4").tobytes()
    return bytes(msgpack.packb(header))


def decode_truth(data: bytes) -> Truth:
    header = unpack_versioned(data, _HEADER)
    return Truth(field(header, "frame", int, _HEADER), array_field(header, "true_tilts", "<f4", (2, -1), _HEADER))
