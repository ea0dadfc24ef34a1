"""From files of frames to a file of tilts, for `wfs-server process`."""

import contextlib
import itertools
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from wfs_server.errors import UnusableFrameError
from wfs_server.files.atomic import drafting
from wfs_server.files.frames import FitsFrames
from wfs_server.protocol.slopes import LOST, TRACKING, Slopes, SlopesEncoder, decode_slopes
from wfs_server.sensor.sensor import Sensor
from wfs_server.sensor.state import state_of
from wfs_server.telemetry.aot import AotWriter, Template
from wfs_server.telemetry.rows import sections

_CHUNK = 128


def measure_all(sensor: Sensor, frames: Iterable[np.ndarray], times: Iterable[float]) -> Iterator[Slopes]:
    """The daemon's messages for these frames. The reference is renewed on the frames' own clock."""
    settings, encoder = sensor.config.reference, SlopesEncoder("process")
    renewed = tracked = 0.0
    for number, (frame, time) in enumerate(zip(frames, times, strict=True)):
        before = sensor.setup
        measurement = sensor.process(frame)
        state = state_of(before, measurement)
        with contextlib.suppress(UnusableFrameError):
            if settings.renew and state == TRACKING and 0 < settings.interval_s <= time - renewed:
                sensor.refresh_reference(frame, force=time - renewed > settings.interval_s + settings.patience_s)
            elif settings.renew and state == LOST and time - tracked > settings.lost_s:
                sensor.set_reference(frame)
        if sensor.setup is not before:
            renewed, measurement = time, sensor.process(frame)
            state = state_of(sensor.setup, measurement)
        tracked = tracked if state == LOST else time
        yield decode_slopes(encoder.encode(measurement, number, round(time * 1e9), 0, state, sensor.setup.counts))


def process_files(
    sensor: Sensor, files: FitsFrames, frames: Iterable[np.ndarray], output: Path, overwrite: bool
) -> float:
    """Write a row for each of `frames`, which are those of `files`. Returns the part of the tilts that is valid."""
    times, origin = files.times(sensor.config.camera.frame_rate)
    cards = {"TIMESRC": origin, "CALIB": sensor.setup.calibration.name}
    template = Template(sensor.geometry.centres, sensor.config.daemon_tables(), cards)
    messages, previous, valid = measure_all(sensor, frames, times), None, 0
    with drafting(output, overwrite) as draft, AotWriter(draft, template, len(files)) as writer:
        while chunk := list(itertools.islice(messages, _CHUNK)):
            writer.append(sections(chunk, previous))
            previous, valid = chunk[-1], valid + sum(int(message.valid.sum()) for message in chunk)
    return valid / (len(files) * sensor.geometry.count)
