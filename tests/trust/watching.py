"""Runs a sensor unattended over frames, as the daemon and `process` do, and keeps what it made of them."""

from typing import NamedTuple

import numpy as np

from tests.stand_ins import stamps_at
from wfs_server import Sensor
from wfs_server.offline.measuring import measure_all


class Watched(NamedTuple):
    sensor: Sensor
    shifts: np.ndarray
    flags: np.ndarray
    kinds: list[set[str]]
    """Of the findings after each frame."""

    def wrong(self, truth):
        """(frames, n): valid, and over half a pixel from `truth` about the first frame's mean."""
        truth = np.asarray(truth)
        errors = self.shifts - truth + truth[0].mean(axis=1, keepdims=True)
        return (self.flags == 0) & (np.hypot(errors[:, 0], errors[:, 1]) > 0.5)

    @property
    def ever(self):
        return set().union(*self.kinds)


def watch(config, frames, step=0.01, calibration=None):
    sensor, shifts, flags, kinds = Sensor(config, calibration), [], [], []
    for measured in measure_all(sensor, frames, stamps_at(step * np.arange(len(frames)))):
        shifts.append(measured.measurement.shifts)
        flags.append(measured.measurement.flags)
        kinds.append({str(finding.kind) for finding in sensor.findings})
    return Watched(sensor, np.array(shifts), np.array(flags), kinds)
