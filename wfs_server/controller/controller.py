"""A leaky integrator that drives the simulator's mirrors from the daemon's tilts."""

import time

import numpy as np

from wfs_server.controller.reconstructor import Reconstructor
from wfs_server.errors import WfsError
from wfs_server.flags import Flag
from wfs_server.protocol.client import TiltSubscriber
from wfs_server.protocol.mirror import MirrorClient
from wfs_server.protocol.slopes import TRACKING, Slopes
from wfs_server.pupil.wavefront import mean_of_regions

GAIN, LEAK, REGULARISATION = 0.5, 0.01, 0.02
POKE_UM, POKE_ARCSEC = 0.2, 0.5
"""A typical command."""
_PATTERN_FRACTION = 0.3
"""Of that, the rms with which all actuators move at once to be measured. More would blur the images."""
_PATTERN_ARCSEC = 0.5
"""The patterns are made smaller if they would move the images by more than this, rms, and out of the search range."""
_TRIAL_FRACTION = 0.25
"""Of its size, at which one pattern is tried first."""
_FEWEST_PATTERNS = 64
"""A mirror of a few modes gets more patterns than it needs, to average the noise."""
_UNCORRELATED_FRACTION = 0.1
"""Of a measured shape's variance, this much is its own. Modes all have one centre, and would else move as one."""
STALE_S = 0.25
"""Tilts older than this are not used. It suits the simulator's pace; a real loop allows a frame or two."""
MIN_VALID_FRACTION = 0.5
"""Of the subapertures that are not masked. With fewer, most of the mirror would follow the prior and not the light."""
_CONTROLLED_FRACTION = 0.75
"""Of the tilts' patterns. The mirror hardly makes the rest, and left as the air made them, they give the true r0."""
_CALIBRATION_WAIT_S = 10.0
_SMOOTHNESS_M = 0.3


def ground_layer(message: Slopes) -> tuple[np.ndarray, np.ndarray]:
    """Each subaperture's tilt, (2, n), as the mean of its valid regions, and whether it has any."""
    if message.regions == 1:
        return message.tilts, message.valid
    tilts = mean_of_regions(message.tilts, ~message.valid, message.regions)
    return np.nan_to_num(tilts), np.isfinite(tilts[0])


def valid_fraction(message: Slopes) -> float:
    """Return the fraction of the unmasked subapertures that have a valid tilt in some region."""
    if not message.flags.any():
        return 1.0
    flags = message.flags.reshape(message.regions, -1)
    unmasked = (flags & Flag.MASKED.value == 0).any(axis=0)
    return int((flags == 0).any(axis=0).sum()) / max(int(unmasked.sum()), 1)


def orthogonal_patterns(count: int) -> np.ndarray:
    """Return over `count` noise-like commands. The `count` columns are orthogonal, with a mean of 0 and an rms of 1."""
    random, length = np.random.default_rng(0), max(count + 1, _FEWEST_PATTERNS)
    waves = random.permutation(length - 1)[:count] + 1
    cosines = np.cos(np.pi * np.outer(np.arange(length) + 0.5, waves) / length)
    return np.asarray(np.sqrt(2) * cosines * random.choice([-1, 1], count))


def command_prior(positions: np.ndarray, rms: float = POKE_UM, uncorrelated: float = 0) -> np.ndarray:
    """Return the covariance of the commands. Neighbouring actuators move alike, which fills in what is not seen."""
    distances = np.linalg.norm(positions - positions[:, None], axis=2)
    shared = np.exp(-((distances / _SMOOTHNESS_M) ** (5 / 3)))
    prior = np.eye(len(positions) + 2)
    prior[:-2, :-2] = rms**2 * ((1 - uncorrelated) * shared + uncorrelated * np.eye(len(positions)))
    return prior


