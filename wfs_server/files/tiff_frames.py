"""Frames in TIFF: a page each, or an ImageJ or OME hyperstack."""

import collections
import contextlib
import functools
import itertools
import logging
import math
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple, cast

import numpy as np
import tifffile

from wfs_server.errors import InputError
from wfs_server.files.contents import Contents, Stack, Wanted, check_frames, grey, open_bytes, read_arrays
from wfs_server.files.conversions import by_imagemagick

# What tifffile logs of a damaged file is said here in one refusal.
logging.getLogger("tifffile").setLevel(logging.CRITICAL)

_DATE = re.compile(r"(\d{4})[-:/]?(\d\d)[-:/]?(\d\d)[ T](\d\d:\d\d:\d\d)(\.\d+)?")
"""TIFF writes a date as 2024:05:01 09:00:00. Some programs change the marks, or add a fraction."""


class _Kind(NamedTuple):
    """What the pages of one stack have in common."""

    shaped: tuple[int, ...]
    """Separate samples, depth, rows, columns and interleaved samples."""
    dtype: Any
    reduced: bool


class _Layout(NamedTuple):
    kind: _Kind
    samples_are_frames: bool
    run: tuple[int, int] | None
    """The start and the number of images, where they lie end to end behind a single page."""


class _Channels(NamedTuple):
    total: int = 1
    stride: int = 1
    """Images from one channel to the next."""
    chosen: int = 0


@contextlib.contextmanager
def _open(path: Path) -> Iterator[tifffile.TiffFile]:
    with open_bytes(path) as file, tifffile.TiffFile(file, _multifile=False) as tiff:
        yield tiff


def _pages(tiff: tifffile.TiffFile) -> Iterator[Any]:
    """One at a time, as a series would hold them all."""
    tiff.pages.cache = False
    return (tiff.pages[index].aspage() for index in range(len(tiff.pages)))


def _kind(page: Any) -> _Kind:
    return _Kind(page.shaped, page.dtype, bool(page.is_reduced or page.is_mask))


def _count_pages(tiff: tifffile.TiffFile) -> collections.Counter[_Kind]:
    kinds: collections.Counter[_Kind] = collections.Counter()
    handle = tiff.filehandle
    for page in _pages(tiff):
        if any(at + size > handle.size for at, size in zip(page.dataoffsets, page.databytecounts, strict=True)):
            raise EOFError
        # tifffile would fill a missing strip with zeros.
        if page.dtype is None or not any(page.databytecounts) or len(page.dataoffsets) < math.prod(page.chunked):
            raise ValueError
        if page.compression == tifffile.COMPRESSION.NONE and page.size * page.bitspersample > 8 * handle.size:
            raise EOFError
        kinds[_kind(page)] += 1
    if not kinds:
        raise EOFError
    # tifffile ends the stack without an error where the link to the next page leads nowhere.
    handle.seek(tiff.pages.next_page_offset or 0)
    if handle.read(tiff.tiff.offsetsize) != bytes(tiff.tiff.offsetsize):
        raise EOFError
    return kinds


def _run(tiff: tifffile.TiffFile) -> tuple[int, int] | None:
    """ImageJ above 4 GB, and MetaMorph, describe only the first image."""
    first = tiff.pages.first
    if len(tiff.pages) > 1:
        return None
    count = int((tiff.imagej_metadata or {}).get("images", 0)) or tiff.series[0].size // first.size
    if count <= 1:
        return None
    if not first.is_final or first.dataoffsets[0] + count * first.nbytes > tiff.filehandle.size:
        end = first.dataoffsets[-1] + first.databytecounts[-1]
        if tiff.is_imagej and (end == tiff.filehandle.size or end <= first.offset):
            # No second image was begun, so this is one frame of a split run.
            return None
        raise EOFError
    return first.dataoffsets[0], count


