"""Tries a candidate for the reference on later frames, beside the one in force."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from wfs_server.backends.numpy import calibrated_windows
from wfs_server.errors import StandingPatternError, UnusableFrameError
from wfs_server.sensor.motion import Shifts, motion_between
from wfs_server.sensor.pattern.measures import relative
from wfs_server.sensor.pattern.residual import MAX_UNEXPLAINED, residuals, smooth_power
from wfs_server.sensor.reference.builder import plain_meter
from wfs_server.sensor.region import Region
from wfs_server.sensor.stops.shadow import some_of

_AGREEMENT = 0.15
"""Px rms, besides the noise. Two good references differ by half of this, and a harmful pattern makes it twice."""
_AS_MANY = 0.95
"""A candidate must match this fraction of the windows that its rival does. The rest is chance."""
_ALL_THERE = 0.8
"""A window holds all of the reference's scene if it has this fraction of its contrast. Ordinary blur takes the rest."""


class InterferenceError(UnusableFrameError):
    """Frames with something in them that is not the scene."""


class Readings:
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
    def motion(self) -> float:
        """The typical move of a window against the others from frame to frame, in px, or 0 if it is only noise."""
        moves = [each for each in map(motion_between, self._each, self._each[1:]) if each is not None]
        if self.shifts.shape[2] > 1:
            moves = [each - np.nanmedian(each, axis=1, keepdims=True) for each in moves]
        return float(np.nanmedian(np.hypot(*np.hstack(moves)))) if moves else 0.0

    def step_from(self, other: "Readings") -> np.ndarray | None:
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


def _adds_to_the_reference(region: Region, frame: np.ndarray, shifts: np.ndarray) -> bool:
    """Tell whether the windows of `frame` hold all of the reference's scene at `shifts`, and something else as well."""
    assert region.reference
    some, side = some_of(np.isfinite(shifts[0])), region.geometry.window
    if not len(some):
        return False
    x, y = region.geometry.search - np.rint(shifts[:, some]).astype(int)
    before = relative(sliding_window_view(region.reference.image, (side, side))[y, x])
    after = relative(calibrated_windows(region.plan, frame)[0][some])
    kept = np.sum(before * after, axis=(1, 2)) / np.sum(before**2, axis=(1, 2))
    added = smooth_power(residuals(before, after, np.zeros((2, len(some))), weight=0))
    return bool(np.median(kept) > _ALL_THERE and np.median(added) > MAX_UNEXPLAINED * np.median(smooth_power(after)))


def require_the_scene(
    region: Region, image: np.ndarray, frames: Sequence[np.ndarray], may_be_dust: bool, is_disturbed: bool
) -> None:
    """Raise UnusableFrameError if `image` matches less of `frames` than the reference in force, or moves less."""
    assert region.reference
    new, old = (Readings(region, each, frames) for each in (image, region.reference.image))
    if new.valid_count <= _AS_MANY * old.valid_count or np.isnan(new.shifts[-1]).all():
        raise InterferenceError("it matches fewer windows of later frames than the present reference does.")
    if may_be_dust and not new.motion:
        raise StandingPatternError(
            "haze: all that is left of the scene is faint and stands still, as dust does.",
            "Wait for it to pass. If it is a target, run `wfs-server ctl new-reference`.",
        )
    loose = Readings(region, region.reference.image, frames, any_match=True)
    if is_disturbed and _adds_to_the_reference(region, frames[-1], loose.shifts[-1]):
        # What is added is the Sun if the old reference was only dust, and then there is more motion to see with it.
        needed = 1.5 if 2 * old.valid_count > new.valid_count else 0.7
        if new.motion < needed * loose.motion or (needed > 1 and not new.motion):
            raise InterferenceError("something has been added to the scene that does not move with it.")
