"""Frames from FITS files, one at a time: cubes, image extensions or a file each, plain, gzipped or tile-compressed."""

import contextlib
import glob
import gzip
import math
import mmap
import re
import warnings
import zlib
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from astropy.io import fits

from wfs_server.errors import InputError

_PIXEL_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
_SUFFIXES = re.compile(r"\.(fits?|fts)(\.gz|\.fz)?$|\.fz$", re.IGNORECASE)
_CUT_SHORT = "the file is truncated: it ends inside a header or an image. Copy or record it again."


class _Image(NamedTuple):
    path: Path
    index: int  # type: ignore[assignment]
    shape: tuple[int, ...]
    start: int | None
    """Where the pixels begin in the file, or None if they are tile-compressed."""
    encoding: tuple[int, float, float, int | None]
    """BITPIX, BSCALE, BZERO and BLANK."""
    date: float | None
    """Unix seconds."""


def expand(names: Sequence[Path | str]) -> list[Path]:
    """Files in the order given. A folder or a pattern gives its files in natural order, so 2 comes before 10."""
    paths: list[Path] = []
    for name in map(Path, names):
        if name.is_dir():
            found = [path for path in name.iterdir() if _SUFFIXES.search(path.name) and not path.name.startswith(".")]
        else:
            found = [name] if name.exists() else [Path(match) for match in glob.glob(str(name))]  # noqa: PTH207
        if not found:
            raise InputError(f"{name}: {'the folder holds no FITS files' if name.is_dir() else 'no such file'}.")
        paths += sorted(found, key=lambda p: [int(s) if s.isdecimal() else s for s in re.split(r"(\d+)", str(p))])
    return paths


def _open_bytes(path: Path) -> Any:
    with path.open("rb") as file:
        zipped = file.read(2) == b"\x1f\x8b"
    return gzip.open(path) if zipped else path.open("rb")


@contextlib.contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except EOFError:
        raise InputError(f"{path}: {_CUT_SHORT}") from None
    except (OSError, ValueError, TypeError, KeyError, zlib.error, fits.VerifyError) as error:
        raise InputError(f"{path}: cannot read it: {getattr(error, 'strerror', None) or 'it is damaged'}.") from None


def _date(header: fits.Header) -> float | None:
    try:
        date = datetime.fromisoformat(str(header.get("DATE-BEG") or header.get("DATE-OBS")))
        return (date if date.tzinfo else date.replace(tzinfo=UTC)).timestamp()
    except ValueError:
        return None


def _scan(path: Path) -> tuple[list[_Image], dict[str, Any]]:
    """The file's images, and the header cards of the first."""
    images: list[_Image] = []
    cards: dict[str, Any] = {}
    with _reading(path), _open_bytes(path) as file:
        if not file.read(9).startswith(b"SIMPLE  ="):
            raise InputError(f"{path}: it is not a FITS file.")
        length = file.seek(0, 2)
        file.seek(0)
        if length < 2880:
            raise EOFError
        with (
            warnings.catch_warnings(action="ignore"),
            fits.open(file, disable_image_compression=True, memmap=False) as hdus,
        ):
            for index, hdu in enumerate(hdus):
                header, place = hdu.header, hdu.fileinfo()
                packed = "Z" if header.get("ZIMAGE") else ""
                shape = tuple(header[f"{packed}NAXIS{axis}"] for axis in range(header[f"{packed}NAXIS"], 0, -1))
                if place["datLoc"] + hdu.size > length:
                    raise EOFError
                if (packed or hdu.is_image) and len(shape) >= 2 and all(shape):
                    encoding = header["BITPIX"], header.get("BSCALE", 1), header.get("BZERO", 0), header.get("BLANK")
                    date = _date(header) or _date(hdus[0].header)
                    images.append(_Image(path, index, shape, None if packed else place["datLoc"], encoding, date))
                    cards = cards or dict(hdus[0].header) | dict(header)
            end = place["datLoc"] + place["datSpan"]
        with _open_bytes(path) as rest:
            if end < length and rest.seek(end) and b"XTENSION".startswith(rest.read(8)):
                raise EOFError
    if not images:
        raise InputError(f"{path}: the file holds no image. Give a FITS file with an image or a cube.")
    return images, cards


