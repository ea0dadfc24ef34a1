"""Frames in HDF5: one dataset, or a numbered series of them."""

import functools
import itertools
import math
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import Any

import h5py
import numpy as np

from wfs_server.errors import InputError
from wfs_server.files import contents
from wfs_server.files.contents import BLOCK_BYTES, Contents, Stack, Wanted, check_frames, grey, natural_key, shortlist
from wfs_server.files.conversions import by_numpy
from wfs_server.files.dates import time_cards
from wfs_server.files.hdf5_storage import Names, follow, identity, list_names, origins, written_frames
from wfs_server.files.planes import Plane, choose, is_rival, is_scene


def _open(path: Path) -> h5py.File:
    try:
        return h5py.File(path, "r", locking="best-effort")
    except OSError as error:
        # HDF5 gives these causes no code of their own.
        raise InputError(
            f"{path}: cannot read it: it is truncated, damaged, gzipped, or still open in its writer.",
            "Close its writer, unzip it, or copy it again.",
        ) from error


def _attributes(item: h5py.Group | h5py.Dataset) -> dict[str, Any]:
    """Its single values and those of the groups above it, under upper-case names."""
    cards = {} if item.name == "/" else _attributes(item.parent)
    for key in item.attrs:
        try:
            value = np.asarray(item.attrs[key]).item()
        except (OSError, TypeError, ValueError):
            continue
        cards[key.upper()] = value.decode(errors="replace") if isinstance(value, bytes) else value
    return cards


