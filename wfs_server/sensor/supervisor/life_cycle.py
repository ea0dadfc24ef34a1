"""Nothing is believed untried: propose from some frames, try on later ones beside what is in force, adopt or drop.

What is in force is tried again in the same way, by proposing a successor or its withdrawal.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from enum import Enum, auto
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from wfs_server.measurement import Measurement

SCENE_STABLE_S = 2.0
"""Granulation does not change in this time. Frames further apart cannot try each other, and no trial waits longer."""
PERMANENT_S = 4.0
"""After so long even a camera's fault is how things are, and the sensor starts afresh within its five seconds."""
Subject = TypeVar("Subject")
"""What carries the thing that is learnt, such as a `Region` or a `Setup`."""


class Look(NamedTuple):
    """One frame that is looked at closely."""

    frame: np.ndarray
    measurement: Measurement
    now: float
    gap_s: float
    """The time between the last two frames that were observed."""


class Verdict(Enum):
    PENDING = auto()
    ADOPT = auto()
    DROP = auto()


class Trial(NamedTuple, Generic[Subject]):
    """A candidate on trial. `judge` is given each later frame. With none, the candidate's own frame has proved it."""

    adopt: Callable[[Subject], Subject]
    judge: Callable[[Subject, Look], Verdict] | None = None


class Learner(ABC, Generic[Subject]):
    """Takes one thing through the life cycle, one candidate at a time."""

    trial: Trial[Subject] | None = None

    @abstractmethod
    def propose(self, subject: Subject, look: Look) -> Trial[Subject] | None:
        """Return the trial of a candidate, if `look` gives cause for one."""

    def step(self, subject: Subject, look: Look) -> Subject:
        """Take in a frame, and return `subject` with the candidate that has passed, if one has."""
        verdict = self.trial.judge(subject, look) if self.trial and self.trial.judge else Verdict.DROP
        if verdict is Verdict.DROP:
            self.trial = self.propose(subject, look)
            verdict = Verdict.PENDING if self.trial and self.trial.judge else Verdict.ADOPT
        if self.trial is None or verdict is Verdict.PENDING:
            return subject
        passed, self.trial = self.trial, None
        return passed.adopt(subject)
