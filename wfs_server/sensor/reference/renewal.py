"""When one region takes, renews and replaces its reference."""

from collections import deque
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from wfs_server.errors import NoLockError, UnusableFrameError
from wfs_server.protocol.slopes import ACQUIRING, LOST, NO_LIGHT, TRACKING
from wfs_server.sensor.pattern.learner import PatternLearner
from wfs_server.sensor.pattern.residual import MAX_UNEXPLAINED
from wfs_server.sensor.reference.ageing import TRIAL_FRAMES, Ageing
from wfs_server.sensor.reference.builder import Reference
from wfs_server.sensor.reference.retries import RetryLimiter
from wfs_server.sensor.reference.stripe_check import tilts_follow_stripes
from wfs_server.sensor.reference.targets import is_sharp
from wfs_server.sensor.reference.trial import Candidate, Condition, InterferenceError
from wfs_server.sensor.region import MIN_RATIO, Region
from wfs_server.sensor.supervisor.life_cycle import PERMANENT_S, Learner, Look, Trial, Verdict
from wfs_server.sensor.supervisor.schedule import ROUTINE_S

_RETRY_S = 0.2
"""How long to wait after a candidate is refused. After each trial that fails, the wait is so much longer."""
_FIRST_TRIALS = 2
"""A first reference must pass so many. In one, a moving pattern now and then lies alike in all the frames."""


class MatchQuality(NamedTuple):
    """How well one region has matched its latest frame."""

    state: str
    correlation: float | None
    """The mean over its valid windows, or None if the frame was measured with an earlier setup."""


class _Untried(NamedTuple):
    """A reference that too few others have agreed with yet."""

    reference: Reference | None
    first_frame: np.ndarray
    """The frame of its zero point."""
    passes: int = 0
    """How many trials in a row it has passed."""


class _Pause(NamedTuple):
    """A time in which no frame is wanted."""

    start: float = 0.0
    end: float = 0.0

    def covers(self, now: float) -> bool:
        return self.start <= now < self.end


@dataclass
class Attempts:
    """How the attempts at a new reference have gone, for as long as one is wanted."""

    refusal: UnusableFrameError | None = None
    """Why the latest candidate was refused."""
    failed_trials: int = 0
    overdue_s: float = 0.0
    disturbed_correlation: float = 0.0
    """The correlation when a trial first failed. Only ageing takes it far below that."""
    pooled_frames: list[np.ndarray] = field(default_factory=list)
    """Those of a trial that has just failed, which together may give a better candidate than one did."""


