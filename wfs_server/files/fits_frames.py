"""Frames in FITS: cubes or image extensions, plain, gzipped or tile-compressed."""

import contextlib
import functools
import math
import mmap
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
from astropy.io import fits

from wfs_server.config.matrix import is_unordered
from wfs_server.errors import InputError
from wfs_server.files.contents import Contents, OwnStamps, Stack, Wanted, check_frames, open_bytes, read_arrays
from wfs_server.files.dates import DATE_KEYS, time_cards
from wfs_server.files.planes import Plane, choose

_PIXEL_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
_BLOCK = 2880
_MAX_AXES = 999
"""The standard's limit."""
_BURST_TABLE = "WFS_FRAMES"


class _Encoding(NamedTuple):
    """BITPIX, BSCALE, BZERO and BLANK."""

    bits: int
    scale: float
    zero: float
    blank: int | None


class _Image(NamedTuple):
    number: int
    shape: tuple[int, ...]
    start: int | None
    """Where the pixels begin in the file, or None if they are tile-compressed."""
    encoding: _Encoding
    """As the cards state it, until `_as_numbers` has checked it."""
    time_cards: dict[str, Any]
    is_little_endian: bool
    """DARC and DASP write their own byte order, against the standard, and say so with UNORDERD."""


def _cards(header: fits.Header) -> dict[str, Any]:
    """A card that breaks the standard gives its text."""
    cards: dict[str, Any] = {}
    for card in header.cards:
        try:
            value, comment = card.value, card.comment
        except (fits.VerifyError, ValueError):
            value, _, comment = card._image.partition("=")[2].partition(" /")
            value = value.strip(" '\"")
        if card.keyword == "CADENCE" and (unit := re.match(r"\s*\[(\w+)]", comment)):
            cards["CADUNIT"] = unit[1]
        if not isinstance(value, fits.Undefined):
            cards.setdefault(card.keyword, value)
    return cards


def _plane(number: int, cards: dict[str, Any], shape: tuple[int, ...]) -> Plane:
    name = str(cards.get("EXTNAME", "")).strip()
    keys = str(number), name.upper(), f"{name.upper()},{cards.get('EXTVER', 1)}", *(["PRIMARY"] if number == 0 else [])
    role = str(cards.get("HDUCLAS2", "")).upper()
    return Plane(
        f"HDU {number} ({name})" if name else f"HDU {number}",
        role if role in ("ERROR", "QUALITY") else name,
        shape,
        "float" if cards.get("ZBITPIX", cards["BITPIX"]) < 0 else "integer",
        keys,
    )


def _hdus(path: Path) -> Iterator[tuple[int, dict[str, Any], int]]:
    """Each HDU's number, cards and start of data. Only the cards that give its size have to be sound."""
    with open_bytes(path) as file:
        number = 0
        while (first := file.read(_BLOCK)) and (number == 0 or b"XTENSION".startswith(first[:8])):
            blocks = [first]
            while not any(blocks[-1][at : at + 8].rstrip(b" \0") == b"END" for at in range(0, _BLOCK, 80)):
                if len(blocks[-1]) < _BLOCK:
                    raise EOFError
                if b"\0" * 80 in blocks[-1]:
                    raise ValueError
                blocks.append(file.read(_BLOCK))
            if len(blocks[-1]) < _BLOCK:
                raise EOFError
            with warnings.catch_warnings(action="ignore"):
                cards = _cards(fits.Header.fromstring(re.sub(rb"[^ -~]", b" ", b"".join(blocks)).decode()))
            axes, start = _shape(cards), file.tell()
            values = math.prod(axes[:-1] if cards.get("GROUPS") is True else axes) if axes else 0
            size = abs(cards["BITPIX"]) // 8 * int(cards.get("GCOUNT", 1)) * (int(cards.get("PCOUNT", 0)) + values)
            if size < 0 or cards["BITPIX"] not in _PIXEL_TYPES:
                raise ValueError
            if size:
                file.seek(start + size - 1)
                if not file.read(1):
                    raise EOFError
            yield number, cards, start
            file.read(-size % _BLOCK)
            number += 1


def _shape(cards: dict[str, Any], prefix: str = "") -> tuple[int, ...]:
    count = min(cards[f"{prefix}NAXIS"], _MAX_AXES)
    shape = tuple(cards[f"{prefix}NAXIS{axis}"] for axis in range(count, 0, -1))
    if not all(isinstance(side, int) and side >= 0 for side in shape):
        raise ValueError
    return shape


def _as_numbers(path: Path, stated: _Encoding) -> _Encoding:
    blank = str(stated.blank)
    is_whole = re.fullmatch(r"\s*[-+]?\d+\s*", blank)
    try:
        return _Encoding(stated.bits, float(stated.scale), float(stated.zero), int(blank) if is_whole else None)
    except ValueError:
        problem = f"{path}: BSCALE = {stated.scale} and BZERO = {stated.zero} must be numbers."
        raise InputError(problem, "Correct the header.") from None


