"""What an HDF5 file really holds. The library passes over links, and reads what is missing as the fill value."""

import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from wfs_server.errors import InputError

_DEEPEST_SOURCE = 8
"""Virtual datasets within each other. More than this is taken for a loop."""


class Names(NamedTuple):
    own: list[str]
    linked: list[str]
    """Of the objects that only a soft or an external link leads to."""
    broken: dict[str, str]
    """The target of each link that leads nowhere."""


def follow(file: h5py.File, name: str) -> h5py.HLObject | None:
    """The object of that name, or None if a link on the way is broken or goes round in a circle."""
    try:
        return file[name]
    except (KeyError, OSError, RuntimeError):
        return None


def identity(item: h5py.HLObject) -> tuple[str, int]:
    """The same for every name of an object, even after its file has been closed and opened again."""
    return os.path.realpath(item.file.filename), h5py.h5o.get_info(item.id).addr


def list_names(file: h5py.File) -> Names:
    """Names each object once, however many links lead to it."""
    names = Names([], [], {})
    file.visit(names.own.append)
    waiting: list[str] = []
    file.visit_links(waiting.append)
    own = set(names.own)
    waiting = [name for name in waiting if name not in own]
    seen = {identity(file[name]) for name in ("/", *own)} if waiting else set()
    while waiting:
        name = waiting.pop(0)
        if (item := follow(file, name)) is None:
            link = file.get(name, getlink=True)
            names.broken[name] = f"{link.path} in {link.filename}" if isinstance(link, h5py.ExternalLink) else link.path
        elif identity(item) not in seen:
            seen.add(identity(item))
            names.linked.append(name)
            if isinstance(item, h5py.Group):
                waiting += [f"{name}/{child}" for child in item]
    return names


def _source_file(dataset: h5py.Dataset, name: str) -> Path | None:
    """Looks for a virtual dataset's source where HDF5 does."""
    own, stated = Path(dataset.file.filename), Path(name.replace("%%", "%"))
    if name == ".":
        return own
    prefixes = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", str(own.parent)).split(os.pathsep)
    folders = [*map(Path, filter(None, prefixes)), own.parent, Path(), own.resolve().parent]
    places = [folder / stated for folder in folders] + [folder / stated.name for folder in folders if stated.root]
    return next((place for place in places if place.is_file()), None)


def _sources(path: Path, dataset: h5py.Dataset) -> Iterator[h5py.Dataset]:
    """The datasets behind a virtual one. Raises InputError if one is missing."""
    creation = dataset.id.get_create_plist()
    mappings = range(creation.get_virtual_count())
    sources = dict.fromkeys((creation.get_virtual_filename(k), creation.get_virtual_dsetname(k)) for k in mappings)
    for file_name, name in sources:
        # With a pattern, the dataset is as long as the sources that HDF5 finds.
        if "%b" in file_name + name:
            continue
        missing = InputError(
            f"{path}: the virtual dataset {dataset.name} takes frames from {name} in {file_name}, which is missing.",
            "Copy that file along with it.",
        )
        if (place := _source_file(dataset, file_name)) is None:
            raise missing
        with h5py.File(place, "r", locking="best-effort") as file:
            if not isinstance(source := follow(file, name.replace("%%", "%")), h5py.Dataset):
                raise missing
            yield source


def origins(path: Path, dataset: h5py.Dataset, depth: int = 0) -> set[tuple[str, int]]:
    """Return the `identity` of a dataset and of all its sources. Raise InputError if a source is missing."""
    if depth > _DEEPEST_SOURCE:
        raise InputError(f"{path}: the virtual dataset {dataset.name} is its own source.", "Save it again.")
    found = {identity(dataset)}
    if dataset.is_virtual:
        for source in _sources(path, dataset):
            found |= origins(path, source, depth + 1)
    return found


def _chunks_per_frame(dataset: h5py.Dataset, axes: int) -> np.ndarray:
    leading = dataset.shape[:-axes]
    counts, spans = np.zeros(leading, np.int32), dataset.chunks[: len(leading)]

    def count(chunk: Any) -> None:
        counts[tuple(slice(at, at + span) for at, span in zip(chunk.chunk_offset, spans, strict=False))] += 1

    dataset.id.chunk_iter(count)
    return counts.ravel()


def _is_fill(dataset: h5py.Dataset, axes: int, index: int) -> bool:
    frame = dataset[np.unravel_index(index, dataset.shape[:-axes])]
    return np.array_equal(frame, np.full_like(frame, dataset.fillvalue), equal_nan=True)


def written_frames(dataset: h5py.Dataset, axes: int, notes: list[str]) -> int:
    """How many frames come before those that were never written. A gap among them gets a note."""
    total = math.prod(dataset.shape[:-axes])
    if dataset.is_virtual:
        # It has no storage of its own to ask.
        written = np.array([not _is_fill(dataset, axes, index) for index in range(total)])
    elif dataset.chunks:
        counts = _chunks_per_frame(dataset, axes)
        written = counts > 0
        sides = zip(dataset.shape[-axes:], dataset.chunks[-axes:], strict=True)
        if partial := np.count_nonzero(written & (counts < math.prod(math.ceil(a / b) for a, b in sides))):
            notes.append(f"{partial:,} of the frames in {dataset.name} have parts that were never written.")
    else:
        written = np.full(total, bool(dataset.external or dataset.id.get_storage_size()))
    if not written.any():
        return 0
    stored = int(np.flatnonzero(written)[-1]) + 1
    if (gaps := np.flatnonzero(~written[:stored])).size:
        gap = f"{gaps.size:,} of the frames in {dataset.name}, from frame {gaps[0]:,} (counted from 0),"
        notes.append(f"{gap} hold only the fill value, and may never have been written.")
    # Storage is allotted for a whole chunk or dataset at once, so its last frames may be unwritten too.
    if dataset.chunks and math.prod(dataset.chunks[:-axes]) == 1:
        return stored
    return next((count for count in range(stored, 0, -1) if not _is_fill(dataset, axes, count - 1)), stored)
