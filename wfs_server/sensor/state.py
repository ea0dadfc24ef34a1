"""The state that one measurement shows."""

from wfs_server.backends.measurement import Measurement
from wfs_server.protocol.slopes import ACQUIRING, LOST, NO_LIGHT, TRACKING
from wfs_server.sensor.setup import Setup

_MIN_LIT = 0.25


def state_of(setup: Setup, measurement: Measurement) -> str:
    if measurement.valid_count:
        return TRACKING
    if measurement.lit_count < max(_MIN_LIT * setup.active_count, 1):
        return NO_LIGHT
    return ACQUIRING if setup.reference is None else LOST
