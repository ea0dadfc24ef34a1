"""When one region takes, renews and replaces its reference."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from wfs_server.errors import NoLockError, StandingPatternError, UnusableFrameError
from wfs_server.protocol.slopes import ACQUIRING, LOST, NO_LIGHT, TRACKING
from wfs_server.sensor.pattern.measures import MOSTLY, projection_on, relative
from wfs_server.sensor.reference.builder import (
    BLUR,
    CLOUD,
    gradient_contrast,
    middle_of,
    refuse_a_poorer,
    shift_between,
)
from wfs_server.sensor.reference.refusals import Refusals
from wfs_server.sensor.reference.trial import InterferenceError, Readings, require_the_scene
from wfs_server.sensor.region import Reference, Region
from wfs_server.sensor.supervisor.life_cycle import Learner, Look, Trial, Verdict

_RETRY_S = 0.2
"""How long to wait after a candidate is refused. After each trial that fails, the wait is so much longer."""
_TRIAL_FRAMES = 4
"""A candidate is tried on so many frames, in which a moving pattern is seldom in the same place."""
_TRIAL_GAP_S = 0.045
"""They are this far apart, so that the air has changed and mains flicker is in another phase."""
_LONGEST_S = 2.0
"""Neither a trial nor the wait for the next takes longer. Frames that are far apart give a trial fewer."""
_SMOOTHING_S = 0.07
"""The correlation is smoothed over this time, so that one bad moment of seeing does not count as an aged reference."""
_AGEING_PER_S = 0.1
"""The most that ageing lowers the correlation in a second. What falls faster has another cause."""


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
        self.air_moves = False
        """Whether the scene has ever been seen to move."""
        self._reference: Reference | None = None
        self._is_untried = False
        """Whether the reference is the first, which had to be used before it could be tried."""
        self._gap_s = 0.0
        self._restart(None)

    def _restart(self, now: float | None) -> None:
        self.taken = now
        """When the reference came into use, or None until the clock has been read."""
        self.trial, self._is_requested = None, False
        self._wait = 0.0, 0.0
        """From when until when no frame is wanted."""
        self._refusals = Refusals()
        self._lost_s = self._correlation = self._best_correlation = self._settled_correlation = 0.0
        self._fallen_to: float | None = None
        """The correlation just after it fell faster than ageing explains, for as long as it stays down."""
        self._forget_refusals()

    def _forget_refusals(self) -> None:
        self.refusal: UnusableFrameError | None = None
        """Why the latest candidate was refused, for as long as one is wanted."""
        self.failures = 0
        """How many trials have failed for interference since then."""
        self._held_back_s = 0.0
        self._pooled: list[np.ndarray] = []
        """The frames of a trial that has just failed, which together may give a better candidate than one did."""

    def follow(self, region: Region, now: float | None) -> None:
        """Start afresh if `region` has another reference than before."""
        if region.reference is not self._reference:
            self._reference, self._is_untried = region.reference, self._is_untried and self._reference is None
            self._restart(now)

    def request_renewal(self) -> None:
        """Take in that the reference may be a poor one, however well it matches."""
        self._is_requested = True

    def is_degraded(self, region: Region) -> bool:
        """Tell whether the match has become worse since the reference was taken."""
        has_fallen = self._correlation < self._best_correlation - region.config.reference.correlation_drop
        return has_fallen or self._lost_s > 0

    def _pace(self, region: Region) -> tuple[int, float]:
        """Return how many later frames a trial takes and the seconds between them, to fit the config's own times."""
        settings = region.config.reference
        budget = min(settings.lost_s if self._lost_s else settings.interval_s or math.inf, _LONGEST_S)
        spacing = min(max(budget / _TRIAL_FRAMES - self._gap_s, 0), _TRIAL_GAP_S)
        return min(int(budget / max(self._gap_s, spacing, 1e-9)), _TRIAL_FRAMES), spacing

    def _time_left(self, region: Region, now: float) -> float:
        """Return the seconds until a new reference is due."""
        settings = region.config.reference
        if self._lost_s:
            return settings.lost_s - self._lost_s
        if self._is_requested or self.is_degraded(region):
            return 0.0
        return self.taken + settings.interval_s - now if self.taken is not None and settings.interval_s else math.inf

    def _is_near(self, region: Region, now: float) -> bool:
        """Tell whether a trial must begin, to end by the time that a new reference is due."""
        frames, spacing = self._pace(region)
        return self._time_left(region, now) <= frames * (self._gap_s + spacing)

    def observe(self, region: Region, quality: MatchQuality, now: float, elapsed: float) -> None:
        """Take in that `region` has had this `quality` for the `elapsed` seconds up to `now`."""
        self.taken, self._gap_s = now if self.taken is None else self.taken, elapsed or self._gap_s
        # A few windows that match by chance are no lock to renew from.
        is_lost = quality.state == LOST or (quality.state == TRACKING and isinstance(self.refusal, NoLockError))
        was_lost, self._lost_s = self._lost_s > 0, self._lost_s + elapsed if is_lost else 0.0
        if is_lost != was_lost:
            self.trial, self._wait = None, self._wait if self.refusal else (0.0, 0.0)
        if quality.state == TRACKING and quality.correlation is not None:
            share = -math.expm1(-elapsed / _SMOOTHING_S) if self._best_correlation else 1.0
            self._correlation += share * (quality.correlation - self._correlation)
            self._best_correlation = max(self._best_correlation, self._correlation)
            fall = (self._settled_correlation or self._correlation) - self._correlation
            slow = _AGEING_PER_S * elapsed
            self._settled_correlation = self._correlation + fall - min(max(fall, -slow), slow)
            if fall - slow > region.config.reference.correlation_drop / 2:
                self._fallen_to = self._fallen_to or quality.correlation
            elif not self.is_degraded(region):
                self._fallen_to = None
        is_wanted = region.config.reference.renew and (self._is_untried or self._is_near(region, now))
        # The thin edge of a thick cloud is not haze that has lasted.
        if region.reference and (quality.state == NO_LIGHT or (quality.state == TRACKING and not is_wanted)):
            self.trial = None
            self._forget_refusals()
        elif self._time_left(region, now) <= 0:
            self._held_back_s += elapsed

    def wants_a_frame(self, region: Region, state: str, now: float, may_renew: bool) -> bool:
        """Tell whether a frame in `state` is wanted, for a candidate or for its trial."""
        if self._wait[0] <= now < self._wait[1]:
            return False
        if region.reference is None:
            return state == ACQUIRING
        if not (may_renew and region.config.reference.renew) or state not in (LOST, TRACKING):
            return False
        return bool(self.trial) or self._is_near(region, now) or (self._is_untried and state == TRACKING)

    def _refuse(self, error: UnusableFrameError, now: float) -> None:
        self.refused, self.refusal = self.refused + 1, error
        self.failures += isinstance(error, InterferenceError)
        self._wait = now, now + min(_RETRY_S * max(self.failures, 1), _LONGEST_S)

    def propose(self, subject: Region, look: Look) -> Trial[Region] | None:
        if subject.reference and self._wait[0] <= look.now < self._wait[1] and not self._pooled:
            return None
        try:
            return self._successor(subject, look) if subject.reference else self._first(subject, look)
        except UnusableFrameError as error:
            self._refuse(error, look.now)
            return None

    def _first(self, region: Region, look: Look) -> Trial[Region] | None:
        if not self._refusals.is_worth_a_try(region, look.frame):
            self._wait = look.now, look.now + _RETRY_S
            return None
        first = region.with_new_reference([look.frame])
        self._is_untried = True
        return Trial(lambda _: first)

    def _candidate(self, region: Region, look: Look, pooled: Sequence[np.ndarray]) -> tuple[np.ndarray, bool]:
        """Return an image from the `pooled` frames or else from `look`, and whether it can keep the zero point."""
        assert region.reference
        old, settings = region.reference.image, region.config.reference
        builder = replace(region.builder(pooled or [look.frame], renews=True), steady=bool(pooled))
        try:
            return (builder.on_the_grid_of(old) if pooled else builder.renewed(old)[0]), True
        except NoLockError:
            if not (self._lost_s and self._is_near(region, look.now)):
                raise
        light = np.median(look.measurement.intensity) / middle_of(old, region.geometry.search).mean()
        if light < CLOUD and self._lost_s < settings.patience_s:
            raise UnusableFrameError(f"cloud: the light is {light:.0%} of the reference's. Keeping the zero point.")
        return replace(builder, hidden=None).first(), False

    def _successor(self, region: Region, look: Look) -> Trial[Region] | None:
        pooled, self._pooled = self._pooled, []
        image, keeps_zero = self._candidate(region, look, pooled)
        frames, passed, (count, spacing) = [look.frame.copy()], region, self._pace(region)

        def judge(region: Region, look: Look) -> Verdict:
            nonlocal passed
            frames[1:] = [*frames[1:], look.frame.copy()][-count:] if count else []
            is_first_try = self._is_untried and not self._is_near(region, look.now)
            time_left = 0.0 if is_first_try or (keeps_zero and self._lost_s) else self._time_left(region, look.now)
            if len(frames) <= count or time_left > 0:
                self._wait = look.now, look.now + (spacing if len(frames) <= count else time_left)
                return Verdict.PENDING
            try:
                passed = self._tried(region, image, keeps_zero, frames, is_first_try)
            except UnusableFrameError as error:
                self._refuse(error, look.now)
                self._pooled = frames if isinstance(error, InterferenceError) and count > 1 and not pooled else []
                return Verdict.DROP
            self._is_untried = False
            self._forget_refusals()
            return Verdict.ADOPT

        if not count:
            return Trial(lambda _: passed) if judge(region, look) is Verdict.ADOPT else None
        self._wait = look.now, look.now + spacing
        return Trial(lambda _: passed, judge)

    def _tried(self, region: Region, image: np.ndarray, keeps_zero: bool, frames: Sequence[np.ndarray], is_first_try: bool) -> Region:
        """Return `region` with the reference that `frames` bear out, or raise UnusableFrameError with why none is."""
        assert region.reference
        old, settings = region.reference.image, region.config.reference
        has_lasted = self._held_back_s > settings.patience_s
        may_be_dust = _may_be_dust(old, image, self.air_moves)
        if may_be_dust and not keeps_zero and region.standing is not None and not has_lasted:
            raise StandingPatternError(
                "haze: the scene has become faint beside what stands still. Keeping the zero point."
            )
        has_aged = self._fallen_to is None or self._correlation < self._fallen_to - 2 * settings.correlation_drop
        is_disturbed = not has_lasted and (self._lost_s > 0 or not has_aged)
        require_the_scene(region, image, frames, may_be_dust and len(frames) > 1, is_disturbed)
        new, present = Readings(region, image, frames), Readings(region, old, frames)
        step = new.step_from(present) if keeps_zero else None
        if step is not None and is_first_try and new.correlation < present.correlation + settings.correlation_drop:
            return region
        # Haze or poor seeing that lasts is the new normal. And a reference can owe its detail to a fault that has gone.
        is_far_better = new.correlation > present.correlation + 2 * settings.correlation_drop and region.standing is None
        if keeps_zero and not (has_lasted or is_far_better):
            refuse_a_poorer(image, old)
        if step is not None:
            return region.with_same_zero_point(image, step)
        # The two disagree, so a third that owes nothing to either must bear the candidate out.
        later = frames[1:] or frames
        witness = replace(region.builder(later), steady=len(later) > 2).first()
        is_better = self._is_untried or new.correlation > present.correlation
        if not is_better or new.step_from(Readings(region, witness, frames)) is None:
            raise InterferenceError("references from different frames give different tilts.")
        if keeps_zero and (offset := shift_between(image, old, region.geometry.search)) is not None:
            return region.with_same_zero_point(image, -offset)
        if keeps_zero and not self._lost_s:
            raise NoLockError("no lock: the scene does not match the present reference.")
        changed = region.with_new_zero_point(image, frames[-1:])
        if not changed.meter.measure(frames[-1]).valid_count:
            raise NoLockError("the windows reach the edges of their field stops. Keeping the zero point.")
        return changed


def _may_be_dust(old: np.ndarray, new: np.ndarray, air_moves: bool) -> bool:
    """Tell whether `new` may be what is left of `old` when haze has taken the Sun out of it.

    Dust that was too faint to learn beside the Sun is all that such a frame shows. On a still bench nothing moves, so
    there `old` must also hold `new`.
    """
    if gradient_contrast(new) > BLUR * gradient_contrast(old):
        return False
    return air_moves or projection_on(relative(new[None]), relative(old[None])) > MOSTLY
