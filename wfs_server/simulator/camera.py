"""The simulator as a running camera."""

import itertools
import logging
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, closing
from typing import Self

import zmq

from wfs_server.config import Config
from wfs_server.protocol import sockets
from wfs_server.protocol.frames import Frame, encode_header
from wfs_server.simulator.outputs import open_output
from wfs_server.simulator.simulator import Exposure, Simulator

log = logging.getLogger(__name__)

Progress = Callable[[range], Iterable[int]]


class Pacer:
    """Keeps a rate. A tick that is late by up to `slack` periods is made up for; beyond that the time is lost."""

    def __init__(self, rate: float, slack: float = 1) -> None:
        self._period, self._slack = 1 / rate, slack / rate
        self._due = time.monotonic()

    def wait(self, stopping: Callable[[], bool]) -> None:
        while (early := self._due - time.monotonic()) > 0 and not stopping():
            time.sleep(min(early, 0.1))
        self._due = max(self._due, time.monotonic() - self._slack) + self._period


class SimulatedCamera:
    """Binds its endpoints when made. `run` sends frames until `stop`."""

    def __init__(self, config: Config) -> None:
        self._settings = config.simulator
        self._stopping = False
        with ExitStack() as stack:
            self._output = stack.enter_context(closing(open_output(config)))
            self._truth = None
            if endpoint := self._settings.truth_endpoint:
                self._truth = stack.enter_context(sockets.bind(zmq.PUB, endpoint, "simulator.truth_endpoint"))
            self.simulator = Simulator(config)
            self._resources = stack.pop_all()

    def _exposures(self, progress: Progress) -> Iterator[Exposure]:
        settings, expose = self._settings, self.simulator.expose
        if not (settings.replay_frames and self.simulator.repeats):
            return (expose(number / settings.frame_rate) for number in itertools.count())
        wanted = itertools.takewhile(lambda _: not self._stopping, progress(range(settings.replay_frames)))
        rendered = [expose(number / settings.frame_rate) for number in wanted]
        # There and back, so that the wavefront never jumps.
        return itertools.cycle(rendered + rendered[-2:0:-1])

    def run(self, frames: int | None = None, progress: Progress = iter) -> int:
        """Send `frames` frames, or with None go on for ever. Returns how many were sent."""
        exposures = self._exposures(progress)
        rate = f"up to {self._settings.frame_rate:g} frames/s" if self._output.paced else "the client's rate"
        log.info("ready: %s on %s", rate, self._output.description)
        pacer, sent = Pacer(self._settings.frame_rate), 0
        for exposure in itertools.islice(exposures, frames):
            if self._output.paced:
                pacer.wait(lambda: self._stopping)
            frame = Frame(self._output.first_number + sent, time.time_ns(), exposure.pixels)
            header = encode_header(frame, exposure.true_tilts)
            while not (self._stopping or self._output.send(frame, header)):
                continue
            if self._stopping:
                break
            if self._truth:
                self._truth.send(header)
            sent += 1
        log.info("stopped: %d frames sent", sent)
        return sent

    def stop(self) -> None:
        """Safe in a signal handler."""
        self._stopping = True

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._resources.close()
