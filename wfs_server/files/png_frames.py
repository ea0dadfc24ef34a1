"""The frame in a PNG, of 8 or 16 bits. It is decoded by imagecodecs, as Pillow cuts 16-bit RGB to 8 bits."""

import functools
import struct
from collections.abc import Iterator
from pathlib import Path

import imagecodecs
import numpy as np

from wfs_server.errors import InputError
from wfs_server.files.contents import Contents, Stack, Wanted, check_frames, grey, open_bytes
from wfs_server.files.conversions import by_ffmpeg

_SIGNATURE_BYTES, _CHECKSUM_BYTES = 8, 4
_CHUNK = struct.Struct(">I4s")
_TWO_NUMBERS = struct.Struct(">II")


def _frames(path: Path) -> Iterator[np.ndarray]:
    with open_bytes(path) as file:
        pixels = imagecodecs.png_decode(file.read())
    yield grey(path, pixels) if pixels.ndim == 3 else pixels


def scan(path: Path, wanted: Wanted) -> Contents:
    shape: tuple[int, ...] = ()
    with open_bytes(path) as file:
        place, kind = _SIGNATURE_BYTES, b""
        while kind != b"IEND":
            file.seek(place)
            if len(head := file.read(_CHUNK.size + _TWO_NUMBERS.size)) < _CHUNK.size + _CHECKSUM_BYTES:
                raise EOFError
            length, kind = _CHUNK.unpack_from(head)
            if kind == b"IHDR" and not shape:
                shape = _TWO_NUMBERS.unpack_from(head, _CHUNK.size)[::-1]
            if kind == b"acTL" and _TWO_NUMBERS.unpack_from(head, _CHUNK.size)[0] > 1:
                raise InputError(f"{path}: it is an animation.", by_ffmpeg(path))
            if not kind.isalpha():
                raise ValueError
            place += _CHUNK.size + length + _CHECKSUM_BYTES
    check_frames(path, shape)
    return Contents(path=path, stacks=[Stack("the picture", shape, 1)], read=functools.partial(_frames, path))