class Controller:
    def __init__(
        self,
        tilts: TiltSubscriber,
        mirror: MirrorClient,
        gain: float = GAIN,
        leak: float = LEAK,
        regularisation: float = REGULARISATION,
        stale_s: float = STALE_S,
    ) -> None:
        self._tilts, self._mirror = tilts, mirror
        self.gain, self.leak, self.regularisation = gain, leak, regularisation
        self.stale_s = stale_s
        device = mirror.request("describe")
        self._delay, self.lockstep = device["delay_frames"], device["lockstep"]
        positions = np.array(device["actuators"])
        self._limits = np.array([device["stroke_um"]] * len(positions) + [device["tip_tilt_stroke"]] * 2)
        self.command = np.zeros(len(self._limits))
        """Each actuator in µm, then tip and tilt in arcsec."""
        self.holding = "not calibrated"
        """Why the mirror is being held, or "" while the loop is closed."""
        self._run, self._zero_point = "", 0
        self.message: Slopes | None = None
        """The tilts that `command` answers."""

        self._poke = POKE_UM / device.get("peak_um", 1)
        self._prior = command_prior(positions, self._poke, _UNCORRELATED_FRACTION if device.get("influence") else 0)

    def _tilts_from(self, frame: int, timeout: float) -> Slopes | None:
        deadline = time.monotonic() + timeout
        while (message := self._tilts.poll(deadline - time.monotonic())) and message.frame < frame:
            pass
        return message

    def settle(self, command: np.ndarray) -> Slopes:
        """The tilts once the mirror has reached `command`."""
        # In lockstep only a command brings on a frame.
        for _ in range(self._delay if self.lockstep else 0):
            self._mirror.send_move(command[:-2], command[-2:])
        frame = self._mirror.move(command[:-2], command[-2:]) + (0 if self.lockstep else self._delay)
        self.message = None
        if message := self._tilts_from(frame, max(_CALIBRATION_WAIT_S, self.stale_s)):
            return message
        raise WfsError(f"no tilts come from {self._tilts.endpoint}.", "Is wfs-server serve running with this config?")

    def _response(self, command: np.ndarray) -> np.ndarray:
        message = self.settle(command)
        if message.state != TRACKING:
            raise WfsError("the daemon lost lock while the interaction matrix was measured.", "Check the light.")
        tilts, valid = ground_layer(message)
        return np.where(valid, tilts, np.nan).ravel()

    def _pattern_sizes(self, pattern: np.ndarray) -> np.ndarray:
        """Return the rms of each command in the patterns, after a cautious try of one."""
        pokes = np.array([self._poke] * (len(self.command) - 2) + [POKE_ARCSEC] * 2)
        sizes = np.minimum(_PATTERN_FRACTION * pokes, self._limits / np.sqrt(2))
        tried = _TRIAL_FRACTION * pattern * sizes
        change = np.ma.masked_invalid(self._response(tried) - self._response(-tried))
        arcsec = np.sqrt(np.mean(change**2)) / (2 * _TRIAL_FRACTION)
        if arcsec > _PATTERN_ARCSEC:
            sizes[:-2] *= _PATTERN_ARCSEC / arcsec
        return np.asarray(sizes)

    def calibrate(self) -> None:
        """Measure the interaction matrix through the daemon. Each frame moves all actuators, for less noise."""
        patterns = orthogonal_patterns(len(self.command))
        sizes = self._pattern_sizes(patterns[len(patterns) // 2])
        responses = np.ma.masked_invalid([self._response(pattern * sizes) for pattern in patterns])
        changes = (responses - responses.mean(axis=0)).filled(0)
        self.interaction = changes.T @ patterns / (len(patterns) * sizes)
        """(2n, m + 2): arcsec of tilt for each unit of command."""
        self._patterns = np.linalg.eigh(self.interaction @ self._prior @ self.interaction.T)[1]
        kept = self.best_patterns(int(_CONTROLLED_FRACTION * len(self.interaction)))
        self.controlled = kept @ (kept.T @ self.interaction)
        """The part of `interaction` that the loop uses."""
        self._reconstruct = Reconstructor(self.controlled, self._prior, self.regularisation)
        message = self.settle(self.command)
        self._run, self._zero_point = message.run, message.zero_point

    def best_patterns(self, count: int) -> np.ndarray:
        """Return (2n, count): the orthonormal patterns of tilts that typical commands make most strongly."""
        return self._patterns[:, -count:]

    def _exchange(self) -> Slopes | None:
        """Send the command, and return the next tilts."""
        dm, tip_tilt = self.command[:-2], self.command[-2:]
        answered = self.message.frame if self.message and not self.holding else None
        if self.lockstep:
            return self._tilts_from(self._mirror.move(dm, tip_tilt, answered), self.stale_s)
        self._mirror.send_move(dm, tip_tilt, answered)
        return self._tilts.poll(self.stale_s)

    def _reason_to_hold(self, message: Slopes | None) -> str:
        if message is None or time.time_ns() - message.t_camera_ns > self.stale_s * 1e9:
            return "the tilts are stale"
        restarted, rezeroed = message.run != self._run, message.zero_point != self._zero_point
        self._run, self._zero_point = message.run, message.zero_point
        if restarted:
            return "the daemon restarted"
        if message.state != TRACKING:
            return f"the state is {message.state}"
        if rezeroed:
            return "the zero point changed"
        return "too few tilts are valid" if valid_fraction(message) < MIN_VALID_FRACTION else ""

    def step(self) -> None:
        """Send the command, take the next tilts, and work out the next command."""
        self.message = message = self._exchange()
        self.holding = self._reason_to_hold(message)
        if message and not self.holding:
            command = (1 - self.leak) * self.command - self.gain * self._reconstruct(*ground_layer(message))
            self.command = np.minimum(np.maximum(command, -self._limits), self._limits)
