"""The layout of a milk stream's file: ImageStreamIO's struct versions 2.00 and 2.01, on 64-bit Linux."""

import ctypes
import math
import os

import numpy as np

STRUCT_VERSIONS = ("2.00", "2.01")
"""They have one layout. The library opens only streams of its own version."""
TYPES = dict(enumerate(["u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8", "f4", "f8"], start=1)) | {13: "f2"}
_SEMAPHORES, _TRACES = 10, 10
_KEYWORD_BYTES, _TRACE_BYTES, _HISTORY_BYTES = 128, 64, 48
SEMAPHORE_BYTES = 32
_MATH_DATA, _KIND_MASK, _TEMPORAL_RING = 0x2, 0xF000F, 0x20001
IN_HOST_MEMORY = -1


class Timespec(ctypes.Structure):
    _fields_ = (("seconds", ctypes.c_int64), ("nanoseconds", ctypes.c_int64))


class Header(ctypes.Structure):
    _fields_ = (
        ("version", ctypes.c_char * 32),
        ("name", ctypes.c_char * 80),
        ("axes", ctypes.c_uint8),
        ("size", ctypes.c_uint32 * 3),
        ("elements", ctypes.c_uint64),
        ("type", ctypes.c_uint8),
        ("kind", ctypes.c_uint64),
        *((name, Timespec) for name in ("created", "accessed", "acquired", "written")),
        ("creator", ctypes.c_int32),
        ("owner", ctypes.c_int32),
        ("shared", ctypes.c_uint8),
        ("inode", ctypes.c_uint64),
        ("location", ctypes.c_int8),
        ("status", ctypes.c_uint8),
        ("flag", ctypes.c_uint64),
        ("log_flag", ctypes.c_uint8),
        ("semaphores", ctypes.c_uint16),
        ("traces", ctypes.c_uint16),
        *((name, ctypes.c_uint64) for name in ("cnt0", "cnt1", "cnt2")),
        ("write", ctypes.c_uint8),
        ("keywords", ctypes.c_uint16),
        ("history", ctypes.c_uint32),
        ("history_index", ctypes.c_uint32),
        ("history_cycle", ctypes.c_uint64),
        ("data_bytes", ctypes.c_uint64),
        ("gpu_handle", ctypes.c_char * 64),
    )


DESCRIPTOR = slice(Header.axes.offset, Header.accessed.offset)
"""The part of the header that is set when a stream is made, and that no frame changes. `MilkDescriptor` in C++."""


def part_starts(header: Header) -> dict[str, int]:
    """Where each part of the file starts. Every part is padded to 8 bytes."""
    count = header.semaphores
    slices = header.size[2] * (header.kind & _KIND_MASK == _TEMPORAL_RING)
    sizes = {
        "header": ctypes.sizeof(Header),
        "data": header.data_bytes,
        "keywords": _KEYWORD_BYTES * header.keywords,
        "semaphores": SEMAPHORE_BYTES * (count + 1),  # the last is the logger's
        **dict.fromkeys(("readers", "writers", "controls", "states"), 4 * count),
        "traces": _TRACE_BYTES * header.traces,
        "slice times": (16 + 16 + 8) * slices,
        "history": (_HISTORY_BYTES + header.data_bytes) * header.history,
        "end": 0,
    }
    starts = np.cumsum([0, *(-(-size // 8) * 8 for size in sizes.values())], dtype=object)
    return dict(zip(sizes, starts, strict=False))


def new_header(name: str, shape: tuple[int, int], dtype: np.dtype, version: str) -> Header:
    """Return the header of one image that this process is about to make."""
    code = next(code for code, known in TYPES.items() if dtype == known)
    header = Header(version=version.encode(), name=name.encode(), axes=2, type=code, kind=_MATH_DATA)
    header.size[:2] = shape[::-1]
    header.elements = math.prod(shape)
    header.data_bytes = header.elements * dtype.itemsize
    header.shared, header.location = 1, IN_HOST_MEMORY
    header.semaphores, header.traces = _SEMAPHORES, _TRACES
    header.creator = os.getpid()
    return header
