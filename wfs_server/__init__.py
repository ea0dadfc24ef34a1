"""A real-time Shack–Hartmann wavefront sensor for solar adaptive optics."""

import importlib
import pkgutil
from typing import TYPE_CHECKING, Any

# Python started in a checkout imports these sources, and must still find the installed compiled module.
__path__ = pkgutil.extend_path(__path__, __name__)
__version__ = "0.4.0"

if TYPE_CHECKING:
    from wfs_server.config import Config, load_config
    from wfs_server.devices.publisher import FramePublisher
    from wfs_server.errors import WfsError
    from wfs_server.flags import Flag
    from wfs_server.measurement import Measurement
    from wfs_server.protocol.client import TiltSubscriber
    from wfs_server.seeing.estimate import estimate_seeing
    from wfs_server.sensor.calibration import Calibration
    from wfs_server.sensor.images import measure_shifts
    from wfs_server.sensor.sensor import Sensor

__all__ = [
    "Calibration",
    "Config",
    "Flag",
    "FramePublisher",
    "Measurement",
    "Sensor",
    "TiltSubscriber",
    "WfsError",
    "estimate_seeing",
    "load_config",
    "measure_shifts",
]

# Imported on first use, so that a client does not load the sensor.
_MODULES = {
    "Calibration": "sensor.calibration",
    "Config": "config",
    "Flag": "flags",
    "FramePublisher": "devices.publisher",
    "Measurement": "measurement",
    "Sensor": "sensor.sensor",
    "TiltSubscriber": "protocol.client",
    "WfsError": "errors",
    "estimate_seeing": "seeing.estimate",
    "load_config": "config",
    "measure_shifts": "sensor.images",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return sorted([*globals(), *__all__])
