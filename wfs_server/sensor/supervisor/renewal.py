"""When one region takes, renews and replaces its reference."""

import math
from typing import NamedTuple

import numpy as np

from wfs_server.backends.measurement import Measurement
from wfs_server.errors import StandingPatternError, UnusableFrameError
from wfs_server.protocol.slopes import ACQUIRING, LOST, NO_LIGHT, TRACKING
from wfs_server.sensor.pattern import MOSTLY, part_in, relative
from wfs_server.sensor.reference import BLUR, CLOUD, gradient_contrast
from wfs_server.sensor.region import Reference, Region
from wfs_server.sensor.supervisor.motion import Shifts, motion_between
from wfs_server.sensor.supervisor.refusals import Refusals

RETRY_S = 0.2
"""How long to wait after a candidate is refused."""
_SMOOTHING_S = 0.07
"""The correlation is smoothed over this time, so that one bad moment of seeing does not count as an aged reference."""


class Lock(NamedTuple):
    """How well one region has matched its latest frame."""

    state: str
    correlation: float | None
    """The mean over its valid windows, or None if the frame was measured with an earlier setup."""


class Renewal:
    """Decides about the references of one region. Its times are seconds on the supervisor's clock."""

    def __init__(self) -> None:
        self.refused = 0
        """Counts the candidates that were not fit to use."""
        self._reference: Reference | None = None
        self._restart(None)

    def _restart(self, now: float | None) -> None:
        self.note = ""
        """Why the latest candidate was refused, for as long as one is wanted."""
        self.sees_only_a_pattern = False
        """Whether the latest candidate was refused because it stands still."""
        self._faint: tuple[Region, Shifts] | None = None
        """A faint candidate that has yet to be seen to move, and the shifts of its own frame."""
        self.taken = now
        """When the reference came into use, or None until the clock has been read."""
        self._not_before = -math.inf
        self._spoilt = False
        """Whether the reference is known to be a poor one, however well it matches."""
        self._has_false_detail = False
        """Whether it holds a pattern that has gone, beside which a good candidate would seem blurred."""
        self._refusals = Refusals()
        self._lost_s = 0.0
        self._held_back_s: float | None = None
        """How long a renewal has been refused while there was lock."""
        self._correlation = 0.0
        self._best_correlation = 0.0

    def follow(self, region: Region, now: float | None) -> None:
        """Start afresh if `region` has another reference than before."""
        if region.reference is not self._reference:
            self._reference = region.reference
            self._restart(now)

    def spoil(self, pattern_has_gone: bool) -> None:
        """Take in that a strong pattern has come or gone, so that a renewal is due."""
        self._spoilt, self._has_false_detail = True, pattern_has_gone

    def _is_due(self, region: Region, now: float) -> bool:
        settings = region.config.reference
        degraded = self._correlation < self._best_correlation - settings.correlation_drop
        old = self.taken is not None and 0 < settings.interval_s <= now - self.taken
        return self._spoilt or degraded or old

    def observe(self, region: Region, lock: Lock, now: float, elapsed: float) -> None:
        """Take in that `region` has had `lock` for the `elapsed` seconds up to `now`."""
        if self.taken is None:
            self.taken = now
        self._lost_s = self._lost_s + elapsed if lock.state == LOST else 0.0
        if lock.state == TRACKING:
            self.sees_only_a_pattern, self._faint = False, None
        if lock.state == TRACKING and lock.correlation is not None:
            share = -math.expm1(-elapsed / _SMOOTHING_S) if self._best_correlation else 1.0
            self._correlation += share * (lock.correlation - self._correlation)
            self._best_correlation = max(self._best_correlation, self._correlation)
        if lock.state == TRACKING and not (region.config.reference.renew and self._is_due(region, now)):
            self.note = ""
        # The thin edge of a thick cloud is not haze that has lasted.
        if lock.state == NO_LIGHT or not self._is_due(region, now):
            self._held_back_s = None
        elif lock.state == TRACKING and self._held_back_s is not None:
            self._held_back_s += elapsed

    def wants_a_frame(self, region: Region, state: str, now: float, may_renew: bool) -> bool:
        """Tell whether a frame in `state` should be tried as a reference."""
        if self._not_before - RETRY_S <= now < self._not_before:
            return False
        if region.reference is None:
            return state == ACQUIRING
        settings = region.config.reference
        if not (may_renew and settings.renew):
            return False
        if state == LOST:
            return self._lost_s >= settings.lost_s
        return state == TRACKING and self._is_due(region, now)

    def _require_motion(self, candidate: Region, frame: np.ndarray) -> None:
        """Refuse `candidate` unless the frames have moved since an earlier one like it."""
        earlier, plate_scale = self._faint, candidate.plan.plate_scale
        self._faint = candidate, Shifts.of(candidate.plain_meter.measure(frame), plate_scale, None)
        if earlier is None:
            raise UnusableFrameError("haze: the scene has become faint. Waiting to see whether it moves.")
        if motion_between(earlier[1], Shifts.of(earlier[0].plain_meter.measure(frame), plate_scale, None)) is None:
            raise StandingPatternError(
                "haze: all that is left of the scene is faint and stands still, as dust does.",
                "Wait for it to pass. If it is a target, run `wfs-server ctl new-reference`.",
            )

    def _candidate(self, region: Region, frame: np.ndarray, measurement: Measurement, air_moves: bool) -> Region:
        patience = region.config.reference.patience_s
        if measurement.valid_count:
            # Haze or poor seeing that lasts is the new normal, and the reference must still follow the Sun.
            has_lasted = (self._held_back_s or 0) > patience
            return region.with_refreshed_reference([frame], force=has_lasted or self._has_false_detail)
        if region.reference and self._lost_s < patience:
            light = np.median(measurement.intensity) / region.reference.light
            if light < CLOUD:
                raise UnusableFrameError(f"cloud: the light is {light:.0%} of the reference's. Keeping the zero point.")
        candidate = region.with_new_reference([frame])
        if region.reference and not candidate.meter.measure(frame).valid_count:
            raise UnusableFrameError("the windows reach the edges of their field stops. Keeping the zero point.")
        if region.reference and candidate.reference and _may_be_dust(region.reference, candidate.reference, air_moves):
            if region.standing is not None and self._lost_s < patience:
                raise StandingPatternError(
                    "haze: the scene has become faint beside what stands still. Keeping the zero point."
                )
            self._require_motion(candidate, frame)
        return candidate

    def attempt(
        self, region: Region, frame: np.ndarray, measurement: Measurement, now: float, air_moves: bool
    ) -> Region:
        """Return `region` with a reference from `frame`, or as it is if the frame is refused.

        `air_moves` says whether the scene has ever been seen to move.
        """
        if region.reference is None and not self._refusals.is_worth_a_try(region, frame):
            self._not_before = now + RETRY_S
            return region
        try:
            return self._candidate(region, frame, measurement, air_moves)
        except UnusableFrameError as error:
            self.refused += 1
            self.note = str(error)
            self.sees_only_a_pattern = isinstance(error, StandingPatternError) and not measurement.valid_count
            self._held_back_s = self._held_back_s or 0.0
            self._not_before = now + RETRY_S
            return region


def _may_be_dust(old: Reference, new: Reference, air_moves: bool) -> bool:
    """Tell whether `new` may be what is left of `old` when haze has taken the Sun out of it.

    Dust that was too faint to learn beside the Sun is all that such a frame shows. On a still bench nothing moves, so
    there `old` must also hold `new`.
    """
    if gradient_contrast(new.image) > BLUR * gradient_contrast(old.image):
        return False
    return air_moves or part_in(relative(new.image[None]), relative(old.image[None])) > MOSTLY
