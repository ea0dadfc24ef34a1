"""Frames in HDF5: one dataset, or a numbered series of them."""

import functools
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from wfs_server.errors import InputError
from wfs_server.files.contents import BLOCK_BYTES, Contents, Stack, Wanted, check_frames, frame_axes, grey, natural
from wfs_server.files.dates import time_cards
from wfs_server.files.planes import Plane, choose


def _open(path: Path) -> h5py.File:
    try:
        return h5py.File(path, "r", locking="best-effort")
    except OSError as error:
        # HDF5 gives these causes no code of their own.
        raise InputError(
            f"{path}: cannot read it: it is truncated, damaged, gzipped, or still open in its writer.",
            "Close its writer, unzip it, or copy it again.",
        ) from error


def _attributes(item: Any) -> dict[str, Any]:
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


def _frames(path: Path, names: list[str], wanted: Wanted) -> Iterator[np.ndarray]:
    with _open(path) as file:
        for name in names:
            axes = frame_axes(file[name].shape, wanted)
            for frame in _dataset_frames(file[name], axes):
                yield grey(path, frame) if axes == 3 else frame


def _plane(name: str, item: Any, wanted: Wanted) -> Plane | None:
    if not isinstance(item, h5py.Dataset) or item.ndim < 2 or not item.size or item.dtype.kind not in "buif":
        return None
    shape = item.shape[: item.ndim - frame_axes(item.shape, wanted) + 2]
    group, _, leaf = name.upper().rpartition("/")
    keys = name.upper(), f"/{name.upper()}", leaf, group, f"/{group}"
    return Plane(f"/{name}", name, shape, "float" if item.dtype.kind == "f" else "integer", keys)


def scan(path: Path, wanted: Wanted) -> Contents:
    with _open(path) as file:
        names: list[str] = []
        if wanted.hdu and isinstance(file.get(wanted.hdu), h5py.Dataset):
            names.append(wanted.hdu.strip("/"))
            wanted = wanted._replace(hdu=names[0])
        else:
            file.visit(names.append)
        planes = [plane for name in sorted(names, key=natural) if (plane := _plane(name, file[name], wanted))]
        planes, notes = choose(path, planes, wanted, ordered=False)
        planes, stacks = planes[:1] if wanted.first_only else planes, []
        for plane in planes:
            check_frames(path, plane.shape)
            _check_filters(path, file[plane.name])
            cards = time_cards(_attributes(file[plane.name]))
            stacks.append(Stack(plane.label, plane.shape[-2:], math.prod(plane.shape[:-2]), cards))
        header = _attributes(file[planes[0].name])
    read = functools.partial(_frames, path, [plane.name for plane in planes], wanted)
    return Contents(path=path, stacks=stacks, read=read, header=header, notes=notes)
