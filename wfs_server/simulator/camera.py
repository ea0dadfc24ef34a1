"""The simulator as a running camera."""

import itertools
import logging
import math
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, closing
from typing import NamedTuple

import zmq

from wfs_server.closing import Closing
from wfs_server.config import Config
from wfs_server.errors import ConfigError
from wfs_server.protocol import sockets
from wfs_server.protocol.frames import Frame, encode_header
from wfs_server.readiness import announce_ready
from wfs_server.scheduling import ask_for_short_turns
from wfs_server.simulator.adaptive import AdaptiveOptics
from wfs_server.simulator.delivery import Delivery
from wfs_server.simulator.light_path import Exposure
from wfs_server.simulator.mirror_server import MirrorServer
from wfs_server.simulator.outputs import open_output
from wfs_server.simulator.simulator import Simulator

log = logging.getLogger(__name__)

_REPLAY_BYTES = 512 << 20
_REPEAT_S = 0.05
Progress = Callable[[range], Iterable[int]]


class _Shot(NamedTuple):
    exposure: Exposure
    time: float
    """Simulated seconds."""
    repeat: bool = False
    """Whether lockstep has sent this step before."""


class Pacer:
    """Keeps a rate. A late tick is made up for, but as with a camera's readout, no two come within half a period."""

    def __init__(self, rate: float) -> None:
        self._period = 1 / rate
        self._due = time.monotonic()

    @property
    def remaining(self) -> float:
        return self._due - time.monotonic()

    def wait(self, stopping: Callable[[], bool]) -> None:
        while (early := self.remaining) > 0 and not stopping():
            time.sleep(min(early, 0.1))
        self._due = max(self._due, time.monotonic() - self._period / 2) + self._period


class SimulatedCamera(Closing):
    """Binds its endpoints when made. `run` sends frames until `stop`."""

    def __init__(self, config: Config) -> None:
        self._settings = config.simulator
        self._stopping, self._lockstep = False, config.mirror.lockstep
        self._exposed = self._sent = 0
        self._delivery = Delivery()
        with ExitStack() as stack:
            self._output = stack.enter_context(closing(open_output(config)))
            self._truth = None
            if endpoint := self._settings.truth_endpoint:
                self._truth = stack.enter_context(sockets.bind(zmq.PUB, endpoint, "simulator.truth_endpoint"))
            self._mirror = None
            if config.mirror.endpoint:
                if not self._output.paced:
                    raise ConfigError(
                        'mirror.endpoint needs camera.source = "zmq" or "milk", where the simulator sets the pace.'
                    )
                self._mirror = stack.enter_context(closing(MirrorServer(config.mirror.endpoint)))
            self.simulator = Simulator(config)
            self._resources = stack.pop_all()

    def _exposures(self, progress: Progress) -> Iterator[Exposure]:
        settings, expose = self._settings, self.simulator.expose
        if not self.simulator.is_replayed:
            return (expose(number / settings.frame_rate) for number in itertools.count())
        fitting = max(_REPLAY_BYTES // (2 * math.prod(self.simulator.config.camera.shape)), 2)
        wanted = itertools.takewhile(
            lambda _: not self._stopping, progress(range(min(settings.replay_frames, fitting)))
        )
        rendered = [expose(number / settings.frame_rate) for number in wanted]
        # There and back, so that the wavefront never jumps.
        return itertools.cycle(rendered + rendered[-2:0:-1])

    def _paced(self, exposures: Iterator[Exposure]) -> Iterator[_Shot]:
        pacer = Pacer(self._settings.frame_rate)
        for number, exposure in enumerate(exposures):
            if self._output.paced:
                pacer.wait(lambda: self._stopping)
            yield _Shot(exposure, number / self._settings.frame_rate)

    @property
    def _next_number(self) -> int:
        return self._output.first_number + self._exposed

    def _answer(self, mirror: MirrorServer, optics: AdaptiveOptics, timeout: float) -> str | None:
        return mirror.serve(optics, self._next_number, timeout)

    def _running_free(self, mirror: MirrorServer, optics: AdaptiveOptics) -> Iterator[_Shot]:
        """Each frame is rendered while the controller works on the last. The mirror takes its command as it leaves."""
        pacer = Pacer(self._settings.frame_rate)
        while True:
            # A flood of requests delays a frame, and does not stop the camera.
            deadline = time.monotonic() + max(pacer.remaining, 0) + _REPEAT_S
            while not self._stopping and time.monotonic() < deadline:
                if self._answer(mirror, optics, min(pacer.remaining, 0.1)) is None and pacer.remaining <= 0:
                    break
            pacer.wait(lambda: self._stopping)
            exposure = optics.expose()
            optics.answers.note_frame(self._next_number, optics.steps)
            yield _Shot(exposure, optics.shown_time)
            optics.observe()
            optics.prepare()

    def _in_lockstep(self, mirror: MirrorServer, optics: AdaptiveOptics) -> Iterator[_Shot]:
        """Each move brings on the next frame. Until then the last one is repeated, for a daemon that joins late."""
        moved = True
        while True:
            exposure = optics.expose() if moved or optics.latest is None else optics.latest
            optics.answers.note_frame(self._next_number, optics.steps)
            yield _Shot(exposure, optics.shown_time, repeat=not moved)
            optics.observe()
            optics.prepare()
            moved, deadline = False, time.monotonic() + _REPEAT_S
            while not moved and (left := deadline - time.monotonic()) > 0:
                moved = self._answer(mirror, optics, left) == "move"

    def _deliver(self, shot: _Shot) -> None:
        """Send the frame, on time or late, or drop it. Its truth is sent either way."""
        frame = Frame(self._next_number, time.time_ns(), shot.exposure.pixels)
        header = encode_header(frame, shot.exposure.true_tilts)
        fate = self._delivery.fate(self.simulator.faults.at(shot.time), shot.repeat)
        if fate.late_s:
            time.sleep(fate.late_s)
        while not self._stopping:
            if self._output.drop() if fate.dropped else self._output.send(frame, header):
                if self._truth:
                    self._truth.send(header)
                self._exposed += 1
                self._sent += not fate.dropped
                return

    def run(self, frames: int | None = None, progress: Progress = iter) -> int:
        """Expose `frames` frames, or with None go on for ever. Returns how many were sent."""
        rate = f"up to {self._settings.frame_rate:g} frames/s" if self._output.paced else "the client's rate"
        if self._mirror is None:
            shots = self._paced(self._exposures(progress))
        elif self._lockstep:
            shots, rate = self._in_lockstep(self._mirror, AdaptiveOptics(self.simulator)), "in lockstep"
        else:
            shots = self._running_free(self._mirror, AdaptiveOptics(self.simulator))
        if self._mirror is None:
            ask_for_short_turns()
        announce_ready(log, f"{rate} on {self._output.description}")
        for shot in itertools.islice(shots, frames):
            self._deliver(shot)
            if self._stopping:
                break
        log.info("stopped: %d frames sent", self._sent)
        return self._sent

    def stop(self) -> None:
        """Safe in a signal handler."""
        self._stopping = True

    def close(self) -> None:
        self._resources.close()