def _axes(path: Path, tiff: tifffile.TiffFile) -> dict[str, int]:
    """The sizes of a hyperstack's C, Z and T, from the one that changes fastest."""
    if tiff.is_ome:
        text = tiff.pages.first.description
        if len(re.findall(r"<(?:\w+:)?Pixels\s", text)) > 1 and re.search(r'SizeC="(?!1")', text):
            raise InputError(f"{path}: it holds several images with channels.", "Save one channel as a plain stack.")
        order = re.search(r'DimensionOrder="XY(\w+)"', text)
        sizes = dict(re.findall(r'Size([CZT])="(\d+)"', text))
        axes = {axis: int(sizes.get(axis, 1)) for axis in (order[1] if order else "CZT")}
        return axes | {"C": max(axes["C"] // tiff.pages.first.samplesperpixel, 1)}
    imagej = tiff.imagej_metadata or {}
    return {axis: int(imagej.get(key, 1)) for axis, key in zip("CZT", ("channels", "slices", "frames"), strict=True)}


def _channels(path: Path, axes: dict[str, int], images: int, wanted: Wanted, notes: list[str]) -> _Channels:
    total = axes["C"]
    choices = [str(number + 1) for number in range(min(axes["C"], images))]
    if axes["Z"] > 1 and axes["T"] > 1:
        notes.append(f"its {axes['Z']} slices at each of {axes['T']} times are all read as frames.")
    if total <= 1:
        return _Channels()
    if total == images and wanted.hdu not in choices:
        # tifffile gives this label to a stack whose axes were not named.
        notes.append(f"its {total} channels are read as frames. " + wanted.remedy("{} chooses one by its number."))
        return _Channels()
    if wanted.hdu not in choices:
        remedy = wanted.remedy(f"Choose one with {{}}, from 1 to {total}.")
        raise InputError(f"{path}: the hyperstack has {total} channels.", remedy)
    stride = math.prod(axes[axis] for axis in itertools.takewhile(lambda axis: axis != "C", axes))
    if images % (total * stride):
        raise EOFError
    return _Channels(total, stride, choices.index(wanted.hdu))


def _colour_remedy(tiff: tifffile.TiffFile) -> Callable[[Path], str] | None:
    return by_imagemagick if len(tiff.pages) > 1 else None


def _has_palette(tiff: tifffile.TiffFile, page: Any) -> bool:
    """ImageJ's palette is only how it shows the values. Another may list its greys in any order."""
    return bool(page.photometric == tifffile.PHOTOMETRIC.PALETTE and not tiff.is_imagej)


def _is_blank(palette: np.ndarray | None) -> bool:
    """Whether a palette is missing, or shows every index alike, as one that was never filled in does."""
    return palette is None or bool((palette == palette[:, :1]).all())


def _date_cards(page: Any) -> dict[str, Any]:
    """The page's date as FITS cards. Exif's time of exposure comes before the time at which the file was made."""
    exif = page.tags.valueof("ExifTag")
    exif = exif if isinstance(exif, dict) else {}
    for text, digits, zone in (
        (exif.get("DateTimeOriginal"), exif.get("SubsecTimeOriginal"), exif.get("OffsetTimeOriginal")),
        (page.tags.valueof("DateTime"), exif.get("SubsecTime"), exif.get("OffsetTime")),
    ):
        if found := _DATE.match(str(text).strip()):
            year, month, day, clock, fraction = found.groups("")
            if not fraction and str(digits).strip().isdecimal():
                fraction = f".{str(digits).strip()}"
            return {"DATE-OBS": f"{year}-{month}-{day}T{clock}{fraction}{zone or ''}", "TIMESYS": "LOCAL"}
    return {}


def _images(path: Path, tiff: tifffile.TiffFile, layout: _Layout) -> Iterator[np.ndarray]:
    if layout.run:
        start, count = layout.run
        dtype = layout.kind.dtype.newbyteorder(tiff.byteorder)
        yield from read_arrays(cast(IO[bytes], tiff.filehandle), start, count, layout.kind.shaped, dtype)
        return
    for page in _pages(tiff):
        if _kind(page) == layout.kind:
            pixels = page.asarray(squeeze=False, maxworkers=1)
            if _has_palette(tiff, page) and not _is_blank(page.colormap):
                palette = page.colormap >> 8 if page.colormap.max() > 255 else page.colormap
                pixels = grey(path, palette.T[pixels], _colour_remedy(tiff))
            yield pixels


def _frames(path: Path, layout: _Layout, channels: _Channels) -> Iterator[np.ndarray]:
    with _open(path) as tiff:
        # Counting the pages moves the file's position, so it comes before the reading.
        remedy = _colour_remedy(tiff)
        for index, image in enumerate(_images(path, tiff, layout)):
            if index // channels.stride % channels.total == channels.chosen:
                samples_last = image if layout.samples_are_frames or len(image) == 1 else image.swapaxes(0, -1)
                yield from grey(path, samples_last, remedy).reshape(-1, *layout.kind.shaped[2:4])


def scan(path: Path, wanted: Wanted) -> Contents:
    notes: list[str] = []
    with _open(path) as tiff:
        kinds = _count_pages(tiff)
        kind = max(kinds, key=lambda k: (not k.reduced, k.shaped[2:4] == wanted.shape, math.prod(k.shaped[2:4])))
        separate, depth, rows, columns, interleaved = kind.shaped
        check_frames(path, (rows, columns), kind.dtype)
        check_frames(path, (separate * depth * rows, columns * interleaved))
        if others := kinds.total() - kinds[kind]:
            notes.append(f"left out {others:,} of its pages, which are thumbnails or of another shape or type.")
        # tifffile stores an array of three or four frames as the planes of one colour picture.
        layout = _Layout(kind, separate > 1 and tiff.is_shaped, _run(tiff))
        if layout.samples_are_frames:
            notes.append(f"the {separate} colour planes of each page are read as frames.")
        if tiff.pages.first.photometric == tifffile.PHOTOMETRIC.MINISWHITE and kind.dtype != bool:
            notes.append("it is marked to show 0 as white. Its values are read as they are stored.")
        images = layout.run[1] if layout.run else kinds[kind]
        imagej = tiff.imagej_metadata or {}
        if not tiff.is_ome and images < int(imagej.get("images", 0)):
            # The chain of pages ends as it should, so the file is whole.
            notes.append(
                f"its ImageJ text counts {int(imagej['images']):,} images, which is more than it holds. "
                "It is read as one part of a split run."
            )
        if _has_palette(tiff, tiff.pages.first) and _is_blank(tiff.pages.first.colormap):
            notes.append("its palette is blank, so its indices are read as the pixels.")
        cards = _date_cards(next(page for page in _pages(tiff) if _kind(page) == kind))
        channels = _channels(path, _axes(path, tiff), images, wanted, notes)
    if "finterval" in imagej:
        cards |= {"CADENCE": imagej["finterval"], "CADUNIT": imagej.get("tunit", "s")}
    length = images // channels.total * depth * (separate if layout.samples_are_frames else 1)
    stack = Stack("the stack", (rows, columns), length, cards)
    return Contents(path=path, stacks=[stack], read=functools.partial(_frames, path, layout, channels), notes=notes)
