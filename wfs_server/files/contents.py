"""What a reader finds in one file of frames, and the refusals that all readers share."""

import contextlib
import gzip
import math
import re
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any, NamedTuple, cast

import numpy as np

from wfs_server.errors import InputError
from wfs_server.files.conversions import by_ffmpeg

MAX_PIXELS = 1 << 27
"""In one frame. It is beyond any sensor's camera, and bounds what a damaged header can have allocated."""
BLOCK_BYTES = 1 << 24
"""Read at once where a file does not store its frames one after another."""
_COPY_AGAIN = "Copy or record it again."
Shape = tuple[int, ...]


class OwnStamps(NamedTuple):
    """A time for each frame, which the file itself holds."""

    source: str
    read: Callable[[], Iterator[tuple[int | None, int]]]
    """Each frame's number, if it has one, and Unix UTC ns."""
    assumption: str | None = None


class Stack(NamedTuple):
    """Frames of one shape that follow each other in time."""

    label: str
    shape: tuple[int, ...]
    length: int
    cards: Mapping[str, Any] = {}
    """Those that tell the time, under their FITS names."""
    stamps: OwnStamps | None = None


class Wanted(NamedTuple):
    shape: tuple[int, ...] | None
    hdu: str | None
    first_only: bool
    option: str | None
    """The flag or key by which the user gives `hdu`, if this input has one."""

    def remedy(self, sentence: str) -> str:
        """`sentence` with the option in its braces, or else what to do without one."""
        return sentence.format(self.option) if self.option else "To use one part alone, save it as a file of its own."


@dataclass(frozen=True, kw_only=True)
class Contents:
    path: Path
    stacks: list[Stack]
    read: Callable[[], Iterator[np.ndarray]]
    """The frames of all the stacks. No file stays open between readings."""
    header: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    arrays: frozenset[Hashable] = frozenset()
    """Identifies the arrays that are its frames, in a container whose files can link to each other."""
    borrowed: frozenset[Hashable] = frozenset()
    """Identifies the arrays in other files that its frames come from."""


def open_bytes(path: Path) -> IO[bytes]:
    with path.open("rb") as file:
        zipped = file.read(2) == b"\x1f\x8b"
    return cast(IO[bytes], gzip.open(path)) if zipped else path.open("rb")


@contextlib.contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turns whatever a damaged file provokes into one refusal."""
    try:
        yield
    except InputError:
        raise
    except EOFError:
        raise InputError(f"{path}: the file is truncated: it ends inside a header or an image.", _COPY_AGAIN) from None
    except Exception as error:  # each library and each codec has its own
        if reason := getattr(error, "strerror", None):
            raise InputError(f"{path}: cannot read it: {reason}.") from error
        raise InputError(f"{path}: cannot read it: it is damaged.", _COPY_AGAIN) from error


def check_frames(path: Path, shape: tuple[int, ...], dtype: np.dtype | None = None) -> None:
    """`shape` ends in the rows and columns of a frame."""
    if len(shape) < 2 or min(shape) < 1:
        raise InputError(
            f"{path}: it holds no image: its shape is {list(shape)}.", "Give a frame or a stack of frames."
        )
    if shape[-2] * shape[-1] > MAX_PIXELS:
        raise InputError(
            f"{path}: it states frames of {list(shape[-2:])}, which is over {MAX_PIXELS:,} pixels.",
            "Crop them, or copy the file again if it is damaged.",
        )
    if dtype is not None and dtype.kind not in "buif":
        raise InputError(f"{path}: it holds {dtype}, and pixels are real numbers.", "Save the frames as a plain array.")


def frame_axes(shape: tuple[int, ...], wanted: Wanted) -> int:
    """How many of a bare array's last axes make one frame: 3 if the very last holds a picture's channels."""
    return 3 if len(shape) >= 3 and shape[-1] in (1, 3, 4) and shape[-2:] != wanted.shape else 2


def read_arrays(file: IO[bytes], start: int, count: int, shape: Shape, dtype: np.dtype) -> Iterator[np.ndarray]:
    """Yield `count` arrays that lie end to end from byte `start` on."""
    size = math.prod(shape) * dtype.itemsize
    file.seek(start)
    for _ in range(count):
        if len(content := file.read(size)) < size:
            raise EOFError
        yield np.frombuffer(content, dtype).reshape(shape)


def grey(path: Path, pixels: np.ndarray, remedy: Callable[[Path], str] | None = None) -> np.ndarray:
    """The one plane of a grey picture whose last axis is grey and alpha, RGB or RGBA.

    `remedy` says how to convert a colour file that ffmpeg cannot.
    """
    if pixels.shape[-1] >= 3 and not all(np.array_equal(pixels[..., 0], pixels[..., c], True) for c in (1, 2)):
        raise InputError(f"{path}: it is in colour.", remedy(path) if remedy else by_ffmpeg(path, pixels.itemsize > 1))
    return pixels[..., 0]


def natural_key(name: object) -> list[int | str]:
    """A sort key that puts 2 before 10."""
    return [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", str(name))]


def shortlist(names: list[str], most: int = 6) -> str:
    shown = ", ".join(names[:most])
    return f"{shown} and {len(names) - most:,} more" if len(names) > most else shown