def _physical(stored: np.ndarray, encoding: _Encoding) -> np.ndarray:
    bits, scale, zero, blank = encoding
    missing = stored == blank if blank is not None and bits > 0 else None
    whole = missing is None or not missing.any()
    if whole and (bits, scale, zero) == (16, 1, 32768):
        # One pass turns the bytes and moves the zero.
        return np.asarray(stored.view(np.dtype("u2").newbyteorder(stored.dtype.byteorder)) ^ 0x8000)
    if whole and (scale, zero) == (1, 0):
        return stored
    values = stored.astype(float) * scale + zero
    return values if missing is None else np.where(missing, np.nan, values)


def _plain_frames(file: IO[bytes], start: int, image: _Image) -> Iterator[np.ndarray]:
    # Not through astropy's sections: they seek back after each read, which in a gzipped file starts it over.
    dtype = np.dtype(_PIXEL_TYPES[image.encoding.bits]).newbyteorder("<" if image.is_little_endian else ">")
    for stored in read_arrays(file, start, math.prod(image.shape[:-2]), image.shape[-2:], dtype):
        yield _physical(stored, image.encoding)


def _tiled_frames(hdus: fits.HDUList, image: _Image) -> Iterator[np.ndarray]:
    for place in np.ndindex(image.shape[:-2]):
        with warnings.catch_warnings(action="ignore"):
            frame = hdus[image.number].section[(*place, slice(None), slice(None))]
        yield frame
        # Pages that have been read would otherwise count as this process's memory until the file is closed.
        if isinstance(mapping := getattr(hdus._file, "_mmap", None), mmap.mmap):
            mapping.madvise(mmap.MADV_DONTNEED)


def _frames(path: Path, images: list[_Image]) -> Iterator[np.ndarray]:
    with open_bytes(path) as file, contextlib.ExitStack() as stack:
        if any(image.start is None for image in images):
            with warnings.catch_warnings(action="ignore"):
                hdus = stack.enter_context(fits.open(path))
        for image in images:
            yield from _tiled_frames(hdus, image) if image.start is None else _plain_frames(file, image.start, image)


def _burst_stamps(path: Path) -> Iterator[tuple[int, int]]:
    with warnings.catch_warnings(action="ignore"), open_bytes(path) as file:
        table = fits.getdata(file, _BURST_TABLE, memmap=False)
    return zip(map(int, table["FRAME"]), map(int, table["T_CAMERA_NS"]), strict=True)


def scan(path: Path, wanted: Wanted) -> Contents:
    images: dict[Plane, _Image] = {}
    headers: dict[tuple[Any, ...], dict[str, Any]] = {}
    primary: dict[str, Any] = {}
    burst_length = None
    for number, cards, start in _hdus(path):
        primary = primary or cards
        tiled = cards.get("ZIMAGE") is True
        shape = _shape(cards, "Z" if tiled else "")
        if cards.get("EXTNAME") == _BURST_TABLE and "WFSRAW" in primary:
            burst_length = shape[0]
        if (tiled or cards.get("XTENSION", "IMAGE") in ("IMAGE", "IUEIMAGE")) and len(shape) >= 2 and all(shape):
            own, inherited = time_cards(cards), time_cards(primary)
            if own.keys() & DATE_KEYS:
                inherited = {key: value for key, value in inherited.items() if key not in DATE_KEYS}
            encoding = _Encoding(cards["BITPIX"], cards.get("BSCALE", 1), cards.get("BZERO", 0), cards.get("BLANK"))
            plane = _plane(number, cards, shape)
            plain_start = None if tiled else start
            images[plane] = _Image(number, shape, plain_start, encoding, inherited | own, is_unordered(cards))
            headers.setdefault((re.sub(r"\d", "", plane.name), shape), cards)
    planes, notes = choose(path, list(images), wanted, ordered=True)
    chosen, stacks = [], []
    for plane in planes[:1] if wanted.first_only else planes:
        image, length = images[plane], math.prod(plane.shape[:-2])
        check_frames(path, image.shape)
        stamps = None
        if image.number == 0 and burst_length == length:
            stamps = OwnStamps("the burst's own times", functools.partial(_burst_stamps, path))
        elif image.number == 0 and burst_length is not None:
            notes.append(f"left out the table {_BURST_TABLE}, which has {burst_length} rows for {length} frames.")
        chosen.append(image._replace(encoding=_as_numbers(path, image.encoding)))
        stacks.append(Stack(plane.label, image.shape[-2:], length, image.time_cards, stamps))
    header = primary | headers[re.sub(r"\d", "", planes[0].name), planes[0].shape]
    return Contents(path=path, stacks=stacks, read=functools.partial(_frames, path, chosen), header=header, notes=notes)
