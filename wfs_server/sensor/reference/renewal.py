"""When one region takes, renews and replaces its reference."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from wfs_server.errors import NoLockError, UnusableFrameError
from wfs_server.protocol.slopes import ACQUIRING, LOST, NO_LIGHT, TRACKING
from wfs_server.sensor.pattern.residual import MAX_UNEXPLAINED
from wfs_server.sensor.reference.builder import POORER, Reference, middle_of
from wfs_server.sensor.reference.refusals import Refusals
from wfs_server.sensor.reference.trial import Candidate, Circumstances, InterferenceError, adds_to_the_reference
from wfs_server.sensor.region import Region
from wfs_server.sensor.supervisor.life_cycle import SAME_SUN_S, Learner, Look, Trial, Verdict

_RETRY_S = 0.2
"""How long to wait after a candidate is refused. After each trial that fails, the wait is so much longer."""
_TRIAL_FRAMES = 4
"""A candidate is tried on so many frames, in which a moving pattern is seldom in the same place."""
_TRIAL_GAP_S = 0.045
"""They are this far apart, so that the air has changed and mains flicker is in another phase."""
_SMOOTHING_S = 0.07
"""The correlation is smoothed over this time, so that one bad moment of seeing does not count as an aged reference."""


class MatchQuality(NamedTuple):
    """How well one region has matched its latest frame."""

    state: str
    correlation: float | None
    """The mean over its valid windows, or None if the frame was measured with an earlier setup."""


class Renewal(Learner[Region]):
    """Decides about the references of one region. Its times are seconds on the supervisor's clock."""

    def __init__(self) -> None:
        self.refused = 0
        """Counts the candidates that were not fit to use."""
        self._air_moves = False
        self._reference: Reference | None = None
        self._untried: tuple[Reference | None, np.ndarray] | None = None
        """A reference that no other has agreed with yet, such as the first, and the frame of its zero point."""
        self._gap_s, self._is_first = 0.0, False
        self._state = ACQUIRING
        self._restart(None)

    def _restart(self, now: float | None) -> None:
        self.taken = now
        """When the reference came into use, or None until the clock has been read."""
        self._is_requested = False
        self._wait = 0.0, 0.0
        """From when until when no frame is wanted."""
        self._refusals, self._sightings = Refusals(), 0
        self._lost_s = self._correlation = self._best_correlation = 0.0
        self._rest()

    def _rest(self) -> None:
        self.refusal: UnusableFrameError | None = None
        """Why the latest candidate was refused, for as long as one is wanted."""
        self.trial, self._failures, self._overdue_s = None, 0, 0.0
        self._disturbed_correlation = 0.0
        """The correlation when a trial first failed. Only ageing takes it far below that."""
        self._pooled: list[np.ndarray] = []
        """The frames of a trial that has just failed, which together may give a better candidate than one did."""

    def follow(self, region: Region, now: float | None) -> None:
        """Start afresh if `region` has another reference than before."""
        if region.reference is not self._reference:
            self._reference = region.reference
            self._untried = self._untried if self._untried and self._untried[0] is region.reference else None
            self._restart(now)

    def request_renewal(self) -> None:
        """Take in that the reference may be a poor one, however well it matches."""
        self._is_requested = True

    def _has_fallen(self, region: Region) -> bool:
        return self._correlation < self._best_correlation - region.config.reference.correlation_drop

    def _is_degraded(self, region: Region) -> bool:
        return self._lost_s > 0 or self._has_fallen(region)

    def inspect(self, region: Region, frame: np.ndarray, has_seen_motion: bool) -> None:
        """Take in a frame that is inspected, and whether frames have moved, which counts only while they match well."""
        is_degraded = self._is_degraded(region)
        self._air_moves |= has_seen_motion and not is_degraded
        is_added_to = is_degraded and region.config.reference.renew and adds_to_the_reference(region, frame)
        self._sightings = self._sightings + 1 if is_added_to else 0

    def vetted(self, region: Region, stripes: float) -> Region:
        """Return `region`, with its first reference withheld if frames differ by strong `stripes` before its trial."""
        is_spoilt = self._untried and region.config.reference.renew and stripes > 3 * MAX_UNEXPLAINED
        is_first = is_spoilt and not region.is_withheld and self._is_first
        return replace(region, is_withheld=True) if is_first else region

    def is_thwarted(self, region: Region) -> bool:
        """Tell whether the match has become worse by something that no new reference should hold."""
        # Trials fail under a pattern that is known to stand still as well, and that has a finding of its own.
        keeps_failing = self._failures > 1 and region.standing is None
        return self._is_degraded(region) and (keeps_failing or self._sightings > _TRIAL_FRAMES)

    def _pace(self, region: Region) -> tuple[int, float]:
        """Return how many later frames a trial takes and the seconds between them, to fit the config's own times."""
        settings = region.config.reference
        budget = min(settings.lost_s if self._lost_s else settings.interval_s or math.inf, SAME_SUN_S)
        spacing = min(max(budget / _TRIAL_FRAMES - self._gap_s, 0), _TRIAL_GAP_S)
        return min(int(budget / max(self._gap_s, spacing, 1e-9)), _TRIAL_FRAMES), spacing

    def _time_left(self, region: Region, now: float) -> float:
        """Return the seconds until a new reference is due."""
        settings = region.config.reference
        if self._lost_s:
            return settings.lost_s - self._lost_s
        if self._is_requested or self._is_degraded(region):
            return 0.0
        return self.taken + settings.interval_s - now if self.taken is not None and settings.interval_s else math.inf

    def _is_near(self, region: Region, now: float) -> bool:
        """Tell whether a trial must begin, to end by the time that a new reference is due."""
        frames, spacing = self._pace(region)
        return self._time_left(region, now) <= frames * (self._gap_s + spacing)

    def _is_wanted(self, region: Region, now: float) -> bool:
        return region.config.reference.renew and (bool(self._untried) or self._is_near(region, now))

    def observe(self, region: Region, quality: MatchQuality, now: float, elapsed: float) -> None:
        """Take in that `region` has had this `quality` for the `elapsed` seconds up to `now`."""
        self.taken, self._gap_s = now if self.taken is None else self.taken, elapsed or self._gap_s
        self._state = quality.state
        # A few windows that match by chance are no lock to renew from.
        is_chance = isinstance(self.refusal, NoLockError) and (bool(self._untried) or self._has_fallen(region))
        is_lost = quality.state == LOST or (quality.state == TRACKING and is_chance)
        if is_lost != (self._lost_s > 0):
            self.trial = self.trial if self._untried else None
            self._wait = self._wait if self.refusal else (0.0, 0.0)
        self._lost_s = self._lost_s + elapsed if is_lost else 0.0
        if quality.state == TRACKING and quality.correlation is not None:
            weight = -math.expm1(-elapsed / _SMOOTHING_S) if self._best_correlation else 1.0
            self._correlation += weight * (quality.correlation - self._correlation)
            self._best_correlation = max(self._best_correlation, self._correlation)
        # The thin edge of a thick cloud is not haze that has lasted.
        is_content = quality.state == TRACKING and not is_lost and not self._is_wanted(region, now)
        if is_content or (region.reference and quality.state == NO_LIGHT):
            self._rest()
        elif self._time_left(region, now) <= 0:
            self._overdue_s += elapsed

    def wants_a_frame(self, region: Region, state: str, now: float, may_renew: bool) -> bool:
        """Tell whether a frame in `state` is wanted, for a candidate or for its trial."""
        if self._wait[0] <= now < self._wait[1]:
            return False
        if region.reference is None:
            return state == ACQUIRING
        # The daemon's frame can be older than the loss of lock that asks for one.
        is_stale = state == TRACKING and self._state == LOST
        return may_renew and state in (LOST, TRACKING) and not is_stale and self._is_wanted(region, now)

    def _refuse(self, error: UnusableFrameError, now: float) -> None:
        self.refused, self.refusal = self.refused + 1, error
        if isinstance(error, InterferenceError):
            self._failures += 1
            self._disturbed_correlation = self._correlation if self._failures <= 2 else self._disturbed_correlation
        self._wait = now, now + min(_RETRY_S * max(self._failures, 1), SAME_SUN_S)

    def propose(self, subject: Region, look: Look) -> Trial[Region] | None:
        try:
            if subject.reference is None:
                return self._first(subject, look)
            is_waiting = self._wait[0] <= look.now < self._wait[1] and not self._pooled
            return None if is_waiting else self._trial_of(self._candidate(subject, look), subject, look)
        except UnusableFrameError as error:
            self._refuse(error, look.now)
            return None

    def _first(self, region: Region, look: Look) -> Trial[Region] | None:
        """Return the first reference, which is used at once and tried afterward, as there are no tilts without it."""
        if not self._refusals.is_worth_a_try(region, look.frame):
            self._wait = look.now, look.now + _RETRY_S
            return None
        first = region.with_new_reference([look.frame])
        self._untried = first.reference, look.frame.copy()
        self._is_first = True
        return Trial(lambda _: first)

    def _candidate(self, region: Region, look: Look) -> Candidate:
        """Return one that keeps the zero point if the frames allow it, and else one that does not."""
        assert region.reference
        if not self._best_correlation:
            self._correlation = self._best_correlation = look.measurement.mean_correlation
        pooled, self._pooled = self._pooled, []
        old, is_steady = region.reference.image, bool(pooled or self._untried)
        builder = replace(region.builder(pooled or [look.frame], renews=True), steady=is_steady)
        try:
            image = builder.on_the_grid_of(old) if is_steady else builder.renewed(old)[0]
            return Candidate(image, keeps_zero=True, is_pooled=bool(pooled))
        except NoLockError:
            if not (self._lost_s and self._is_near(region, look.now)):
                raise
        light = np.median(look.measurement.intensity) / middle_of(old, region.geometry.search).mean()
        if light < POORER and self._lost_s < region.config.reference.patience_s:
            raise UnusableFrameError(f"cloud: the light is {light:.0%} of the reference's. Keeping the zero point.")
        return Candidate(replace(builder, hidden=None).first(), keeps_zero=False, is_pooled=bool(pooled))

    def _circumstances(self, region: Region, now: float) -> Circumstances:
        settings = region.config.reference
        has_lasted = self._overdue_s > settings.patience_s
        has_aged = self._correlation < self._disturbed_correlation - 2 * settings.correlation_drop
        return Circumstances(
            is_needed=self._is_near(region, now),
            is_degraded=self._is_degraded(region),
            has_lasted=has_lasted,
            is_fresh=not (self._untried or has_lasted or has_aged),
            air_moves=self._air_moves,
            first_frame=self._untried[1] if self._untried else None,
        )

    def _conclude(self, candidate: Candidate, region: Region, frames: list[np.ndarray], now: float) -> Region | None:
        """Return `region` with the reference that a trial's `frames` bear out, or None if the candidate fails."""
        try:
            passed, is_confirmed = candidate.tried(region, frames, self._circumstances(region, now))
        except UnusableFrameError as error:
            self._refuse(error, now)
            if isinstance(error, InterferenceError) and len(frames) > 2 and not candidate.is_pooled:
                self._pooled = frames
            return None
        self._untried = (passed.reference, self._untried[1]) if self._untried and not is_confirmed else None
        self.refusal, self._is_first = None, False
        return passed

    def _trial_of(self, candidate: Candidate, region: Region, look: Look) -> Trial[Region] | None:
        count, spacing = self._pace(region)
        frames, was_lost = [look.frame.copy()], self._lost_s > 0
        passed = None if count else self._conclude(candidate, region, frames, look.now)
        # A new zero point waits for `lost_s`, and a renewal for its timer. One that brings lock back waits for nothing.
        is_timed = was_lost != candidate.keeps_zero

        def judge(region: Region, look: Look) -> Verdict:
            nonlocal passed
            is_overtaken = not candidate.keeps_zero or (self._lost_s and self._is_near(region, look.now))
            if (self._lost_s > 0) != was_lost and is_overtaken:
                return Verdict.DROP
            frames[1:] = [*frames[1:], look.frame.copy()][-count:]
            if self._untried and not region.is_withheld and candidate.refutes(region, frames):
                passed = replace(region, is_withheld=True)
                self.refusal = InterferenceError("the first reference has failed its trial.")
                return Verdict.ADOPT
            time_left = self._time_left(region, look.now) if is_timed and self._is_near(region, look.now) else 0.0
            if len(frames) <= count or time_left > 0:
                self._wait = look.now, look.now + (spacing if len(frames) <= count else time_left)
                return Verdict.PENDING
            passed = self._conclude(candidate, region, frames, look.now)
            return Verdict.ADOPT if passed else Verdict.DROP

        if count:
            self._wait = look.now, look.now + spacing
        return Trial(lambda region: passed or region, judge if count else None)