def _check_filters(path: Path, dataset: h5py.Dataset) -> None:
    creation = dataset.id.get_create_plist()
    for code, *_ in map(creation.get_filter, range(creation.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            raise InputError(
                f"{path}: {dataset.name} is compressed by HDF5 filter {code}, which is not installed.",
                "Set HDF5_PLUGIN_PATH to the folder of its plugin, or save it with gzip.",
            )


def _dataset_frames(dataset: h5py.Dataset, axes: int) -> Iterator[np.ndarray]:
    leading = dataset.shape[:-axes]
    if not leading:
        yield dataset[()]
        return
    # A chunk that spans many frames would otherwise be unpacked again for each.
    fitting = max(BLOCK_BYTES // (math.prod(dataset.shape[-axes:]) * dataset.dtype.itemsize), 1)
    step = min(dataset.chunks[len(leading) - 1], fitting) if dataset.chunks else 1
    for place in np.ndindex(leading[:-1]):
        for first in range(0, leading[-1], step):
            yield from map(np.copy, dataset[(*place, slice(first, first + step))])


def _is_matlab(dataset: h5py.Dataset) -> bool:
    return "MATLAB_class" in dataset.attrs


def _axes(dataset: h5py.Dataset, wanted: Wanted) -> int:
    return 2 if _is_matlab(dataset) else contents.frame_axes(dataset.shape, wanted)


def _is_transposed(dataset: h5py.Dataset, wanted: Wanted) -> bool:
    """MATLAB stores its axes in reverse. Frames that fit only as they are stored were turned before saving."""
    stored = dataset.shape[-2:]
    return _is_matlab(dataset) and (stored != wanted.shape or stored[::-1] == wanted.shape)


def _frames(path: Path, lengths: dict[str, int], wanted: Wanted) -> Iterator[np.ndarray]:
    with _open(path) as file:
        for name, length in lengths.items():
            dataset = file[name]
            axes, transposed = _axes(dataset, wanted), _is_transposed(dataset, wanted)
            for frame in itertools.islice(_dataset_frames(dataset, axes), length):
                if axes == 3:
                    yield grey(path, frame, functools.partial(by_numpy, dataset=name))
                else:
                    yield np.ascontiguousarray(frame.T) if transposed else frame


def _named_plane(name: str, shape: tuple[int, ...] = (), pixel_type: str = "") -> Plane:
    group, _, leaf = name.upper().rpartition("/")
    keys = name.upper(), f"/{name.upper()}", leaf, group, f"/{group}"
    return Plane(f"/{name}", name, shape, pixel_type, keys)


def _plane(name: str, item: h5py.HLObject, wanted: Wanted) -> Plane | None:
    if not isinstance(item, h5py.Dataset) or item.ndim < 2 or not item.size or item.dtype.kind not in "buif":
        return None
    shape = item.shape[: item.ndim - _axes(item, wanted) + 2]
    if _is_transposed(item, wanted):
        shape = (*shape[:-2], shape[-1], shape[-2])
    return _named_plane(name, shape, "float" if item.dtype.kind == "f" else "integer")


def _broken_link(path: Path, name: str, target: str) -> InputError:
    return InputError(
        f"{path}: /{name} is a link to {target}, which is missing or cannot be read.",
        "Copy the link's target along with the file.",
    )


def _choose(path: Path, file: h5py.File, names: Names, wanted: Wanted) -> tuple[list[Plane], list[str]]:
    """The datasets that are frames. A broken link is refused if it may have led to them, and otherwise noted."""
    ordered = sorted(names.own + names.linked, key=natural_key)
    planes = [plane for name in ordered if (plane := _plane(name, file[name], wanted))]
    try:
        chosen, notes = choose(path, planes, wanted, ordered=False)
    except InputError:
        own = [plane for plane in planes if plane.name not in names.linked]
        if names.broken and (not planes or wanted.hdu):
            raise _broken_link(path, *next(iter(names.broken.items()))) from None
        if wanted.hdu or not any(map(is_scene, own)):
            raise
        # Where the names do not decide, the file's own images come before those that it links to.
        chosen, notes = choose(path, own, wanted, ordered=False)
        others = shortlist([plane.label for plane in planes if plane not in own])
        notes.append(f"left out the linked {others}. " + wanted.remedy("{} chooses another."))
    for name, target in names.broken.items():
        lost = _named_plane(name)
        if is_rival(lost, chosen[0]) and (not wanted.hdu or wanted.hdu.strip().upper() in lost.keys):
            raise _broken_link(path, name, target)
        notes.append(f"left out /{name}, a link to {target}, which is missing.")
    return chosen, notes


def _cards(file: h5py.File, name: str) -> dict[str, Any]:
    """The attributes of a dataset and its groups, on both sides of any link."""
    cards: dict[str, Any] = {}
    for group in reversed(PurePosixPath("/", name).parents):
        cards |= _attributes(file[str(group)])
    return cards | _attributes(file[name])


def _lengths(path: Path, file: h5py.File, planes: list[Plane], wanted: Wanted, notes: list[str]) -> dict[str, int]:
    """The number of frames to read from each dataset that has any."""
    lengths: dict[str, int] = {}
    for plane in planes:
        dataset = file[plane.name]
        check_frames(path, plane.shape)
        _check_filters(path, dataset)
        length = written_frames(dataset, _axes(dataset, wanted), notes)
        stated = math.prod(plane.shape[:-2])
        if length:
            lengths[plane.name] = length
        if 0 < length < stated:
            notes.append(
                f"left out the last {stated - length:,} frames of {plane.label}, "
                "which were never written or hold only the fill value."
            )
    if empty := shortlist([plane.label for plane in planes if plane.name not in lengths]):
        if not lengths:
            raise InputError(f"{path}: no frame was ever written to {empty}.", "Record it again.")
        notes.append(f"left out {empty}, to which no frame was ever written.")
    return lengths


def scan(path: Path, wanted: Wanted) -> Contents:
    with _open(path) as file:
        if wanted.hdu and isinstance(follow(file, wanted.hdu), h5py.Dataset):
            names = Names([wanted.hdu.strip("/")], [], {})
            wanted = wanted._replace(hdu=names.own[0])
        else:
            names = list_names(file)
        planes, notes = _choose(path, file, names, wanted)
        planes = planes[:1] if wanted.first_only else planes
        sources = {source for plane in planes for source in origins(path, file[plane.name])}
        lengths = _lengths(path, file, planes, wanted, notes)
        arrays = frozenset(identity(file[name]) for name in lengths)
        stacks = [
            Stack(plane.label, plane.shape[-2:], lengths[plane.name], time_cards(_cards(file, plane.name)))
            for plane in planes
            if plane.name in lengths
        ]
        header = _cards(file, next(iter(lengths)))
    read = functools.partial(_frames, path, lengths, wanted)
    own_file = os.path.realpath(path)
    borrowed = frozenset((holder, address) for holder, address in sources if holder != own_file)
    return Contents(path=path, stacks=stacks, read=read, header=header, notes=notes, arrays=arrays, borrowed=borrowed)
