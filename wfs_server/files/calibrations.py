"""Calibrations as numbered FITS files. A change is a new file, so no earlier one is ever touched."""

import contextlib
import fcntl
import io
import json
import os
import re
import warnings
from collections.abc import Iterator
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

from wfs_server.config import Config
from wfs_server.config.models import Exposure
from wfs_server.errors import InputError
from wfs_server.files.atomic import drafting, make_folder, require_bare_name
from wfs_server.sensor.calibration import KINDS, Calibration

FORMAT_VERSION = 1
_NAME = re.compile(r"calibration-([0-9]+)\.fits")
_CARDS = {
    "shape": "SHAPE",
    "bits": "BITS",
    "offset": "OFFSET",
    "pixel_format": "PIXFMT",
    "exposure_us": "EXPOSURE",
    "gain": "GAIN",
}
_Parts = dict[str, np.ndarray]


class OtherSettingsError(InputError):
    """A sound calibration that was taken with other camera settings or another geometry."""


def _camera_settings(config: Config) -> dict[str, str]:
    values = config.camera.model_dump(mode="json")
    return {key: "unset" if values[key] is None else str(values[key]) for key in _CARDS}


def _read_fits(path: Path) -> tuple[dict[str, Any], _Parts]:
    from astropy.io import fits

    try:
        # A bad checksum or a short file is only a warning to astropy.
        with warnings.catch_warnings(action="error"), fits.open(io.BytesIO(path.read_bytes()), checksum=True) as file:
            header = dict(file[0].header)
            parts = {hdu.name.lower(): np.array(hdu.data) for hdu in file[1:]}
    except (OSError, ValueError, TypeError, Warning) as error:
        cause = getattr(error, "strerror", None) or "it is damaged, or is not FITS"
        raise InputError(f"{path}: cannot read the calibration: {cause}.", "Remove it to use the one before.") from None
    if header.get("WFSCAL") != FORMAT_VERSION:
        raise InputError(f"{path}: its calibration format is {header.get('WFSCAL', 'missing')}, not {FORMAT_VERSION}.")
    if header.get("NEXTEND") != len(parts):
        raise InputError(f"{path}: cannot read the calibration: it is cut short.", "Remove it to use the one before.")
    return header, parts


def _later_settings(config: Config) -> dict[str, tuple[str, Any, Any]]:
    """Each key's card, its value, and the value that a file with no such card was taken with. The cards hold JSON."""
    camera = config.camera
    return {"features": ("FEATURES", camera.features, {}), "swap_bytes": ("SWAPPED", camera.swap_bytes, False)}


def _darks(path: Path, header: dict[str, Any], parts: _Parts) -> tuple[dict[Exposure, np.ndarray], Exposure]:
    """Return a file's darks, and the exposure and gain of its flat."""
    try:
        own = Exposure(*(None if header[card] == "unset" else float(header[card]) for card in ("EXPOSURE", "GAIN")))
        others = [Exposure(*values) for values in json.loads(header.get("DARKS", "[]"))]
        darks = dict(zip(others, parts.get("other_darks", ()), strict=True))
        of_the_flat = Exposure(*json.loads(header["FLATEXP"])) if "FLATEXP" in header else own
    except (KeyError, ValueError, TypeError):
        raise InputError(f"{path}: its exposure cards are damaged.", "Remove it to use the one before.") from None
    darks |= {own: parts["dark"]} if "dark" in parts else {}
    return {exposure: dark.astype(np.float32) for exposure, dark in darks.items()}, of_the_flat


def read_calibration(path: Path, config: Config, any_exposure: bool = False) -> Calibration:
    """Raises InputError, with the key's name, if it was taken with other camera settings or another geometry.

    Another exposure or gain will do with `any_exposure`, or if the file has a dark for the config's.
    """
    header, parts = _read_fits(Path(path))
    darks, of_the_flat = _darks(path, header, parts)
    excused = Exposure._fields if any_exposure or config.camera.exposure in darks else ()
    remedy = "Restore that, or calibrate again: from files, or in a daemon started with --uncalibrated."
    for key, value in _camera_settings(config).items():
        taken = header.get(_CARDS[key])
        if taken != value and key not in excused:
            raise OtherSettingsError(f"{path} was taken with camera.{key} = {taken}, not {value}.", remedy)
    for key, (card, wanted, default) in _later_settings(config).items():
        try:
            taken = json.loads(header[card]) if card in header else default
        except (ValueError, TypeError):
            raise InputError(f"{path}: its {card} card is damaged.", "Remove the file to use the one before.") from None
        if taken != wanted:
            raise OtherSettingsError(
                f"{path} was taken with camera.{key} = {json.dumps(taken)}, not {json.dumps(wanted)}.", remedy
            )
    if "offsets" in parts:
        centres = np.array(config.window_centres())
        if parts["centres"].shape != centres.shape or np.abs(parts["centres"] - centres).max() > 1e-3:
            raise OtherSettingsError(f"{path} has offsets for another [geometry] or other sensor.regions.", remedy)
        if header["PLATESCL"] != config.sensor.plate_scale:
            raise OtherSettingsError(f"{path} has offsets for sensor.plate_scale = {header['PLATESCL']}.", remedy)
    found = {kind: parts[kind].astype(bool if kind == "bad_pixels" else np.float32) for kind in KINDS if kind in parts}
    if darks:
        found["dark"] = darks.get(config.camera.exposure, [*darks.values()][-1])
    name, row_order = Path(path).name, header.get("ROWORDER")
    return Calibration(**found, name=name, row_order=row_order, darks=darks, flat_exposure=of_the_flat)


