"""Frames in PGM, binary or plain. Pillow is not used, as it stretches 10- and 12-bit counts to 16 bits."""

import functools
import itertools
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from wfs_server.errors import InputError
from wfs_server.files.contents import Contents, Stack, Wanted, check_frames, open_bytes, read_arrays

_COMMENT = rb"#[^\r\n]*+"
_FIELD = rb"(?:\s|" + _COMMENT + rb")++(\d{1,9})"
_HEADER = re.compile(rb"\s*P([25])" + _FIELD * 3 + rb"(?:" + _COMMENT + rb")?\s")
"""The kind, the width, the height and the largest value. One character of white space ends it."""
_HEADER_BYTES = 1 << 14
"""Room for a header with long comments."""
_LARGEST_BYTE, _LARGEST_WORD = 255, 65535
"""The format stores a pixel in one byte if its largest value allows, and otherwise in two."""


class _Image(NamedTuple):
    start: int
    shape: tuple[int, int]
    dtype: np.dtype
    plain: bool
    """Whether its pixels are written as decimal text."""


def _image(path: Path, header: re.Match[bytes], place: int) -> _Image:
    columns, rows, largest = map(int, header.groups()[1:])
    check_frames(path, (rows, columns))
    if not 0 < largest <= _LARGEST_WORD:
        raise InputError(f"{path}: it is no sound PGM file: its largest value is {largest}.", "Copy it again.")
    dtype = np.dtype("u1" if largest <= _LARGEST_BYTE else ">u2")
    return _Image(place + header.end(), (rows, columns), dtype, plain=header[1] == b"2")


def _plain_pixels(text: bytes, image: _Image) -> np.ndarray:
    words = re.sub(_COMMENT, b"", text).split()
    if len(words) < math.prod(image.shape):
        raise EOFError
    return np.array([int(word) for word in words], image.dtype).reshape(image.shape)


def _frames(path: Path, images: list[_Image]) -> Iterator[np.ndarray]:
    with open_bytes(path) as file:
        for image in images:
            if image.plain:
                file.seek(image.start)
                yield _plain_pixels(file.read(), image)
            else:
                yield from read_arrays(file, image.start, 1, image.shape, image.dtype)


def scan(path: Path, wanted: Wanted) -> Contents:
    images: list[_Image] = []
    notes: list[str] = []
    with open_bytes(path) as file:
        size, place = file.seek(0, 2), 0
        file.seek(0)
        # Binary images may follow each other in one file.
        while (head := file.read(_HEADER_BYTES)).strip():
            if not (header := _HEADER.match(head)):
                if not images:
                    raise ValueError
                notes.append(f"left out its last {size - place:,} bytes, which are not an image.")
                break
            image = _image(path, header, place)
            images.append(image)
            place = size if image.plain else image.start + math.prod(image.shape) * image.dtype.itemsize
            if place > size:
                raise EOFError
            file.seek(place)
    images = images[:1] if wanted.first_only and len({image.shape for image in images}) > 1 else images
    runs = itertools.groupby(image.shape for image in images)
    stacks = [Stack("the picture", shape, len(list(run))) for shape, run in runs]
    return Contents(path=path, stacks=stacks, read=functools.partial(_frames, path, images), notes=notes)
