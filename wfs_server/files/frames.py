"""Frames from files, one at a time. A file's first bytes say which reader takes it."""

import dataclasses
import importlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from wfs_server.errors import InputError
from wfs_server.files.contents import Contents, Wanted, reading, shortlist
from wfs_server.files.conversions import by_ffmpeg, is_video_or_picture
from wfs_server.files.listing import FORMAT_NAMES, expand, format_of
from wfs_server.files.timing import Timing, by_file, stack_start, time_frames

ROW_ORDERS = ("TOP-DOWN", "BOTTOM-UP")
"""What capture programs write in a FITS file's ROWORDER card."""


def _scan(path: Path, wanted: Wanted) -> Contents:
    if (kind := format_of(path)) is None:
        remedy = by_ffmpeg(path) if is_video_or_picture(path) else "Save the frames as one of these."
        raise InputError(f"{path}: it is not a {FORMAT_NAMES} file.", remedy)
    reader = importlib.import_module(f"wfs_server.files.{kind.lower()}_frames")
    with reading(path):
        return reader.scan(path, wanted)


def _without_parts(files: list[Contents], notes: list[str]) -> list[Contents]:
    """Leave out each file whose own frames come through another file's links too."""
    borrowed = {array for file in files for array in file.borrowed}
    parts = {file.path for file in files if file.arrays and file.arrays <= borrowed - file.borrowed}
    if parts:
        notes.append(f"Left out {shortlist(sorted(map(str, parts)))}, whose frames another file links to.")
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
        for path in expand(names, self.notes):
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
