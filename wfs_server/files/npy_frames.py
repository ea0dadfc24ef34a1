"""Frames in a NumPy .npy file. The last two axes are rows and columns."""

import functools
import io
import math
import mmap
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.lib import format as npy

from wfs_server.errors import InputError
from wfs_server.files import contents
from wfs_server.files.contents import BLOCK_BYTES, Contents, Shape, Stack, Wanted, open_bytes
from wfs_server.files.conversions import by_numpy

_HEADER_BYTES = 1 << 14
"""More than NumPy accepts. Given the file itself, it would allocate whatever length a damaged header states."""


def _in_c_order(path: Path, start: int, shape: Shape, axes: int, dtype: np.dtype) -> Iterator[np.ndarray]:
    with open_bytes(path) as file:
        yield from contents.read_arrays(file, start, math.prod(shape[:-axes]), shape[-axes:], dtype)


def _in_f_order(path: Path, start: int, shape: Shape, axes: int, dtype: np.dtype) -> Iterator[np.ndarray]:
    """Each frame is spread over the whole file, so a block of them is gathered from one stretch after another."""
    leading = shape[:-axes] or (1,)
    count, pixels = math.prod(leading), math.prod(shape[-axes:])
    frames_at_once, pixels_at_once = (max(BLOCK_BYTES // (n * dtype.itemsize), 1) for n in (pixels, count))
    with path.open("rb") as file:
        mapping = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    stored = np.frombuffer(mapping, dtype, count * pixels, start).reshape(pixels, count)
    for first in range(0, count, frames_at_once):
        numbers = np.arange(first, min(first + frames_at_once, count))
        places = np.ravel_multi_index(np.unravel_index(numbers, leading), leading, order="F")
        block = np.empty((pixels, len(places)), dtype)
        for at in range(0, pixels, pixels_at_once):
            block[at : at + pixels_at_once] = stored[at : at + pixels_at_once, places]
            mapping.madvise(mmap.MADV_DONTNEED)
        for frame in block.T:
            yield frame.reshape(shape[-axes:], order="F").copy()


def _frames(path: Path, fortran: bool, start: int, shape: Shape, axes: int, dtype: np.dtype) -> Iterator[np.ndarray]:
    for frame in (_in_f_order if fortran else _in_c_order)(path, start, shape, axes, dtype):
        yield contents.grey(path, frame, by_numpy) if axes == 3 else frame


def scan(path: Path, wanted: Wanted) -> Contents:
    with open_bytes(path) as file, warnings.catch_warnings(action="ignore"):
        head = io.BytesIO(file.read(_HEADER_BYTES))
        read_header = npy.read_array_header_1_0 if npy.read_magic(head) == (1, 0) else npy.read_array_header_2_0
        shape, fortran, dtype = read_header(head)
        start = head.tell()
        axes = contents.frame_axes(shape, wanted)
        plane = shape[: len(shape) - axes + 2]
        contents.check_frames(path, plane, dtype)
        if (extra := file.seek(0, 2) - start - math.prod(shape) * dtype.itemsize) < 0:
            raise EOFError
        if extra:
            raise InputError(
                f"{path}: {extra:,} bytes follow its array of {list(shape)}.", "Save the frames as one array."
            )
        if fortran and file.tell() != path.stat().st_size:
            raise InputError(f"{path}: an array in Fortran order cannot be read through gzip.", "Unzip it first.")
    stack = Stack("the array", plane[-2:], math.prod(plane[:-2]))
    return Contents(
        path=path, stacks=[stack], read=functools.partial(_frames, path, fortran, start, shape, axes, dtype)
    )
