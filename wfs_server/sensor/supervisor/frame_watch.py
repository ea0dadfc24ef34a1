"""What is wrong with the camera's frames as a whole: they repeat, they are displaced, or they clip too low."""

import math

import numpy as np

from wfs_server.findings import Finding, FindingKind
from wfs_server.sensor.data_range import DataRange
from wfs_server.sensor.setup import Setup
from wfs_server.sensor.supervisor.life_cycle import Learner, Look, Trial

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
    """Remembers the displaced frames of one sensor."""

    def __init__(self) -> None:
        self._displaced = 0
        self._displaced_at = -math.inf
        self._recently_displaced = False

    def observe(self, setup: Setup, now: float) -> None:
        """Take in the frame loop's counts."""
        if setup.history.displaced != self._displaced:
            self._displaced, self._displaced_at = setup.history.displaced, now
        self._recently_displaced = 0 <= now - self._displaced_at < _REMEMBER_S

    def reset_displaced_count(self, setup: Setup) -> None:
        """Warn no more of the frames that were displaced until now."""
        self._displaced, self._displaced_at = setup.history.displaced, -math.inf
        self._recently_displaced = False

    @property
    def findings(self) -> list[Finding]:
        """What the latest frames have shown."""
        if not self._recently_displaced:
            return []
        text = (
            f"Frames come with their field stops in the wrong place, {self._displaced:,} so far, and are flagged. They "
            "seem to start at the wrong pixel: check the camera's link and its grabber. If the optics or the camera's "
            "region were moved, run `wfs-server calibrate geometry` or `ctl new-reference`."
        )
        return [Finding(FindingKind.DISPLACED_FRAMES, text, {"frames": self._displaced})]


class ClipLearner(Learner[Setup]):
    """Finds the level below `camera.full_scale` at which the camera clips. A pile of pixels proves it in one frame."""

    def __init__(self) -> None:
        self.findings: list[Finding] = []

    def propose(self, subject: Setup, look: Look) -> Trial[Setup] | None:
        data, camera = DataRange(), subject.config.camera
        data.add(subject.geometry.cut(look.frame, subject.geometry.window))
        clipped = data.piles_up and data.high < data.full_scale(camera)
        self.findings = [data.clipping(camera)] if clipped else []
        if clipped or data.high > (subject.clip_level or np.inf):
            return Trial(lambda setup: setup.with_clip_level(data.high if clipped else None))
        return None
