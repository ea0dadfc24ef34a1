"""Frame in, slopes out. Nothing here waits for a client, a disk, a log or a reference."""

import select
import time
from array import array
from collections import deque
from collections.abc import Callable

from wfs_server.backends.measurement import Measurement
from wfs_server.daemon.tap import FrameTap, Sample
from wfs_server.protocol.slopes import ACQUIRING, LOST, NO_CAMERA, NO_LIGHT, TRACKING, SlopesEncoder
from wfs_server.protocol.status import Counters
from wfs_server.sensor.sensor import Sensor
from wfs_server.sensor.setup import Setup
from wfs_server.sources.interface import Source

HISTORY = 2048
"""Frames whose latency is kept."""
_MIN_LIT = 0.25
_SAMPLE_S = 0.015


def state_of(setup: Setup, measurement: Measurement) -> str:
    if measurement.valid_count:
        return TRACKING
    if measurement.lit_count < max(_MIN_LIT * setup.active_count, 1):
        return NO_LIGHT
    return ACQUIRING if setup.reference is None else LOST


class FrameLoop:
    """One thread runs it. Others may read its attributes, and use `tap`."""

    def __init__(self, sensor: Sensor, source: Source, run: str, send: Callable[[bytes], object]) -> None:
        self.sensor, self.source, self._send = sensor, source, send
        self.encoder = SlopesEncoder(run)
        self.tap = FrameTap()
        self.stopping = False
        self.turns = 0
        """Grows as long as the loop is alive, with frames or without."""
        self.latest: tuple[Setup, Measurement, str] | None = None
        self.latencies_ns, self.camera_latencies_ns = array("q", bytes(8 * HISTORY)), array("q", bytes(8 * HISTORY))
        self.recent: deque[Measurement] = deque(maxlen=32)
        """A measurement every `_SAMPLE_S`, for whoever takes them."""
        self._next_sample = 0.0
        self._missed = self._accounted = 0
        self._expected: int | None = None
        self._frame_time = -float("inf")

    @property
    def state(self) -> str:
        if self.latest is None or time.monotonic() - self._frame_time > self.sensor.config.camera.timeout_s:
            return NO_CAMERA
        return self.latest[2]

    @property
    def counters(self) -> Counters:
        source, missed = self.source, self._missed
        return Counters(
            published=self.encoder.count, skipped=source.superseded + missed, rejected=source.rejected, missed=missed
        )

    def _count_missed(self, number: int) -> None:
        """Numbers that the camera has used and the source has not seen. A camera that starts again misses none."""
        accounted = self.source.superseded + self.source.rejected
        if self._expected is not None:
            self._missed += max(number - self._expected - (accounted - self._accounted), 0)
        self._expected, self._accounted = number + 1, accounted

    def run(self, busy_poll: bool = False) -> None:
        source, sensor, encoder, tap, send = self.source, self.sensor, self.encoder, self.tap, self._send
        while not self.stopping:
            self.turns += 1
            frame = source.receive(not busy_poll)
            if frame is None:
                tap.serve(None)
                # The cheapest call that lets another thread take the GIL.
                select.select((), (), (), 0)
                continue
            number, t_camera, pixels = frame
            setup, t_received = sensor.setup, source.t_received_ns
            measurement = setup.meter.measure(pixels)
            if not source.intact():
                continue
            state = state_of(setup, measurement)
            slot = encoder.count % HISTORY
            send(encoder.encode(measurement, number, t_camera, t_received, state, setup.counts))

            self.latencies_ns[slot] = encoder.t_published_ns - t_received
            self.camera_latencies_ns[slot] = encoder.t_published_ns - t_camera
            self.latest, self._frame_time = (setup, measurement, state), time.monotonic()
            self._count_missed(number)
            if self._frame_time >= self._next_sample:
                self._next_sample = self._frame_time + _SAMPLE_S
                self.recent.append(measurement)
            if tap.requests:
                tap.serve(Sample(pixels, number, measurement, state))
