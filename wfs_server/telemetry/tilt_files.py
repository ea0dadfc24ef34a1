"""Reads the tilts of a recording, or of an output of `process`, a stretch at a time."""

import contextlib
import itertools
import json
import re
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from astropy.io import fits

from wfs_server.config import Config, parse_config
from wfs_server.errors import InputError
from wfs_server.files.contents import open_bytes, reading
from wfs_server.files.own_outputs import TILTS_CSV_START
from wfs_server.seeing.seconds import Frames
from wfs_server.telemetry.rows import region_name

_STRETCH = 1024
"""Frames."""
_TILT_COLUMN = re.compile(r"(region\d+_)?[xy]\d+_arcsec")


def _is_csv(path: Path) -> bool:
    with reading(path), open_bytes(path) as file:
        start = file.read(len(TILTS_CSV_START))
    if start != TILTS_CSV_START and not start.startswith(b"SIMPLE"):
        raise _not_tilts(path)
    return start == TILTS_CSV_START


def _not_tilts(path: Path) -> InputError:
    return InputError(f"{path}: it is not a file of tilts.", "Give a file that `record` or `process` has written.")


@contextlib.contextmanager
def _recording(path: Path) -> Iterator[fits.HDUList]:
    with reading(path), warnings.catch_warnings(action="ignore"), fits.open(path) as hdus:
        if "WFSREC" not in hdus[0].header:
            raise _not_tilts(path)
        yield hdus


def recorded_sensor(path: Path) -> Config | None:
    """Return the sensor that a recording describes, or None for a CSV file, which does not say."""
    if _is_csv(path):
        return None
    with _recording(path) as hdus:
        tables = {name: json.loads(text) for name, text in hdus["WFS_SETTINGS"].data}
    camera = {"shape": tables["camera"]["shape"]}
    seeing = tables.get("seeing", {}) | {"interaction": None}
    sensor = {"sensor": tables["sensor"], "geometry": tables["geometry"], "camera": camera, "seeing": seeing}
    return parse_config(sensor, str(path))


def _recorded(path: Path) -> Iterator[Frames]:
    with _recording(path) as hdus:
        table = hdus["WFS_FRAMES"].data
        regions = sum(hdu.name.startswith("TILTS") for hdu in hdus)
        images = [hdus[region_name("TILTS", number, regions)] for number in range(regions)]
        for first in range(0, len(table), _STRETCH):
            rows = slice(first, first + _STRETCH)
            tilts = np.concatenate([image.section[rows] for image in images], axis=2, dtype=np.float32)
            flagged = table["FLAGS"][rows].reshape(len(tilts), 1, -1) != 0
            yield Frames(np.where(flagged, np.nan, tilts), table["T_CAMERA_NS"][rows] / 1e9, table["FRAME"][rows] + 0)


def _tabled(path: Path) -> Iterator[Frames]:
    with reading(path), open_bytes(path) as file:
        names = file.readline().decode().strip().split(",")
        columns = [number for number, name in enumerate(names) if _TILT_COLUMN.fullmatch(name)]
        while lines := list(itertools.islice(file, _STRETCH)):
            values = np.loadtxt(lines, delimiter=",", usecols=[0, 1, *columns], ndmin=2)
            yield Frames(values[:, 2:].reshape(len(values), 2, -1).astype(np.float32), values[:, 1], values[:, 0])


def read_tilts(path: Path, windows: int) -> Iterator[Frames]:
    """Yield its frames, or raise InputError unless each has tilts of so many `windows`."""
    for frames in _tabled(path) if _is_csv(path) else _recorded(path):
        if frames.tilts.shape[2] != windows:
            raise InputError(
                f"{path}: it has tilts of {frames.tilts.shape[2]} windows, where the sensor has {windows}.",
                "Give the config that it was measured with, before the files.",
            )
        yield frames
