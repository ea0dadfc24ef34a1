"""Python's side of the frame loop, which itself is in kernels/loop/loop.hpp.

Setups and camera connections go in, and a snapshot and rings of samples come out. The loop never waits for any of it.
"""

import contextlib
import itertools
import threading
import time
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import zmq

from wfs_server import _native
from wfs_server.daemon.setup_history import SetupHistory
from wfs_server.measurement import ROWS, Measurement
from wfs_server.protocol.slopes import NO_CAMERA, STATES
from wfs_server.protocol.status import Counters
from wfs_server.sensor.sensor import Sensor
from wfs_server.sensor.setup import Setup

_SETTLING_S = 0.002
WIDEST_PIXEL = 4


class Sample(NamedTuple):
    number: int
    t_ns: int
    pixels: np.ndarray
    """(rows, columns); empty if they were not asked for, or needed more room than was."""
    measurement: Measurement
    state: str
    setup: Setup | None
    """What it was measured with, unless that has been replaced and is gone."""


class Timings(NamedTuple):
    """Nanoseconds, for each of the latest frames in no order. The first two last until its tilts were published."""

    from_camera: np.ndarray
    from_receipt: np.ndarray
    measuring: np.ndarray


class Ring:
    """Samples that the loop adds while there is room."""

    def __init__(self, native: _native.Samples, setups: "weakref.WeakValueDictionary[int, Setup]") -> None:
        self.native, self._setups = native, setups

    def wait(self, timeout: float) -> bool:
        """Until it is full. Returns whether it is."""
        deadline = time.monotonic() + timeout
        while not self.native.wait_until_full(max(round((deadline - time.monotonic()) * 1e9), 0)):
            if time.monotonic() >= deadline:
                return False
        return True

    def samples(self) -> list[Sample]:
        """Their pixels lie in the ring, and last until `drain` makes room."""
        found = []
        for index in range(len(self.native)):
            result, rows, flags, modes, pixels = self.native[index]
            arrays = np.frombuffer(rows, np.float32).reshape(ROWS, -1), np.frombuffer(flags, np.uint16)
            frame = np.empty((0, 0)) if pixels is None else np.asarray(pixels)
            measurement = Measurement(*arrays, result.summary, *np.frombuffer(modes, np.float32).reshape(2, -1))
            setup = self._setups.get(result.setup)
            found.append(Sample(result.number, result.t_camera_ns, frame, measurement, result.state, setup))
        return found

    def drain(self) -> list[Sample]:
        found = self.samples()
        for _ in found:
            self.native.pop()
        return found


class LiveSensor(Sensor):
    """A sensor whose every new setup also goes to the frame loop."""

    hand_over: Callable[[Setup], None] | None = None

    def _put_to_use(self, setup: Setup) -> None:
        if self.hand_over:
            self.hand_over(setup)
        super()._put_to_use(setup)

    def look_at(self, sample: Sample, now: float) -> None:
        """Show the supervisor a frame that the loop has measured, and put its decisions to use."""
        self._look(sample.pixels, sample.measurement, now)


