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


def save(calibration: Calibration, config: Config) -> dict[str, Any]:
    """Check it, and write it as the newest. Returns what a daemon would reply."""
    calibration.check(config)
    regions = [Geometry.from_config(config, number) for number in range(len(config.sensor.regions))]
    found = [calibration.corrections(geometry, config.camera.full_scale) for geometry in regions]
    masked = [r * regions[0].count + number for r, each in enumerate(found) for number in each.spoilt]
    return report(CalibrationFolder(config).save(calibration), sum(each.bad_count for each in found), masked)


def amend(change: Callable[[Calibration], Calibration], config: Config) -> dict[str, Any]:
    """Save a change to the newest calibration. One that does not fit `config` stays on disk, and is not built on."""
    try:
        latest = CalibrationFolder(config).latest()
    except OtherSettingsError as error:
        log.warning("%s The new calibration keeps none of its parts.", error.problem)
        latest = Calibration()
    return save(change(latest), config)