def write_calibration(
    path: Path, calibration: Calibration, config: Config, read_back: dict[str, Any] | None = None
) -> None:
    from astropy.io import fits

    exposure = config.camera.exposure
    calibration = calibration.taken_at(exposure)
    other_darks = {other: dark for other, dark in calibration.darks.items() if other != exposure}
    images = {kind: getattr(calibration, kind) for kind in KINDS}
    images |= {"dark": calibration.darks.get(exposure), "other_darks": [*other_darks.values()] or None}
    parts = {
        name: np.asarray(image, "u1" if name == "bad_pixels" else "f4")
        for name, image in images.items()
        if image is not None
    }
    parts["centres"] = np.array(config.window_centres())
    cards = {"WFSCAL": FORMAT_VERSION, "NEXTEND": len(parts), "PLATESCL": config.sensor.plate_scale}
    primary = fits.PrimaryHDU()
    primary.header.update(cards | {_CARDS[key]: value for key, value in _camera_settings(config).items()})
    primary.header.update({card: json.dumps(value) for card, value, _ in _later_settings(config).values()})
    if other_darks:
        primary.header["DARKS"] = json.dumps([*other_darks])
    if calibration.flat is not None and calibration.flat_exposure != exposure:
        primary.header["FLATEXP"] = json.dumps(calibration.flat_exposure)
    if calibration.row_order:
        primary.header["ROWORDER"] = calibration.row_order
    if read_back:
        primary.header["READBACK"] = json.dumps(read_back)
    primary.header["DATE"] = datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%S")
    content = io.BytesIO()
    extensions = [fits.ImageHDU(data, name=name) for name, data in parts.items()]
    fits.HDUList([primary, *extensions]).writeto(content, checksum=True)
    with drafting(Path(path)) as draft:
        draft.write_bytes(content.getbuffer())


class CalibrationFolder:
    """The files in `calibration.folder`. The one with the highest number is in force."""

    def __init__(self, config: Config) -> None:
        self.path, self._config = Path(config.calibration.folder), config

    def _numbered(self) -> dict[int, Path]:
        try:
            return {int(match[1]): path for path in self.path.iterdir() if (match := _NAME.fullmatch(path.name))}
        except FileNotFoundError:
            return {}
        except OSError as error:
            raise InputError(f"calibration.folder = {self.path} cannot be read: {error.strerror}.") from None

    def latest(self, any_exposure: bool = False) -> Calibration:
        name = self.latest_name()
        return read_calibration(self.path / name, self._config, any_exposure) if name else Calibration()

    def latest_name(self) -> str:
        """The name of the file in force, or "" if there is none."""
        files = self._numbered()
        return files[max(files)].name if files else ""

    def is_latest(self, name: str) -> bool:
        return bool(name) and self.latest_name() == name

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other writers out, so that what is read as the latest still is when its successor is saved."""
        make_folder(self.path)
        descriptor = os.open(self.path, os.O_RDONLY)
        try:
            # Some network file systems lock no folder. There, a name that is taken is still never replaced.
            with contextlib.suppress(OSError):
                fcntl.flock(descriptor, fcntl.LOCK_EX)
            yield
        finally:
            os.close(descriptor)

    def load(self, name: str) -> Calibration:
        """The file of that bare name. A path, or a link that leads out of the folder, is refused."""
        require_bare_name(name, self.path, "calibration.folder")
        if not (self.path / name).is_file():
            raise InputError(f"there is no {name} in calibration.folder.")
        return read_calibration(self.path / name, self._config)

    def save(self, calibration: Calibration, read_back: dict[str, Any] | None = None) -> Calibration:
        """Write it under the next number, and return it with that name."""
        make_folder(self.path)
        name = f"calibration-{max(self._numbered(), default=0) + 1:04d}.fits"
        write_calibration(self.path / name, calibration, self._config, read_back)
        return replace(calibration, name=name)
