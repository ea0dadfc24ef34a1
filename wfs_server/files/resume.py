"""The state file, from which a daemon goes on where the last one left off."""

import io
import os
import time
import zipfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import BaseModel, ConfigDict

from wfs_server.config import Config
from wfs_server.config.models import Exposure, FlagsConfig, ReferenceConfig
from wfs_server.errors import InputError
from wfs_server.files.atomic import drafting, make_folder
from wfs_server.sensor.reference.builder import Reference
from wfs_server.sensor.region import Region
from wfs_server.sensor.setup import CHANGEABLE, Setup

FORMAT_VERSION = 1
NAME = "resume.npz"
_LIVE_KEYS = {
    "sensor": CHANGEABLE,
    "reference": tuple(ReferenceConfig.model_fields),
    "flags": tuple(FlagsConfig.model_fields),
    "camera": Exposure._fields,
}
Point = tuple[float, float]


class _RegionState(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)

    mask: tuple[int, ...]
    lock_point: Point
    zero_point: Point | None
    """None with no reference."""
    centre: Point
    dark_level: float | None
    has_other_exposure: bool


class _State(BaseModel):
    geometry: dict[str, Any]
    counts: tuple[int, int]
    changes: dict[str, dict[str, tuple[Any, Any]]]
    """By table and key: the value in the config's file, and the one in force."""
    regions: list[_RegionState]


def _geometry(config: Config) -> dict[str, Any]:
    sensor, camera = config.sensor, config.camera
    centres = np.round(config.window_centres(), 3).tolist()
    sizes = {"window": sensor.window, "search": sensor.search, "plate_scale": sensor.plate_scale}
    return sizes | {"shape": list(camera.shape), "offset": list(camera.offset), "centres": centres}


def _value(config: Config, table: str, key: str) -> Any:
    return getattr(getattr(config, table), key)


def _state_of(region: Region) -> _RegionState:
    reference = None if region.is_withheld else region.reference
    return _RegionState(
        mask=region.mask,
        lock_point=region.lock_point,
        zero_point=reference.zero_point.tolist() if reference else None,
        centre=reference.centre if reference else (0, 0),
        dark_level=region.dark_level,
        has_other_exposure=region.has_other_exposure,
    )


def _restored(region: Region, state: _RegionState, image: np.ndarray) -> Region:
    if not all(0 <= number < region.geometry.count for number in state.mask):
        raise ValueError("a masked subaperture does not exist")
    region = replace(region, mask=state.mask, dark_level=state.dark_level)
    if state.zero_point is None:
        return region
    if image.shape != (region.geometry.cell,) * 2 or not np.isfinite(image).all():
        raise ValueError("a reference is not one")
    reference = Reference(image=image, zero_point=np.array(state.zero_point), shadow=None, centre=state.centre)
    return replace(
        region, reference=reference, lock_point=state.lock_point, has_other_exposure=state.has_other_exposure
    )


class StateFile:
    """Lies in `calibration.folder`. Its time of change says when its daemon last ran."""

    def __init__(self, config: Config) -> None:
        self.path, self._config = Path(config.calibration.folder) / NAME, config

    def write(self, setup: Setup) -> None:
        """Replace it, whole or not at all."""
        changes: dict[str, dict[str, tuple[Any, Any]]] = {}
        for table, keys in _LIVE_KEYS.items():
            values = {key: (_value(self._config, table, key), _value(setup.config, table, key)) for key in keys}
            changes[table] = {key: (given, live) for key, (given, live) in values.items() if given != live}
        regions = [_state_of(region) for region in setup.regions]
        state = _State(geometry=_geometry(self._config), counts=setup.counts, changes=changes, regions=regions)
        blank = np.zeros((setup.geometry.cell,) * 2)
        images = [region.reference.image if region.reference else blank for region in setup.regions]
        content = io.BytesIO()
        np.savez(content, version=FORMAT_VERSION, state=state.model_dump_json(), references=images)
        make_folder(self.path.parent)
        with drafting(self.path, overwrite=True) as draft:
            draft.write_bytes(content.getbuffer())

    def touch(self) -> None:
        """Note that the daemon still runs."""
        os.utime(self.path)

    def _read(self) -> tuple[_State, np.ndarray]:
        age, most = time.time() - self.path.stat().st_mtime, self._config.reference.resume_s
        if abs(age) > most:
            raise InputError(f"it is {age:,.0f} s old, and reference.resume_s = {most:g}.")
        with np.load(io.BytesIO(self.path.read_bytes())) as file:
            if file["version"] != FORMAT_VERSION:
                raise InputError(f"its format is {file['version']}, not {FORMAT_VERSION}.")
            state = _State.model_validate_json(str(file["state"]))
            images = file["references"].astype(float)
        if state.geometry != _geometry(self._config):
            raise InputError("it is from another geometry.")
        return state, images

    def _with_changes(self, setup: Setup, state: _State) -> Setup:
        """Apply the keys that were changed while running, but for those that have since been edited in the config."""
        kept: dict[str, dict[str, Any]] = {table: {} for table in _LIVE_KEYS}
        for table, keys in _LIVE_KEYS.items():
            for key, (given, live) in state.changes[table].items():
                if key in keys and given == _value(self._config, table, key):
                    kept[table][key] = live
        return setup.with_settings(kept["sensor"], kept["reference"], kept["flags"]).with_exposure(kept["camera"])

    def resumed(self, setup: Setup) -> Setup:
        """Return `setup` as the last daemon left it, or raise a WfsError that says why the file is of no use."""
        try:
            state, images = self._read()
            setup = self._with_changes(setup, state)
            regions = tuple(_restored(*each) for each in zip(setup.regions, state.regions, images, strict=True))
        except OSError as error:
            raise InputError(f"it cannot be read: {error.strerror or error}.") from None
        except InputError:
            raise
        except (ValueError, KeyError, TypeError, EOFError, NotImplementedError, zipfile.BadZipFile):
            raise InputError("it is damaged.") from None
        return replace(setup, regions=regions, reference_count=state.counts[0], zero_point_count=state.counts[1])