def _physical(stored: np.ndarray, encoding: tuple[int, float, float, int | None]) -> np.ndarray:
    bits, scale, zero, blank = encoding
    missing = stored == blank if blank is not None and bits > 0 else np.False_
    if not missing.any() and (bits, scale, zero) == (16, 1, 32768):
        return np.asarray(stored.view(">u2") ^ np.uint16(0x8000))
    if not missing.any() and (scale, zero) == (1, 0):
        return stored
    return np.where(missing, np.nan, stored.astype(float) * scale + zero)


def _plain_frames(file: Any, image: _Image) -> Iterator[np.ndarray]:
    # Not through astropy's sections: they seek back after each read, which in a gzipped file starts it over.
    dtype, shape = np.dtype(_PIXEL_TYPES[image.encoding[0]]), image.shape[-2:]
    file.seek(image.start)
    for _ in range(math.prod(image.shape[:-2])):
        yield _physical(
            np.frombuffer(file.read(math.prod(shape) * dtype.itemsize), dtype).reshape(shape), image.encoding
        )


def _tiled_frames(hdus: fits.HDUList, image: _Image) -> Iterator[np.ndarray]:
    for place in np.ndindex(image.shape[:-2]):
        try:
            frame = hdus[image.index].section[(*place, slice(None), slice(None))]
        except Exception as error:  # each codec has its own
            raise ValueError from error
        yield frame
        # Pages that have been read would otherwise count as this process's memory until the file is closed.
        if isinstance(mapping := getattr(hdus._file, "_mmap", None), mmap.mmap):
            mapping.madvise(mmap.MADV_DONTNEED)


class FitsFrames:
    """Checks every file when made, and then reads them as often as it is iterated. A blank pixel becomes NaN."""

    def __init__(
        self, names: Sequence[Path | str], shape: tuple[int, int] | None = None, first_only: bool = False
    ) -> None:
        self._files: list[list[_Image]] = []
        self.header: dict[str, Any] = {}
        """The cards of the first image, and of the primary header before it."""
        for path in expand(names):
            images, cards = _scan(path)
            images = images[:1] if first_only else images
            self.header = self.header or cards
            wanted = f"camera.shape = {list(shape)}" if shape else "the first image's"
            shape = shape or (images[0].shape[-2], images[0].shape[-1])
            if odd := next((image for image in images if image.shape[-2:] != shape), None):
                raise InputError(
                    f"{path}: HDU {odd.index} has the shape {list(odd.shape[-2:])}, which is not {wanted}. "
                    "Use the config of the camera that took them."
                )
            self._files.append(images)

    @property
    def paths(self) -> list[Path]:
        return [images[0].path for images in self._files]

    def times(self, rate: float) -> tuple[Iterator[float], str]:
        """Each frame's Unix time, and where the times come from. `rate` stands in for a missing CADENCE card."""
        images, cadence = [image for images in self._files for image in images], self.header.get("CADENCE")
        stated = isinstance(cadence, int | float) and cadence > 0
        step = float(cadence or 0) if stated else 1 / rate

        def each() -> Iterator[float]:
            start, index = -math.inf, 0
            for image in images:
                if start == -math.inf or (image.date or start) > start + (index - 1) * step:
                    start, index = image.date or 0.0, 0
                for _ in range(math.prod(image.shape[:-2])):
                    yield start + index * step
                    index += 1

        return each(), f"{'DATE-OBS' if images[0].date else 'no date'}, {'CADENCE' if stated else 'camera.frame_rate'}"

    def __len__(self) -> int:
        return sum(math.prod(image.shape[:-2]) for images in self._files for image in images)

    def __iter__(self) -> Iterator[np.ndarray]:
        for images in self._files:
            with _reading(images[0].path), _open_bytes(images[0].path) as file, contextlib.ExitStack() as stack:
                if any(image.start is None for image in images):
                    hdus = stack.enter_context(fits.open(images[0].path))
                for image in images:
                    yield from _tiled_frames(hdus, image) if image.start is None else _plain_frames(file, image)

    def mean(self) -> np.ndarray:
        return np.asarray(sum(frame.astype(float) for frame in self)) / len(self)
