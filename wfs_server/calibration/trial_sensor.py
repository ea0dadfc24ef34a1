"""The sensor with which a calibration or a config is tried on some frames."""

from typing import Any

from wfs_server.config import Config
from wfs_server.config.reader import with_changes
from wfs_server.sensor.calibration import Calibration
from wfs_server.sensor.sensor import Sensor


def trial_sensor(config: Config, calibration: Calibration, **keys: Any) -> Sensor:
    """Return one that measures by SDF on one core, with no modes. `keys` are further ones for `[sensor]`."""
    changes: dict[str, dict[str, Any]] = {
        "sensor": {"backend": "cpu", "mismatch": "sdf", "threads": 1, **keys},
        "modes": {"zernike": 0, "matrix": None},
        "flags": {"repeats": 0},
    }
    return Sensor(with_changes(config, changes), calibration)
