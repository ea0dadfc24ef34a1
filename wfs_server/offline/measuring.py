"""Frames to measurements, with the supervisor at work on the frames' own clock."""

from collections.abc import Iterable, Iterator
from time import time_ns
from typing import NamedTuple

import numpy as np

from wfs_server.measurement import Measurement
from wfs_server.protocol.slopes import Slopes
from wfs_server.sensor.sensor import Sensor
from wfs_server.sensor.setup import Setup


class Measured(NamedTuple):
    frame: np.ndarray
    measurement: Measurement
    message: Slopes
    """What the daemon would have published."""


def _message(setup: Setup, m: Measurement, seq: int, stamp: tuple[int, int], setup_count: int) -> Slopes:
    return Slopes(
        run="process",
        seq=seq,
        frame=int(stamp[0]),
        t_camera_ns=int(stamp[1]),
        t_received_ns=0,
        t_published_ns=time_ns(),
        state=setup.state_of(m),
        reference=setup.reference_count,
        zero_point=setup.zero_point_count,
        setup=setup_count,
        tilts=m.tilts,
        sigma=m.sigma,
        flags=m.flags,
        intensity=m.intensity,
        tip_tilt=m.tip_tilt,
        regions=len(setup.regions),
        modes=m.modes,
        modes_sigma=m.modes_sigma,
    )


def measure_all(sensor: Sensor, frames: Iterable[np.ndarray], stamps: Iterable[tuple[int, int]]) -> Iterator[Measured]:
    """Measure frames as the daemon would. One that gives a reference is measured against it.

    `stamps` are each frame's number and its time in ns.
    """
    sensor.supervisor.unattended = True
    setup_count = 0
    for seq, (frame, stamp) in enumerate(zip(map(sensor.as_frame, frames), stamps, strict=True)):
        before = sensor.setup
        measurement = sensor.process(frame, stamp[1] / 1e9)
        if sensor.setup.referenced and not before.referenced:
            measurement = sensor.setup.meter.measure(frame, new_frame=False)
        if sensor.setup is not before:
            setup_count += 1
        yield Measured(frame, measurement, _message(sensor.setup, measurement, seq, stamp, setup_count))
