"""What all messages share: a msgpack map with string keys and a version."""

from typing import Any, TypeVar

import msgpack
import numpy as np

from wfs_server.errors import ProtocolError

VERSION = 1
T = TypeVar("T")


def unpack_map(data: Any, what: str) -> dict[str, Any]:
    """Decode the bytes of one map. `what` names the message in errors."""
    try:
        message = msgpack.unpackb(data)
    except (ValueError, TypeError, msgpack.UnpackException):
        raise ProtocolError(f"{what} is not valid msgpack") from None
    if not isinstance(message, dict):
        raise ProtocolError(f"{what} is not a map")
    return message


def unpack_versioned(data: Any, what: str) -> dict[str, Any]:
    message = unpack_map(data, what)
    version = message.get("v")
    if type(version) is not int or version != VERSION:
        raise ProtocolError(f"{what} has version {version!r:.40}, not {VERSION}")
    return message


def field(message: dict[str, Any], key: str, kind: type[T], what: str) -> T:
    value = message.get(key)
    if type(value) is not kind:
        raise ProtocolError(f"{what} needs {key} as {kind.__name__}, not {value!r:.40}")
    return value


def array_field(
    message: dict[str, Any], key: str, dtype: str | np.dtype, shape: tuple[int, ...], what: str
) -> np.ndarray:
    """A read-only array over the bin at `key`. One side of `shape` may be -1."""
    data = field(message, key, bytes, what)
    try:
        values = np.frombuffer(data, dtype)
        return values if shape == (-1,) else values.reshape(shape)
    except ValueError:
        wanted = f"{np.dtype(dtype).str} of shape {shape}"
        raise ProtocolError(f"{what} has {len(data)} bytes of {key}, which is not {wanted}") from None
