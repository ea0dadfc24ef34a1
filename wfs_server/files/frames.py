"""Frames from files, one at a time. A file's first bytes say which reader takes it."""

import dataclasses
import glob
import importlib
import itertools
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from wfs_server.errors import InputError
from wfs_server.files.contents import Contents, Wanted, listed, natural, open_bytes, reading
from wfs_server.files.conversions import by_ffmpeg, is_video_or_picture
from wfs_server.files.own_outputs import is_own_output
from wfs_server.files.timing import Timing, by_file, stack_start, time_frames

__all__ = ["FrameFiles", "Timing", "container", "expand", "without_own_outputs"]

_HDF5 = b"\x89HDF\r\n\x1a\n"
_HDF5_PLACES = (0, 512, 1024, 2048, 4096)
"""Its signature may follow a user block, as in MATLAB's files."""
_SIGNATURES = {
    "FITS": (b"SIMPLE  =",),
    "TIFF": (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
    "SER": (b"LUCAM-RECORDER",),
    "NPY": (b"\x93NUMPY",),
    "HDF5": (_HDF5,),
    "PNG": (b"\x89PNG\r\n\x1a\n",),
    "PGM": tuple(magic + space for magic in (b"P5", b"P2") for space in (b"\n", b"\r", b" ", b"\t")),
}
"""The reader of each is `<name>_frames.scan`, which is imported when it is needed."""
_SUFFIXES = {
    "FITS": r"\.(fits?|fts)(\.gz|\.fz)?$|\.fz$",
    "TIFF": r"\.(tiff?|btf)$",
    "SER": r"\.ser$",
    "NPY": r"\.npy$",
    "HDF5": r"\.(h5|hdf5?)$",
    "PNG": r"\.png$",
    "PGM": r"\.pgm$",
}
_PREVIEWS = ("PNG", "PGM")
"""Beside FITS files, these are pictures of them."""
_KINDS = "FITS, TIFF, PNG, PGM, SER, .npy or HDF5"


def container(path: Path) -> str | None:
    """The kind of frame file that `path` is, by its content."""
    with reading(path), open_bytes(path) as file:
        head = file.read(max(map(len, itertools.chain(*_SIGNATURES.values()))))
        if kind := next((kind for kind, signatures in _SIGNATURES.items() if head.startswith(signatures)), None):
            return kind
        head += file.read(_HDF5_PLACES[-1])
    if any(head.startswith(_HDF5, place) for place in _HDF5_PLACES):
        return "HDF5"
    # Some programs put their own name where a SER's signature belongs.
    return "SER" if path.suffix.lower() == ".ser" else None


ROW_ORDERS = ("TOP-DOWN", "BOTTOM-UP")
"""What capture programs write in a FITS file's ROWORDER card."""


def _kind_in_folder(path: Path) -> str | None:
    """The name comes first, so that a damaged frame is refused and not passed over."""
    named = next((kind for kind, suffix in _SUFFIXES.items() if re.search(suffix, path.name, re.IGNORECASE)), None)
    try:
        return (named or container(path)) if path.is_file() or (named and not path.exists()) else None
    except InputError:
        return None


def _folder(folder: Path, notes: list[str]) -> list[Path]:
    """Its files of one kind. Others are previews or copies, which would count the frames twice."""
    with reading(folder):
        kinds = {path: _kind_in_folder(path) for path in sorted(folder.iterdir()) if not path.name.startswith(".")}
    kinds = {path: kind for path, kind in kinds.items() if kind and not is_own_output(path)}
    found = list(kinds.values())
    if not any(found):
        raise InputError(f"{folder}: the folder holds no {_KINDS} files.")
    # Pictures beside FITS files are previews, however many there are.
    main = max(_SIGNATURES, key=lambda kind: 0 if kind in _PREVIEWS and "FITS" in found else found.count(kind))
    if others := [path.name for path, kind in kinds.items() if kind and kind != main]:
        notes.append(f"{folder}: took the {main} files and left out {listed(others)}. A pattern chooses others.")
    return [path for path, kind in kinds.items() if kind == main]


def _matches(pattern: Path) -> list[Path]:
    """Return what `pattern` matches, less our own outputs. The folders that it starts with are taken literally."""
    folder = next((parent for parent in pattern.parents if parent.is_dir()), Path(pattern.anchor))
    escaped = Path(glob.escape(str(folder))) / pattern.relative_to(folder)
    matches = [Path(match) for match in glob.glob(str(escaped))]  # noqa: PTH207
    frames = [path for path in matches if not is_own_output(path)]
    if matches and not frames:
        raise InputError(f"{pattern}: it matches only outputs of wfs-server.", "Give files of frames.")
    return frames


def without_own_outputs(names: Sequence[Path | str], notes: list[str]) -> list[Path]:
    """Return `names` less our own outputs, which a shell's pattern brings in, unless there is nothing else."""
    paths = [Path(name) for name in names]
    own = {path for path in paths if is_own_output(path)}
    if not own or own == set(paths):
        return paths
    notes.append(f"Left out {listed(sorted(map(str, own)))}, which wfs-server wrote.")
    return [path for path in paths if path not in own]


def _expand(names: Sequence[Path | str], notes: list[str]) -> list[Path]:
    paths: list[Path] = []
    for name in without_own_outputs(names, notes):
        if name.is_dir():
            found = _folder(name, notes)
        elif name.exists():
            found = [name]
        else:
            found = _matches(name)
        if not found:
            raise InputError(f"{name}: no such file.")
        paths += sorted(found, key=natural)
    return paths


def expand(names: Sequence[Path | str]) -> list[Path]:
    """Files in the order given. A folder or a pattern gives its files in natural order, so 2 comes before 10."""
    return _expand(names, [])


def _scan(path: Path, wanted: Wanted) -> Contents:
    if (kind := container(path)) is None:
        remedy = by_ffmpeg(path) if is_video_or_picture(path) else "Save the frames as one of these."
        raise InputError(f"{path}: it is not a {_KINDS} file.", remedy)
    reader = importlib.import_module(f"wfs_server.files.{kind.lower()}_frames")
    with reading(path):
        contents: Contents = reader.scan(path, wanted)
    return contents


def _without_parts(files: list[Contents], notes: list[str]) -> list[Contents]:
    """Leave out each file whose own frames come through another file's links too."""
    borrowed = {array for file in files for array in file.borrowed}
    parts = {file.path for file in files if file.arrays and file.arrays <= borrowed - file.borrowed}
    if parts:
        notes.append(f"Left out {listed(sorted(map(str, parts)))}, whose frames another file links to.")
    return [file for file in files if file.path not in parts]


def _by_date(files: list[Contents]) -> list[Contents]:
    """As they are, unless every one has a date with nothing assumed."""
    try:
        starts = [stack_start(file.path, file.stacks[0]) for file in files]
    except InputError:
        return files
    if any(start.ns is None or start.assumption for start in starts):
        return files
    return [file for _, file in sorted(zip(starts, files, strict=True), key=lambda pair: pair[0].ns or 0)]


class FrameFiles:
    """Checks every file when made, and then reads them as often as it is iterated. A blank pixel becomes NaN.

    `hdu` names the FITS extension, HDF5 dataset or TIFF channel, and `option` is how the user would give it, for
    messages. With `first_only`, a file gives its first stack alone. A file whose ROWORDER card is the opposite of
    `row_order`, or else of the first file's, is turned over.
    """

    def __init__(
        self,
        names: Sequence[Path | str],
        shape: tuple[int, int] | None = None,
        first_only: bool = False,
        hdu: str | int | None = None,
        option: str | None = "--hdu",
        row_order: str | None = None,
    ) -> None:
        self.row_order = row_order
        """That of the frames as they are given out: one of `ROW_ORDERS`, or None if no file states any."""
        self._turned: set[Path] = set()
        self.notes: list[str] = []
        """What was left out, as sentences."""
        self.header: dict[str, Any] = {}
        """The cards of the first image, and of the primary header before it."""
        files: list[Contents] = []
        wanted = Wanted(tuple(shape) if shape else None, None if hdu is None else str(hdu), first_only, option)
        for path in _expand(names, self.notes):
            file = _scan(path, wanted)
            wanted = wanted._replace(shape=wanted.shape or file.stacks[0].shape)
            if odd := next((stack for stack in file.stacks if stack.shape != wanted.shape), None):
                expected = f"camera.shape = {list(shape)}" if shape else "the first image's"
                raise InputError(
                    f"{path}: {odd.label} has the shape {list(odd.shape)}, which is not {expected}.",
                    "Use the config of the camera that took them.",
                )
            self.header = self.header or file.header
            files.append(dataclasses.replace(file, header={}, notes=file.notes + self._orient(file)))
        files = _without_parts(files, self.notes)
        self.notes += by_file([(file.path, note) for file in files for note in file.notes])
        self._files = _by_date(files) if len(files) > 1 else files
        if self.paths != [file.path for file in files]:
            self.notes.append(f"The files are read in the order of their dates, from {self.paths[0]}, and not by name.")

    def _orient(self, file: Contents) -> list[str]:
        """Note whether `file` has to be turned over, and return what to tell the user of it."""
        own = str(file.header.get("ROWORDER", "")).strip().upper()
        if own not in ROW_ORDERS:
            return []
        self.row_order = self.row_order or own
        if own == self.row_order:
            return []
        self._turned.add(file.path)
        return [f"its ROWORDER is {own}, and that of the frames {self.row_order}, so it is turned over."]

    @property
    def paths(self) -> list[Path]:
        return [file.path for file in self._files]

    def timing(self, rate: float) -> Timing:
        """`rate`, in frames/s, stands in for a missing cadence, and may be 0. An ambiguous date is an InputError."""
        return time_frames(self._files, rate)

    def __len__(self) -> int:
        return sum(stack.length for file in self._files for stack in file.stacks)

    def __iter__(self) -> Iterator[np.ndarray]:
        for file in self._files:
            with reading(file.path):
                yield from map(np.flipud, file.read()) if file.path in self._turned else file.read()

    def mean(self) -> np.ndarray:
        return np.asarray(sum(frame.astype(float) for frame in self)) / len(self)
