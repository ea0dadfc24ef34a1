"""Tries a candidate for the reference on later frames, beside the one in force."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from wfs_server.errors import StandingPatternError, UnusableFrameError
from wfs_server.sensor.motion import Shifts, motion_between
from wfs_server.sensor.pattern.measures import DOMINANT, projection_on, relative
from wfs_server.sensor.pattern.residual import MAX_UNEXPLAINED, smooth_power
from wfs_server.sensor.reference.builder import plain_meter, shift_between
from wfs_server.sensor.reference.stripe_check import contradicts, destriped_shifts
from wfs_server.sensor.region import MIN_RATIO, Region
from wfs_server.sensor.stops.shadow import sample_cells

_AGREEMENT = 0.15
"""Px rms, besides the noise. Two good references differ by half of this, and a harmful pattern makes it twice."""
_MIN_VALID_RATIO = 0.95
"""A candidate must match this fraction of the windows that its rival does. The rest is chance."""
_SAME_SCENE = 0.45
"""The phases of two images of one scene correlate by more than this, and those of unrelated ones by a quarter."""


class InterferenceError(UnusableFrameError):
    """Frames with something in them that is not the scene."""


class TrialShifts:
    """What one reference image makes of some frames, with nothing divided out."""

    def __init__(
        self, region: Region, image: np.ndarray, frames: Sequence[np.ndarray], any_match: bool = False
    ) -> None:
        limits = replace(region.plan.limits, min_correlation=0) if any_match else region.plan.limits
        meter = plain_meter(replace(region.plan, standing=None, limits=limits), image, refine=True)
        measurements = [meter.measure(frame) for frame in frames]
        self._each = [Shifts.of(measurement) for measurement in measurements]
        self.shifts = np.array([each.values for each in self._each], float)
        """(frames, 2, n) px, NaN where flagged."""
        self.valid_count = sum(measurement.valid_count for measurement in measurements)
        self.correlation = float(np.mean([measurement.correlation for measurement in measurements]))
        self.noise = sum(measurement.sigma.sum() for measurement in measurements) / max(2 * self.valid_count, 1)

    @property
    def moves(self) -> bool:
        """Whether the frames move by more than noise makes them seem to."""
        return any(each is not None for each in map(motion_between, self._each, self._each[1:]))

    def follows(self, other: "TrialShifts") -> bool:
        """Tell whether the frames move, and do so alike by both, along each axis."""
        own, others = (np.diff(each.shifts, axis=0) for each in (self, other))
        both = np.isfinite(own + others)[:, 0]
        apart, motion = (np.abs(np.moveaxis(each, 1, 0)[:, both]) for each in (own - others, own))
        return self.moves and both.any() and bool(np.all(np.median(apart, axis=1) < np.median(motion, axis=1) / 3))

    def step_from(self, other: "TrialShifts") -> np.ndarray | None:
        """Return how much more it reads than `other`, (2,) px, or None if that is not the same in every window."""
        differences = np.hstack(list(self.shifts - other.shifts))
        differences = differences[:, np.isfinite(differences[0])]
        if 2 * differences.shape[1] <= self.valid_count:
            return None
        distances = np.hypot(*(differences - np.median(differences, axis=1, keepdims=True)))
        limit = _AGREEMENT + self.noise
        # A few windows that have found another minimum, as in poor seeing, must not decide.
        if np.mean(np.minimum(distances, 3 * limit) ** 2) > limit**2:
            return None
        return np.asarray(differences[:, distances < 3 * limit].mean(axis=1))


def adds_to_the_reference(region: Region, frame: np.ndarray) -> bool:
    """Tell whether the windows of `frame` hold the scene of the reference, and more structure than it has."""
    some = sample_cells(region.usable(frame))
    if region.reference is None or not len(some):
        return False
    before = relative(region.reference_window[None])
    after = relative(region.windows(frame)[some])
    # A pattern has few frequencies, so it hardly hides the scene from a correlation of their phases alone.
    taper = np.hanning(len(before[0]))
    frequencies = np.fft.fftfreq(len(before[0]))
    old, new = (np.fft.fft2(windows * np.outer(taper, taper)) for windows in (before, after))
    passed = np.hypot(frequencies, frequencies[:, None]) < 0.3
    peaks = np.fft.ifft2(passed * np.exp(1j * np.angle(new * old.conj()))).real.max(axis=(1, 2)) / passed.mean()
    has_more = np.median(smooth_power(after)) > (1 + MAX_UNEXPLAINED) * smooth_power(before)[0]
    return bool(has_more and np.median(peaks) > _SAME_SCENE)


class Condition(NamedTuple):
    """What is known of the reference in force when a trial ends."""

    is_needed: bool
    """Whether a new one is due. If not, it is only being tried."""
    is_degraded: bool
    is_overdue: bool
    """Whether one has been due for so long that haze or poor seeing is the new normal."""
    is_lost_permanently: bool
    """Whether lock has been lost for so long that a fresh sensor's reference must do."""
    is_fresh: bool
    """Whether it has been tried, and has not aged since something was added to the frames."""
    has_seen_motion: bool
    """Whether the scene was seen to move while it still matched well."""
    first_frame: np.ndarray | None
    """The frame of its zero point, if it is untried."""


