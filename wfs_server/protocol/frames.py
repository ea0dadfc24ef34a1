"""The camera's frame message."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import msgpack
import numpy as np

from wfs_server.errors import ProtocolError
from wfs_server.protocol.wire import VERSION, array_field, field, unpack_versioned

MAX_HEADER_BYTES = 1 << 20
_DTYPES: dict[str, np.dtype] = {"|u1": np.dtype("|u1"), "<u2": np.dtype("<u2")}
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
    """(2, n) float32 arcsec: the Z-tilt over each subaperture."""


def encode_header(frame: Frame, true_tilts: np.ndarray | None = None) -> bytes:
    """The first part of a frame message; the second is the buffer of `frame.pixels`."""
    pixels = frame.pixels
    header = {"v": VERSION, "frame": frame.number, "t_ns": frame.t_ns, "shape": pixels.shape, "dtype": pixels.dtype.str}
    if true_tilts is not None:
        header["true_tilts"] = np.asarray(true_tilts, "<f4").tobytes()
    return bytes(msgpack.packb(header))


def decode_frame(parts: Sequence[Any]) -> Frame:
    """The frame in a message whose parts are bytes-like. Its pixels are not copied."""
    # One expression and no calls, because this is on every frame's time. Only a bad frame pays for an explanation.
    try:
        data, pixels = parts
        header = msgpack.unpackb(data) if len(data) <= MAX_HEADER_BYTES else {}
        version, number, t_ns = header["v"], header["frame"], header["t_ns"]
        (rows, columns), dtype = header["shape"], _DTYPES[header["dtype"]]
        if (
            type(version) is type(number) is type(t_ns) is type(rows) is type(columns) is int
            and version == VERSION
            and not (number | t_ns) >> 63
            and rows > 0 < columns
            and len(pixels) == rows * columns * dtype.itemsize
        ):
            return Frame(number, t_ns, np.ndarray((rows, columns), dtype, pixels))
    except (KeyError, TypeError, ValueError, msgpack.UnpackException):
        pass
    raise ProtocolError(_fault(parts))


def _fault(parts: Sequence[Any]) -> str:
    if len(parts) != 2:
        return f"a frame has 2 parts, not {len(parts)}"
    if len(parts[0]) > MAX_HEADER_BYTES:
        return f"{_HEADER} has {len(parts[0])} bytes, over the limit of {MAX_HEADER_BYTES}"
    header = unpack_versioned(parts[0], _HEADER)
    number, t_ns = field(header, "frame", int, _HEADER), field(header, "t_ns", int, _HEADER)
    dtype, shape = field(header, "dtype", str, _HEADER), field(header, "shape", list, _HEADER)
    if (number | t_ns) >> 63:
        return f"{_HEADER} has frame {number} and t_ns {t_ns}; both must be from 0 to 2^63 - 1"
    if dtype not in _DTYPES:
        return f"{_HEADER} has dtype {dtype!r:.40}, not '|u1' or '<u2'"
    return f"the frame has {len(parts[1])} bytes, which is not {dtype} of shape [rows, columns] = {shape!r:.40}"


def decode_truth(data: bytes) -> Truth:
    header = unpack_versioned(data, _HEADER)
    return Truth(field(header, "frame", int, _HEADER), array_field(header, "true_tilts", "<f4", (2, -1), _HEADER))
