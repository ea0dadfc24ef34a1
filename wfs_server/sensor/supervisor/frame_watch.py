"""What is wrong with the camera's frames as a whole: they repeat, they are displaced, or they clip too low."""

import math

import numpy as np

from wfs_server.findings import Finding, FindingKind
from wfs_server.sensor.data_range import DataRange
from wfs_server.sensor.setup import Setup

WARN_FROM = 8
"""Identical frames in a row. A program may well send a frame two or three times, and a frozen camera goes on."""
_REMEMBER_S = 1.5
"""A displaced frame is warned of for so long, so that every status reader sees even a single one."""


def frozen_findings(setup: Setup) -> list[Finding]:
    """Return a finding while the camera repeats a frame."""
    identical = setup.history.identical
    if identical < min(setup.max_identical or WARN_FROM, WARN_FROM) or setup.config.mirror.lockstep:
        return []
    consequence = "They are flagged." if setup.max_identical else "Their tilts are old. Set flags.repeats to flag them."
    text = (
        f"The camera, {setup.config.camera.description}, seems frozen: it has sent the same frame {identical:,} times "
        f"in a row. {consequence} Restart the camera or its grabber."
    )
    return [Finding(FindingKind.FROZEN_CAMERA, text, {"identical": identical})]


class FrameWatch:
    """Remembers the displaced frames of one sensor, and looks for the level at which its camera clips."""

    def __init__(self) -> None:
        self._displaced = 0
        self._displaced_at = -math.inf
        self._recently_displaced = False
        self._clipping: list[Finding] = []

    def observe(self, setup: Setup, now: float) -> bool:
        """Take in the frame loop's counts, and tell whether the findings have changed."""
        before = self._displaced, self._recently_displaced
        if setup.history.displaced != self._displaced:
            self._displaced, self._displaced_at = setup.history.displaced, now
        self._recently_displaced = 0 <= now - self._displaced_at < _REMEMBER_S
        return before != (self._displaced, self._recently_displaced)

    def forgive(self, setup: Setup) -> None:
        """Warn no more of the frames that were displaced until now."""
        self._displaced, self._displaced_at = setup.history.displaced, -math.inf
        self._recently_displaced = False

    def clip_level(self, setup: Setup, frame: np.ndarray) -> float | None:
        """Return the level below `camera.full_scale` at which the camera clips, as far as the frames have shown."""
        data, camera = DataRange(), setup.config.camera
        data.add(setup.geometry.cut(frame, setup.geometry.window))
        clipped = data.piles_up and data.high < data.full_scale(camera)
        self._clipping = [data.clipping(camera)] if clipped else []
        if clipped:
            return data.high
        return setup.clip_level if setup.clip_level and data.high <= setup.clip_level else None

    @property
    def findings(self) -> list[Finding]:
        """What the latest frames have shown."""
        if not self._recently_displaced:
            return self._clipping
        text = (
            f"Frames come with their field stops in the wrong place, {self._displaced:,} so far, and are flagged. They "
            "seem to start at the wrong pixel: check the camera's link and its grabber. If the optics or the camera's "
            "region were moved, run `wfs-server calibrate geometry` or `ctl new-reference`."
        )
        return [*self._clipping, Finding(FindingKind.DISPLACED_FRAMES, text, {"frames": self._displaced})]
