"""A leaky integrator that drives the simulator's mirrors from the daemon's tilts."""

import time

import numpy as np

from wfs_server.errors import WfsError
from wfs_server.flags import Flag
from wfs_server.protocol.client import TiltSubscriber
from wfs_server.protocol.mirror import MirrorClient
from wfs_server.protocol.slopes import TRACKING, Slopes
from wfs_server.pupil.wavefront import mean_of_regions

POKE_UM, POKE_ARCSEC = 0.2, 0.5
STALE_S = 0.25
"""Tilts older than this are not used. It suits the simulator's pace; a real loop allows a frame or two."""
MIN_VALID_PART = 0.5
"""Of the subapertures that are not masked. With fewer, most of the mirror would follow the prior and not the light."""
_CALIBRATION_WAIT_S = 10.0
_SMOOTHNESS_M = 0.3


def ground_layer(message: Slopes) -> tuple[np.ndarray, np.ndarray]:
    """Each subaperture's tilt, (2, n), as the mean of its valid regions, and whether it has any."""
    tilts = mean_of_regions(message.tilts, ~message.valid, message.regions)
    return np.nan_to_num(tilts), np.isfinite(tilts[0])


def valid_part(message: Slopes) -> float:
    """Return the part of the unmasked subapertures that have a valid tilt in some region."""
    flags = message.flags.reshape(message.regions, -1)
    unmasked = (flags & Flag.MASKED.value == 0).any(axis=0)
    return int((flags == 0).any(axis=0).sum()) / max(int(unmasked.sum()), 1)


class Controller:
    def __init__(
        self,
        tilts: TiltSubscriber,
        mirror: MirrorClient,
        gain: float = 0.5,
        leak: float = 0.01,
        regularisation: float = 0.02,
        stale_s: float = STALE_S,
    ) -> None:
        self._tilts, self._mirror = tilts, mirror
        self.gain, self.leak, self.regularisation = gain, leak, regularisation
        self.stale_s = stale_s
        device = mirror.request("describe")
        self._delay, self._lockstep = device["delay_frames"], device["lockstep"]
        positions = np.array(device["actuators"])
        self._limits = np.array([device["stroke_um"]] * len(positions) + [device["tip_tilt_stroke"]] * 2)
        self.command = np.zeros(len(self._limits))
        """Each actuator in µm, then tip and tilt in arcsec."""
        self.holding = "not calibrated"
        """Why the mirror is being held, or "" while the loop is closed."""
        self._run, self._zero_point = "", 0
        self._reconstructors: dict[bytes, np.ndarray] = {}

        # Neighbouring actuators are expected to move alike, which fills in what the sensor cannot see.
        self._prior = np.eye(len(self.command))
        distances = np.linalg.norm(positions - positions[:, None], axis=2)
        self._prior[:-2, :-2] = POKE_UM**2 * np.exp(-((distances / _SMOOTHNESS_M) ** (5 / 3)))

    def _exchange(self, command: np.ndarray, timeout: float, fresh: bool) -> Slopes | None:
        """Send a command, and return the next tilts. With `fresh`, they are from a frame made after it."""
        frame, deadline = self._mirror.move(command[:-2], command[-2:]), time.monotonic() + timeout
        while message := self._tilts.poll(deadline - time.monotonic()):
            if message.frame >= frame or not fresh:
                return message
        return None

    def _fresh_tilts(self, command: np.ndarray) -> Slopes:
        if message := self._exchange(command, max(_CALIBRATION_WAIT_S, self.stale_s), fresh=True):
            return message
        raise WfsError(f"no tilts come from {self._tilts.endpoint}.", "Is wfs-server serve running with this config?")

    def settle(self, command: np.ndarray) -> Slopes:
        """The tilts once the mirror has reached `command`."""
        for _ in range(self._delay):
            self._fresh_tilts(command)
        return self._fresh_tilts(command)

    def calibrate(self) -> None:
        """Measure the interaction matrix through the daemon, pushing and pulling each actuator in turn."""
        pokes = np.minimum([POKE_UM] * (len(self.command) - 2) + [POKE_ARCSEC] * 2, self._limits)
        columns = []
        for size, poke in zip(pokes, np.diag(pokes), strict=True):
            push, pull = self.settle(poke), self.settle(-poke)
            if not push.state == pull.state == TRACKING:
                raise WfsError("the daemon lost lock while the interaction matrix was measured.", "Check the light.")
            (pushed, push_valid), (pulled, pull_valid) = ground_layer(push), ground_layer(pull)
            columns.append(((pushed - pulled) * (push_valid & pull_valid)).ravel() / (2 * size))
        self.interaction = np.array(columns).T
        """(2n, m + 2): arcsec of tilt for each unit of command."""
        message = self.settle(self.command)
        self._run, self._zero_point = message.run, message.zero_point
        self._reconstructors.clear()

    def _reconstructor(self, valid: np.ndarray) -> np.ndarray:
        """The regularised inverse of the valid rows. A flagged tilt is unknown, which is not the same as zero."""
        key = valid.tobytes()
        if key not in self._reconstructors:
            if len(self._reconstructors) > 64:
                self._reconstructors.clear()
            seen = self.interaction[np.tile(valid, 2)]
            expected = seen @ self._prior @ seen.T + self.regularisation * np.eye(len(seen))
            self._reconstructors[key] = np.linalg.solve(expected, seen @ self._prior).T
        return self._reconstructors[key]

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
        return "too few tilts are valid" if valid_part(message) < MIN_VALID_PART else ""

    def step(self) -> None:
        """Send the command, take the next tilts, and work out the next command."""
        message = self._exchange(self.command, self.stale_s, fresh=self._lockstep)
        self.holding = self._reason_to_hold(message)
        if message and not self.holding:
            tilts, valid = ground_layer(message)
            correction = self._reconstructor(valid) @ tilts[:, valid].ravel()
            self.command = np.clip((1 - self.leak) * self.command - self.gain * correction, -self._limits, self._limits)