class FrameLoop:
    """One thread calls `run`. Any other may use the rest."""

    def __init__(self, sensor: LiveSensor, context: zmq.Context, outlets: Sequence[_native.Outlet]) -> None:
        self.sensor, self.context = sensor, context
        self._shape = sensor.config.camera.shape
        self._native = _native.Loop(sensor.setup.sizes, outlets)
        self.stop, self.snapshot = self._native.stop, self._native.snapshot
        self.count_rejected = self._native.count_rejected
        self.on_connected: Callable[[], object] = lambda: None
        self._setups: weakref.WeakValueDictionary[int, Setup] = weakref.WeakValueDictionary()
        self.history = SetupHistory()
        self._numbers = itertools.count(1)
        self._running = False
        self._rings: list[_native.Samples] = []
        self._changing_rings = threading.Lock()
        self._sharing = threading.Lock()
        self._shared = contextlib.ExitStack()
        self._buffers: Sequence[np.ndarray] = ()
        self._shared_with: set[str] = set()
        sensor.hand_over = self._hand_over
        self._hand_over(sensor.setup)
        # Started now even for another backend, so that `[realtime]` finds them, whatever is configured later.
        self._workers = self.sensor.setup.pool.workers

    def _hand_over(self, setup: Setup) -> None:
        measurer = setup.meter.native
        number = next(self._numbers)
        self._setups[number] = setup
        self._share_buffers(setup)
        self.history.add(number, setup)
        self._native.give_setup(measurer, number, *setup.counts, setup.active_count, setup.referenced)

    def run(self, busy_poll: bool = False) -> None:
        """Until `stop`, without the GIL. It raises what a Python source or backend raises."""
        if self._workers:
            self._workers.dedicate()
        self._running = True
        try:
            self._native.run(busy_poll)
        finally:
            self._running = False
            self.stop()

    @property
    def stopping(self) -> bool:
        return self._native.stopping

    def connect(self, feed: _native.Feed | None, buffers: Sequence[np.ndarray] = ()) -> None:
        self._native.give_feed(feed)
        while not self._native.feed_settled() and self._running:
            time.sleep(_SETTLING_S)
        with self._sharing:
            self._shared.close()
            self._buffers, self._shared_with = buffers, set()
        self._share_buffers(self.sensor.setup)
        if feed:
            self.on_connected()

    def _share_buffers(self, setup: Setup) -> None:
        """A backend keeps its access until the connection ends, because the loop may still be measuring with it."""
        backend = setup.choice.backend
        with self._sharing:
            if self._buffers and backend.name not in self._shared_with:
                self._shared_with.add(backend.name)
                self._shared.enter_context(backend.reading_in_place(self._buffers))

    def state_in(self, snapshot: _native.Snapshot) -> str:
        silent_s = (time.monotonic_ns() - snapshot.published_monotonic_ns) / 1e9
        alive = snapshot.published and silent_s <= self.sensor.config.camera.timeout_s
        return snapshot.latest.state if alive else NO_CAMERA

    @property
    def state(self) -> str:
        return self.state_in(self.snapshot())

    def setup_of(self, result: _native.Result) -> Setup | None:
        return self._setups.get(result.setup)

    def timings(self, published: int) -> Timings:
        return Timings(*np.frombuffer(self._native.timings_ns(), np.int64).reshape(3, -1)[:, :published])

    def new_ring(
        self,
        capacity: int,
        states: Sequence[str] = STATES,
        interval_s: float = 0,
        pixel_bytes: int = WIDEST_PIXEL,
        keeps_latest: bool = False,
    ) -> Ring:
        """Return a ring, not yet filled, for the frames in one of `states`, at least `interval_s` apart."""
        wanted = sum(1 << STATES.index(state) for state in states)
        interval_ns = round(interval_s * 1e9)
        sizes = self.sensor.setup.sizes
        native = _native.Samples(capacity, sizes, self._shape, wanted, interval_ns, pixel_bytes, keeps_latest)
        return Ring(native, self._setups)

    def start_filling(self, ring: Ring) -> None:
        with self._changing_rings:
            self._rings.append(ring.native)
            self._native.give_rings(self._rings)

    def stop_filling(self, ring: Ring) -> None:
        """The loop may still add one sample, until `wait_a_turn` has returned."""
        with self._changing_rings:
            self._rings.remove(ring.native)
            self._native.give_rings(self._rings)

    def wait_a_turn(self) -> None:
        """Return once the loop has taken up all that it was given."""
        first = self.snapshot().turns
        while self._running and self.snapshot().turns < first + 2:
            time.sleep(_SETTLING_S)

    @contextlib.contextmanager
    def ring(
        self, capacity: int, states: Sequence[str] = STATES, interval_s: float = 0, pixel_bytes: int = WIDEST_PIXEL
    ) -> Iterator[Ring]:
        """A `new_ring`, which fills while the block lasts."""
        ring = self.new_ring(capacity, states, interval_s, pixel_bytes)
        self.start_filling(ring)
        try:
            yield ring
        finally:
            self.stop_filling(ring)

    def take(self, timeout: float) -> Sample | None:
        """The next frame, or None if none comes in time."""
        with self.ring(1) as ring:
            return ring.samples()[0] if ring.wait(timeout) else None


def counters_in(snapshot: _native.Snapshot) -> Counters:
    skipped = snapshot.superseded + snapshot.missed
    return Counters(
        published=snapshot.published,
        skipped=skipped,
        rejected=snapshot.rejected,
        missed=snapshot.missed,
        repeated=snapshot.repeated,
    )
