"""Frames in SER, the video format of planetary and solar cameras, with the times in its trailer."""

import functools
import math
import struct
from collections.abc import Iterator
from datetime import datetime, timedelta
from pathlib import Path
from typing import IO

import numpy as np

from wfs_server.errors import InputError
from wfs_server.files.contents import Contents, OwnStamps, Stack, Wanted, check_frames, grey, open_bytes, read_arrays

_HEADER = struct.Struct("<18x6i120x2q")
"""Colour, byte order, width, height, bits, frames; then the start in local time and in UTC."""
_MONO, _BAYER, _RGB = 0, range(8, 20), (100, 101)
_TICK_NS = 100
_UNIX_TICKS = 621_355_968_000_000_000
"""Times count ticks from the year 1."""
_PLAUSIBLE = range(_UNIX_TICKS, _UNIX_TICKS + 200 * 365 * 86400 * 10**7)
_TICK_MASK = (1 << 62) - 1
""".NET keeps the kind of time zone in the two top bits."""
_ZONE_TICKS = 15 * 60 * 10**7
"""Time zones differ by multiples of a quarter of an hour."""
_STAMP_BYTES = 8
_STAMPS_AT_ONCE = 4096
_CLEARLY_ROUGHER = 1.5
"""Swapped bytes make a picture ten times as rough or more. Pure noise is equally rough either way."""


def _byte_order(samples: list[np.ndarray], bits: int, field: int) -> tuple[str, list[str]]:
    """From the pixels: the format says that a `field` of 0 is big-endian, and most programs mean the opposite."""
    orders = {order: [sample.view(f"{order}u2") for sample in samples] for order in "<>"}
    peaks = {order: max(int(frame.max()) for frame in frames) for order, frames in orders.items()}
    if len(fitting := [order for order, peak in peaks.items() if peak < 1 << bits]) == 1:
        return fitting[0], []
    rough = {
        order: sum(float(np.abs(np.diff(frame.astype(np.float32), axis=1)).sum()) for frame in frames)
        for order, frames in orders.items()
    }
    # With one byte always 0, dim pixels one way round are as good a picture as bright ones the other.
    if min(peaks.values()) >= 256:
        if rough["<"] > _CLEARLY_ROUGHER * rough[">"]:
            return ">", []
        if rough[">"] > _CLEARLY_ROUGHER * rough["<"]:
            return "<", []
    order = ">" if field and peaks[">"] < 256 <= peaks["<"] else "<"
    name = "big" if order == ">" else "little"
    if not peaks["<"]:
        return order, []
    return order, [f"its pixels do not show their byte order, and are taken to be {name}-endian."]


def _ticks(file: IO[bytes], start: int, count: int) -> Iterator[int]:
    for done in range(0, count, _STAMPS_AT_ONCE):
        length = min(_STAMPS_AT_ONCE, count - done)
        (stamps,) = read_arrays(file, start + _STAMP_BYTES * done, 1, (length,), np.dtype("<i8"))
        yield from (stamps & _TICK_MASK).tolist()


def _stamps(path: Path, start: int, count: int, zone: int) -> Iterator[tuple[None, int]]:
    with open_bytes(path) as file:
        for ticks in _ticks(file, start, count):
            yield None, (ticks - zone - _UNIX_TICKS) * _TICK_NS


def _own_stamps(path: Path, file: IO[bytes], start: int, count: int, local: int, utc: int) -> OwnStamps | None:
    if not all(ticks in _PLAUSIBLE for ticks in _ticks(file, start, count)):
        return None
    first, zone, assumption = next(_ticks(file, start, 1)), 0, None
    if count > 1 and all(ticks == first for ticks in _ticks(file, start, count)):
        return None
    if local in _PLAUSIBLE and utc in _PLAUSIBLE and abs(first - local) < abs(first - utc):
        zone = round((local - utc) / _ZONE_TICKS) * _ZONE_TICKS
    if zone:
        assumption = "its stamps are taken to be in local time, as its header suggests, and are moved to UTC."
    return OwnStamps("the SER's own times", functools.partial(_stamps, path, start, count, zone), assumption)


def _frames(path: Path, count: int, shape: tuple[int, ...], dtype: np.dtype) -> Iterator[np.ndarray]:
    with open_bytes(path) as file:
        for pixels in read_arrays(file, _HEADER.size, count, shape, dtype):
            yield grey(path, pixels)


def _count_by_size(file: IO[bytes], frame_bytes: int) -> int:
    """The whole frames in a file whose recorder ended before it wrote their number."""
    body = int(file.seek(0, 2)) - _HEADER.size
    stamped, rest = divmod(body, frame_bytes + _STAMP_BYTES)
    if not rest and all(ticks in _PLAUSIBLE for ticks in _ticks(file, _HEADER.size + stamped * frame_bytes, stamped)):
        return stamped
    return body // frame_bytes


def scan(path: Path, wanted: Wanted) -> Contents:
    with open_bytes(path) as file:
        if len(header := file.read(_HEADER.size)) < _HEADER.size:
            raise EOFError
        colour, order_field, columns, rows, bits, count, local, utc = _HEADER.unpack(header)
        if not 1 <= bits <= 16 or colour not in (_MONO, *_BAYER, *_RGB):
            raise InputError(
                f"{path}: it is no sound SER file: it states {bits} bits and colour {colour}.", "Copy it again."
            )
        check_frames(path, (count or 1, rows, columns))
        shape = (rows, columns, 3 if colour in _RGB else 1)
        dtype = np.dtype("u1" if bits <= 8 else "<u2")
        size = math.prod(shape) * dtype.itemsize
        notes: list[str] = []
        uncounted = count == 0
        if uncounted:
            count = _count_by_size(file, size)
            check_frames(path, (count, rows, columns))
            notes.append(f"its header states no frames, so the {count:,} that its size shows are read.")
        end = _HEADER.size + count * size
        if (extra := file.seek(0, 2) - end) < 0:
            raise EOFError
        if extra >= size and not 0 <= extra - _STAMP_BYTES * count < size:
            raise InputError(
                f"{path}: it is {extra:,} bytes longer than the {count:,} frames of {[rows, columns]} at {bits} bits "
                "that its header states.",
                "Repair the header, or record it again.",
            )
        if bits > 8:
            samples: list[np.ndarray] = []
            for index in sorted({0, count // 2, count - 1}):
                samples += read_arrays(file, _HEADER.size + index * size, 1, shape, dtype)
            order, doubts = _byte_order(samples, bits, order_field)
            notes += doubts
            dtype = np.dtype(f"{order}u2")
        local, utc = local & _TICK_MASK, utc & _TICK_MASK
        stamps = _own_stamps(path, file, end, count, local, utc) if extra >= _STAMP_BYTES * count else None
    if extra and not stamps and uncounted:
        notes.append(f"left out its last {extra:,} bytes, which are not a whole frame.")
    elif extra and not stamps:
        notes.append("left out its time stamps, which are incomplete or are not times.")
    if colour in _BAYER:
        notes.append("it is marked as from a colour camera. Its mosaic is read as grey pixels.")
    cards = {}
    if ticks := next((ticks for ticks in (utc, local) if ticks in _PLAUSIBLE), None):
        start = datetime.min + timedelta(microseconds=ticks // 10)
        cards = {"DATE-OBS": start.isoformat(), "TIMESYS": "UTC" if ticks == utc else "LOCAL"}
    stack = Stack("the video", (rows, columns), count, cards, stamps)
    return Contents(path=path, stacks=[stack], read=functools.partial(_frames, path, count, shape, dtype), notes=notes)
