"""The simulator with its mirrors in the light path."""

import time
from collections import deque
from typing import Any, NamedTuple

import numpy as np

from wfs_server.errors import ConfigError, ProtocolError
from wfs_server.protocol import mirror
from wfs_server.simulator.answers import Answers
from wfs_server.simulator.light_path import Exposure
from wfs_server.simulator.science import LongExposure
from wfs_server.simulator.simulator import Simulator

Reply = dict[str, Any]
_SCIENCE_EVERY = 4
"""At most one frame in so many adds its wavefront to the Strehl ratios."""
_SCIENCE_SAMPLES = 4096
"""In lockstep the fast optics add at most so many pupil samples for each frame, which keeps a large pupil quick."""
_SCIENCE_TIME_FRACTION = 0.04
"""Running free, they spend at most this fraction of the time on them."""


class _Shown(NamedTuple):
    """What shaped the latest frame's wavefront."""

    time: float
    strength: float
    command: np.ndarray
    shake: tuple[float, float] = (0.0, 0.0)


class AdaptiveOptics:
    """Each method that takes a request is named after its command. Simulated time passes only in `expose`."""

    def __init__(self, simulator: Simulator) -> None:
        self._simulator, self._config, self._path = simulator, simulator.config, simulator.path
        self._mirrors, self._pupil = self._path.mirrors, simulator.lenslets.pupil(self._path.axis)
        self._command = np.zeros_like(self._mirrors.strokes)
        self._on_the_way = deque([self._command] * self._config.mirror.delay_frames)
        self._shown = _Shown(0.0, 0.0, self._command)
        self._ready: Exposure | None = None
        self.latest: Exposure | None = None
        """The frame that lockstep repeats. It always shows the present conditions."""
        self._random = np.random.default_rng((self._config.simulator.seed, 12))
        fast = self._config.simulator.optics == "fast"
        self._science_is_timed = fast and not self._config.mirror.lockstep
        self._science_every = max(_SCIENCE_EVERY, self._pupil.size // _SCIENCE_SAMPLES if fast else 0)
        self.answers = Answers(self._config.mirror.delay_frames)
        self.steps = self.moves = self.rejected = 0
        self._science_step, self._science_time = 0, 0.0
        self.reset_exposure(mirror.ResetExposure())

    @property
    def _time(self) -> float:
        return self.steps / self._config.simulator.frame_rate

    def prepare(self) -> None:
        """Render the next frame now, if no command that is still to come can change it."""
        if self._on_the_way and self._ready is None:
            self._ready = self._simulator.expose(self._time, command=self._on_the_way[0])

    @property
    def shown_time(self) -> float:
        """The simulated time of the latest frame."""
        return self._shown.time

    def expose(self) -> Exposure:
        """Return the next frame, and send the latest command on its way."""
        self._on_the_way.append(self._command)
        command = self._on_the_way.popleft()
        self._shown = _Shown(self._time, self._simulator.strength, command, self._simulator.shake(self._time))
        self.latest = self._ready or self._simulator.expose(self._time, command=command)
        self._ready = None
        self.steps += 1
        return self.latest

    def _wavefronts(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the latest frame's phase without the mirrors, and with them."""
        uncorrected = self._path.wavefront(self._shown.time) * np.float32(self._shown.strength)
        if any(self._shown.shake):
            self._mirrors.tilt(uncorrected, np.array(self._shown.shake, np.float32))
        return uncorrected, uncorrected + self._mirrors.phase(self._shown.command)

    def observe(self) -> None:
        """Add the latest frame to the long exposures, if that is due."""
        start = time.monotonic()
        if self.steps < self._science_step or start < self._science_time:
            return
        for exposure, wavefront in zip((self._open, self._closed), self._wavefronts(), strict=True):
            exposure.add(wavefront)
        self._science_step = self.steps + self._science_every
        if self._simulator.vibrations:
            # At even intervals, a vibration of that period would seem to stand still.
            self._science_step += int(self._random.integers(self._science_every))
        if self._science_is_timed:
            self._science_time = start + (time.monotonic() - start) / _SCIENCE_TIME_FRACTION

    def describe(self, _: mirror.Describe) -> Reply:
        settings = self._config.mirror.model_dump(exclude={"endpoint"})
        return settings | {
            "actuators": self._mirrors.positions.tolist(),
            "peak_um": self._mirrors.influence.peak_um,
            "frame_rate": self._config.simulator.frame_rate,
        }

    def move(self, request: mirror.Move) -> Reply:
        wanted, strokes = request.vector(len(self._mirrors.positions)), self._mirrors.strokes
        if request.frame is not None:
            self.answers.note_answer(request.frame)
        self._command = np.minimum(np.maximum(wanted, -strokes), strokes)
        self.moves += 1
        return {"clipped": int(np.count_nonzero(self._command != wanted))}

    def conditions(self, request: mirror.Conditions) -> Reply:
        if changes := request.model_dump(exclude_unset=True):
            try:
                self._simulator.change(changes, self._time)
            except ConfigError as error:
                raise ProtocolError(f"conditions: {error.problem.removesuffix('.')}") from None
            self._ready = None
            if self._config.mirror.lockstep and self.latest:
                self.latest = self._simulator.expose(self._shown.time, command=self._shown.command, again=True)
        return self._simulator.conditions

    def reset_exposure(self, _: mirror.ResetExposure) -> Reply:
        self._closed, self._open = (LongExposure(self._pupil, self._path.science_stride) for _ in range(2))
        self._exposed_from, self._science_step, self._science_time = self.steps, self.steps + 1, 0.0
        self.answers.reset()
        return {}

    def report(self, request: mirror.Report) -> Reply:
        nanometres = self._wavefronts()[1] * np.float32(self._config.simulator.wavelength * 1e9 / (2 * np.pi))
        nanometres -= np.average(nanometres, weights=self._pupil)
        nanometres *= self._pupil > 0
        reply = self.answers.report() | {
            "time_s": self._time,
            "exposure_s": (self.steps - self._exposed_from) / self._config.simulator.frame_rate,
            "strehl": self._closed.strehl,
            "strehl_open": self._open.strehl,
            "residual_nm": float(np.sqrt(np.average(nanometres**2, weights=self._pupil))),
            "dm": self._command[:-2].astype("<f4").tobytes(),
            "tip_tilt": self._command[-2:].tolist(),
            "moves": self.moves,
            "rejected": self.rejected,
        }
        if request.wavefront:
            reply |= {"shape": nanometres.shape, "wavefront": nanometres.astype("<f4").tobytes()}
        return reply