class Renewal(Learner[Region]):
    """Decides about the references of one region. Its times are seconds on the supervisor's clock."""

    def __init__(self) -> None:
        self.refused = 0
        """Counts the candidates that were not fit to use."""
        self.ageing = Ageing(None)
        self._has_seen_motion = False
        self._state = ACQUIRING
        self._inspected_frame = np.zeros(0)
        self._reference: Reference | None = None
        self._untried: _Untried | None = None
        self._restart(None)

    def _restart(self, now: float | None) -> None:
        self.ageing = Ageing(now, self.ageing.gap_s)
        self.attempts = Attempts()
        self.trial = None
        self._pause = _Pause()
        self._retries = RetryLimiter()
        self._stripe_alarms: deque[bool] = deque(maxlen=TRIAL_FRAMES)

    def follow(self, region: Region, now: float | None) -> None:
        """Start afresh if `region` has another reference than before."""
        if region.reference is not self._reference:
            self._reference = region.reference
            self._untried = self._untried if self._untried and self._untried.reference is region.reference else None
            self._restart(now)

    def inspect(self, region: Region, look: Look, pattern: PatternLearner, unattended: bool) -> Region:
        """Try the reference in force on a frame, and return `region`, which is withheld if an untried one fails."""
        self._has_seen_motion |= pattern.has_seen_motion and not self.ageing.is_degraded(region.config.reference)
        frames = [self._inspected_frame, look.frame]
        self._inspected_frame = look.frame.copy()
        residual = 2 * (1 - look.measurement.mean_correlation)
        is_suspect = region.reference and (self._untried or residual > MAX_UNEXPLAINED)
        self._stripe_alarms.append(bool(is_suspect and frames[0].size and tilts_follow_stripes(region, frames)))
        fails = self._stripe_alarms[-1] and self._untried and unattended and region.config.reference.renew
        # Once a strong pattern that stands still is known, the tilts that it spoils are flagged one by one.
        is_cleared = pattern.is_strong and not any(self._stripe_alarms)
        is_withheld = bool(fails or (region.is_withheld and not is_cleared))
        return region if is_withheld == region.is_withheld else replace(region, is_withheld=is_withheld)

    def has_interference(self, region: Region) -> bool:
        """Tell whether the tilts follow, or the match has become worse by, something that no reference should hold."""
        # Trials fail under a pattern that is known to stand still as well, and that has a finding of its own.
        keeps_failing = self.attempts.failed_trials > 1 and region.standing is None
        return any(self._stripe_alarms) or (keeps_failing and self.ageing.is_degraded(region.config.reference))

    def _is_wanted(self, region: Region, now: float) -> bool:
        settings = region.config.reference
        return settings.renew and (bool(self._untried) or self.ageing.is_due_soon(settings, now))

    def observe(self, region: Region, quality: MatchQuality, now: float, elapsed: float) -> None:
        """Take in that `region` has had this `quality` for the `elapsed` seconds up to `now`."""
        ageing, settings = self.ageing, region.config.reference
        ageing.taken = now if ageing.taken is None else ageing.taken
        ageing.gap_s = elapsed or ageing.gap_s
        self._state = quality.state
        # A few windows that match by chance are no lock to renew from.
        refusal = self.attempts.refusal
        is_chance = isinstance(refusal, NoLockError) and (bool(self._untried) or ageing.has_fallen(settings))
        is_lost = quality.state == LOST or (quality.state == TRACKING and is_chance)
        if is_lost != (ageing.lost_s > 0):
            self.trial = self.trial if self._untried else None
            self._pause = self._pause if refusal else _Pause()
        ageing.lost_s = ageing.lost_s + elapsed if is_lost else 0.0
        if quality.state == TRACKING and quality.correlation is not None:
            ageing.add(quality.correlation, elapsed)
        # The thin edge of a thick cloud is not haze that has lasted.
        is_settled = quality.state == TRACKING and not is_lost and not self._is_wanted(region, now)
        if is_settled or (region.reference and quality.state == NO_LIGHT):
            self.attempts = Attempts()
            self.trial = None
        elif ageing.time_left(settings, now) <= 0:
            self.attempts.overdue_s += elapsed

    def wants_a_frame(self, region: Region, state: str, now: float, may_renew: bool) -> bool:
        """Tell whether a frame in `state` is wanted, for a candidate or for its trial."""
        if self._pause.covers(now):
            return False
        if region.reference is None:
            return state == ACQUIRING
        # The daemon's frame can be older than the loss of lock that asks for one.
        is_stale = state == TRACKING and self._state == LOST
        return may_renew and state in (LOST, TRACKING) and not is_stale and self._is_wanted(region, now)

    def _refuse(self, error: UnusableFrameError, now: float) -> None:
        attempts = self.attempts
        attempts.refusal = error
        self.refused += 1
        if isinstance(error, InterferenceError):
            attempts.failed_trials += 1
            if attempts.failed_trials <= 2:
                attempts.disturbed_correlation = self.ageing.correlation
        retry_s = _RETRY_S * max(attempts.failed_trials, 1)
        self._pause = _Pause(now, now + min(retry_s, ROUTINE_S))

    def propose(self, subject: Region, look: Look) -> Trial[Region] | None:
        try:
            if subject.reference is None:
                return self._first(subject, look)
            is_waiting = self._pause.covers(look.now) and not self.attempts.pooled_frames
            return None if is_waiting else self._trial_of(self._candidate(subject, look), subject, look)
        except UnusableFrameError as error:
            self._refuse(error, look.now)
            return None

    def _first(self, region: Region, look: Look) -> Trial[Region] | None:
        """Return the first reference, which is used at once and tried afterward, as there are no tilts without it."""
        if not self._retries.should_try(region, look.frame):
            self._pause = _Pause(look.now, look.now + _RETRY_S)
            return None
        first = region.with_new_reference([look.frame])
        self._untried = _Untried(first.reference, look.frame.copy())
        return Trial(lambda _: first)

    def _candidate(self, region: Region, look: Look) -> Candidate:
        """Return one that keeps the zero point if the frames allow it, and else one that does not."""
        assert region.reference
        if not self.ageing.best_correlation:
            self.ageing.add(look.measurement.mean_correlation, 0.0)
        pooled, self.attempts.pooled_frames = self.attempts.pooled_frames, []
        old = region.reference.image
        is_steady = bool(pooled or self._untried)
        builder = replace(region.builder(pooled or [look.frame], renews=True), steady=is_steady)
        try:
            image = builder.on_the_grid_of(old) if is_steady else builder.renewed(old)[0]
            return Candidate(image, keeps_zero=True, is_pooled=bool(pooled))
        except NoLockError:
            if not (self.ageing.lost_s and self.ageing.is_due_soon(region.config.reference, look.now)):
                raise
        light = np.median(look.measurement.intensity) / region.reference_window.mean()
        is_dim = light < MIN_RATIO and not region.has_other_exposure
        if is_dim and self.ageing.lost_s < region.config.reference.patience_s and not is_sharp(region, look.frame):
            raise UnusableFrameError(f"cloud: the light is {light:.0%} of the reference's. Keeping the zero point.")
        return Candidate(replace(builder, hidden=None).first(), keeps_zero=False, is_pooled=bool(pooled))

    def _condition(self, region: Region, now: float) -> Condition:
        settings = region.config.reference
        is_overdue = self.attempts.overdue_s > settings.patience_s
        has_aged = self.ageing.correlation < self.attempts.disturbed_correlation - 2 * settings.correlation_drop
        return Condition(
            is_needed=self.ageing.is_due_soon(settings, now),
            is_degraded=self.ageing.is_degraded(settings),
            is_overdue=is_overdue,
            is_lost_permanently=self.ageing.lost_s >= PERMANENT_S,
            is_fresh=not (self._untried or is_overdue or has_aged),
            has_seen_motion=self._has_seen_motion,
            first_frame=self._untried.first_frame if self._untried else None,
        )

    def _conclude(self, candidate: Candidate, region: Region, frames: list[np.ndarray], now: float) -> Region | None:
        """Return `region` with the reference that a trial's `frames` bear out, or None if the candidate fails."""
        try:
            passed, is_confirmed = candidate.evaluate(region, frames, self._condition(region, now))
        except UnusableFrameError as error:
            self._refuse(error, now)
            if isinstance(error, InterferenceError) and len(frames) > 2 and not candidate.is_pooled:
                self.attempts.pooled_frames = frames
            return None
        self.attempts.refusal = None
        if self._untried:
            passes = self._untried.passes + 1 if is_confirmed else 0
            untried = self._untried._replace(reference=passed.reference, passes=passes)
            self._untried = untried if passes < _FIRST_TRIALS else None
        return passed

    def _trial_of(self, candidate: Candidate, region: Region, look: Look) -> Trial[Region] | None:
        settings = region.config.reference
        count, spacing = self.ageing.trial_pace(settings)
        frames = [look.frame.copy()]
        was_lost = self.ageing.lost_s > 0
        passed = None if count else self._conclude(candidate, region, frames, look.now)
        # A new zero point waits for `lost_s`, and a renewal for its timer. One that brings lock back waits for nothing.
        is_timed = was_lost != candidate.keeps_zero

        def judge(region: Region, look: Look) -> Verdict:
            nonlocal passed
            is_due_soon = self.ageing.is_due_soon(settings, look.now)
            is_overtaken = not candidate.keeps_zero or (self.ageing.lost_s and is_due_soon)
            if (self.ageing.lost_s > 0) != was_lost and is_overtaken:
                return Verdict.DROP
            frames[1:] = [*frames[1:], look.frame.copy()][-count:]
            time_left = self.ageing.time_left(settings, look.now) if is_timed and is_due_soon else 0.0
            lacks_frames = len(frames) <= count
            if lacks_frames or time_left > 0:
                self._pause = _Pause(look.now, look.now + (spacing if lacks_frames else time_left))
                return Verdict.PENDING
            passed = self._conclude(candidate, region, frames, look.now)
            return Verdict.ADOPT if passed else Verdict.DROP

        if count:
            self._pause = _Pause(look.now, look.now + spacing)
        return Trial(lambda region: passed or region, judge if count else None)