class Candidate(NamedTuple):
    """An image that may become the reference."""

    image: np.ndarray
    keeps_zero: bool
    """Whether it lies on the grid of the reference in force."""
    is_pooled: bool
    """Whether it was made from several frames."""

    def evaluate(self, region: Region, frames: Sequence[np.ndarray], condition: Condition) -> tuple[Region, bool]:
        """Return `region` with the reference that `frames` bear out, and whether its zero point needs no more trial.

        It raises UnusableFrameError with why the candidate fails.
        """
        assert region.reference
        drop = region.config.reference.correlation_drop
        new = TrialShifts(region, self.image, frames)
        present = TrialShifts(region, region.reference.image, frames)
        if new.valid_count <= _MIN_VALID_RATIO * present.valid_count or np.isnan(new.shifts[-1]).all():
            raise InterferenceError("it matches fewer windows of later frames than the present reference does.")
        # Lasting fringes pull every reference alike, and the Sun goes on ageing under them.
        is_excused = condition.is_overdue and region.standing is not None
        if not is_excused and (destriped := destriped_shifts(region, frames)) and contradicts(destriped, new.shifts):
            raise InterferenceError("it follows stripes in the frames, and not the scene.")
        advantage = new.correlation - present.correlation
        is_futile = condition.is_degraded and advantage < drop / 2
        self._require_moving_scene(region, frames, condition, new, is_futile)
        step = new.step_from(present) if self.keeps_zero else None
        if step is not None and not (condition.is_needed or region.is_withheld) and advantage < drop:
            return region, True
        # A reference can owe its detail to a fault that has gone, and a good candidate then seems blurred beside it.
        if self.keeps_zero and not (condition.is_overdue or (advantage > 2 * drop and region.standing is None)):
            region.refuse_cloud_or_blur(self.image)
        if step is not None:
            return region.with_same_zero_point(self.image, step), True
        # The two disagree, so a third that owes nothing to either must bear the candidate out.
        third = replace(region.builder(frames[1:] or frames), steady=True).first()
        is_better = advantage > 0 or condition.first_frame is not None
        if not is_better or new.step_from(TrialShifts(region, third, frames)) is None:
            raise InterferenceError("references from different frames give different tilts.")
        if self.keeps_zero and (step := self._step(region, condition.first_frame)) is not None:
            return region.with_same_zero_point(self.image, step), False
        changed = region.with_new_zero_point(self.image, frames[-1:])
        # A slew brings no edge of a stop into the cells. A camera that muddles its pixels does.
        brings_an_edge = region.plan.beyond_stop is None and changed.plan.beyond_stop is not None
        if (brings_an_edge and not condition.is_lost_permanently) or not changed.meter.measure(frames[-1]).valid_count:
            raise UnusableFrameError("the windows reach the edges of their field stops. Keeping the zero point.")
        return changed, True

    def _step(self, region: Region, first_frame: np.ndarray | None) -> np.ndarray | None:
        """Return the step of the zero point from a reference whose own tilts cannot be trusted, if it can be told."""
        assert region.reference
        if first_frame is None:
            offset = shift_between(self.image, region.reference.image, region.geometry.search)
            return None if offset is None else -offset
        shifts = TrialShifts(region, self.image, [first_frame]).shifts[0] - region.plan.offsets
        lock_point = np.divide(region.lock_point, region.plan.plate_scale)
        return np.nanmean(shifts, axis=1) + lock_point if np.isfinite(shifts).any() else None

    def _require_moving_scene(
        self, region: Region, frames: Sequence[np.ndarray], condition: Condition, new: TrialShifts, is_futile: bool
    ) -> None:
        """Raise UnusableFrameError if what is new in the candidate does not move as a scene does."""
        assert region.reference
        old = region.reference.image
        # Dust that was too faint to learn is all that haze leaves. On a still bench, the old reference must hold it.
        is_faint = region.detail_ratio(self.image) < MIN_RATIO
        is_in_the_old = projection_on(relative(self.image[None]), relative(old[None])) > DOMINANT
        if is_faint and (condition.has_seen_motion or is_in_the_old):
            is_beside_dust = region.standing is not None and not (self.keeps_zero or condition.is_overdue)
            if is_beside_dust or (len(frames) > 1 and not new.moves):
                raise StandingPatternError(
                    "haze: all that is left of the scene is faint, and may be dust. Keeping the zero point.",
                    "Wait for it to pass. If it is a target, run `wfs-server ctl new-reference`.",
                )
        if not condition.is_fresh or not adds_to_the_reference(region, frames[-1]):
            return
        # What is added is finer detail if it moves with the rest. It is the Sun if the rest never moved, as dust.
        is_detail = not is_futile and new.follows(TrialShifts(region, old, frames, any_match=True))
        if not (is_detail or (new.moves and not condition.has_seen_motion)):
            raise InterferenceError("something has been added to the scene that does not move with it.")
