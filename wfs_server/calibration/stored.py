"""Changing the calibration in `calibration.folder` with no daemon."""

import logging
from collections.abc import Callable
from typing import Any

from wfs_server.calibration.changes import report
from wfs_server.config import Config
from wfs_server.files.calibrations import CalibrationFolder, OtherSettingsError
from wfs_server.sensor.calibration import Calibration
from wfs_server.sensor.geometry import Geometry

log = logging.getLogger(__name__)


def latest_that_fits(folder: CalibrationFolder, fallback: Calibration) -> Calibration:
    """The newest calibration. One that was taken with other settings stays on disk, and is not built on."""
    try:
        return folder.latest(any_exposure=True)
    except OtherSettingsError as error:
        log.warning("%s The new calibration keeps none of its parts.", error.problem)
        return fallback


def _effects(calibration: Calibration, config: Config) -> tuple[int, list[int]]:
    """Check it, and return how many pixels are bad and which subapertures are masked."""
    calibration.check(config)
    regions = [Geometry.from_config(config, number) for number in range(len(config.sensor.regions))]
    found = [calibration.corrections(geometry, config.camera.full_scale) for geometry in regions]
    count = regions[0].count
    masked = [region * count + number for region, each in enumerate(found) for number in each.masked]
    return sum(each.bad_count for each in found), masked


def save(calibration: Calibration, config: Config) -> dict[str, Any]:
    """Check it, and write it as the newest. Returns what a daemon would reply."""
    effects, folder = _effects(calibration, config), CalibrationFolder(config)
    with folder.locked():
        return report(folder.save(calibration), *effects)


def amend(change: Callable[[Calibration], Calibration], config: Config) -> dict[str, Any]:
    """Save a change to the newest calibration. If another writer is quicker, the change is made again, to theirs."""
    folder = CalibrationFolder(config)
    while True:
        built_on = folder.latest_name()
        changed = change(latest_that_fits(folder, Calibration()))
        effects = _effects(changed, config)
        with folder.locked():
            if folder.latest_name() == built_on:
                return report(folder.save(changed), *effects)
