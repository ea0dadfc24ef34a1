"""Taking a reference image from frames, and judging whether it is fit to use."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from wfs_server.algorithms.mismatch import middle
from wfs_server.algorithms.search import Method
from wfs_server.algorithms.spline import resample
from wfs_server.backends.cpu import CpuBackend
from wfs_server.backends.interface import Meter
from wfs_server.backends.numpy import calibrated_windows
from wfs_server.errors import NoLockError, UnusableFrameError
from wfs_server.flags import Flag, describe_flags
from wfs_server.plan import Plan, WindowCalibration
from wfs_server.sensor.calibration import RESPONSE
from wfs_server.sensor.geometry import Geometry
from wfs_server.sensor.images import measure_shifts
from wfs_server.sensor.reference.coadd import co_add, steady_mean

_SEEDS = 5
"""So many cells, spread over the pupil, are tried as the start of a first reference."""
MIN_MATCHED = 0.5
"""The fraction of the usable subapertures that must match a new reference."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Reference:
    image: np.ndarray
    """(cell, cell) float64, counts."""
    zero_point: np.ndarray
    """(2,) px: the shift from `image` that reads as zero."""
    shadow: np.ndarray | None
    """(cell, cell) bool: what the field stops darkened when the zero point was taken, if they were known."""
    zero_point_id: object = field(default_factory=object)
    """The same in all renewals of one reference."""
    centre: tuple[float, float] = (0.0, 0.0)
    """Arcsec: the lock point that lies in the middle of the search."""


def calibrated_cells(plan: Plan, frame: np.ndarray) -> np.ndarray:
    """(n, cell, cell) float64: every window with its search margin."""
    side = plan.window + 2 * plan.search
    corners = plan.origins - plan.search
    cells = replace(plan, window=side, origins=corners, calibration=plan.cell_calibration)
    return calibrated_windows(cells, frame)[0].astype(float)


def _divided(calibration: WindowCalibration | None, pattern: np.ndarray) -> WindowCalibration:
    nothing = np.zeros_like(pattern)
    known = calibration or WindowCalibration(dark=nothing, gain=nothing + 1, repairs=np.zeros((0, 6), int))
    return replace(known, gain=known.gain / np.maximum(1 + pattern, RESPONSE[0]))


def plain_meter(plan: Plan, image: np.ndarray | None, refine: bool = False) -> Meter:
    """Return a meter of the bare SDF shifts from `image`, in px. It divides out what stands still, and flags none."""
    if plan.standing is not None:
        in_cells = np.pad(plan.standing, [(0, 0)] + [(plan.search,) * 2] * 2)
        cells = _divided(plan.cell_calibration, in_cells) if plan.smoothing_radius else None
        plan = replace(plan, calibration=_divided(plan.calibration, plan.standing), cell_calibration=cells)
    method = Method(refine=refine, subtract_plane=plan.method.subtract_plane, smoothing=plan.method.smoothing)
    plan = replace(plan, plate_scale=1, limits=replace(plan.limits, min_lock=0))
    plan = replace(plan, refine_window=None, beyond_stop=None, at_stop_edge=None, standing=None, offsets=None)
    return CpuBackend().meter(replace(plan, method=method, reference=image, allows_for_seeing=False))


def shift_between(image: np.ndarray, old: np.ndarray, search: int) -> np.ndarray | None:
    """Return how far the scene in one reference lies from that in the `old` one, (2,) px, if the two match."""
    window = middle(image, len(image) - 2 * search)
    found = measure_shifts(window[None], old, refine=True, subtract_plane=True)
    return found.shifts[:, 0].astype(float) if found.valid_count else None


@dataclass(frozen=True, kw_only=True)
class ReferenceBuilder:
    """Builds references from `frames`. It registers with refined SDF whatever the sensor uses."""

    plan: Plan
    geometry: Geometry
    frames: Sequence[np.ndarray]
    hidden: np.ndarray | None = None
    """(cell, cell) bool: what the field stop darkens, and a renewed reference must not take in."""
    steady: bool = False
    """Whether to leave out what changes from frame to frame."""

    def _meter(self, image: np.ndarray | None, refine: bool = False) -> Meter:
        # Windows that a pattern makes match poorly are needed too, as those that match well share its phase.
        limits = replace(self.plan.limits, min_correlation=self.plan.limits.min_correlation / 2)
        return plain_meter(replace(self.plan, limits=limits) if self.steady else self.plan, image, refine)

    def register(self, image: np.ndarray, refine: bool = True) -> tuple[np.ndarray, np.ndarray]:
        """Each cell's shift from `image`, (frames, 2, n), and whether it matched, (frames, n)."""
        meter = self._meter(image, refine)
        results = [meter.measure(frame) for frame in self.frames]
        return np.array([m.shifts for m in results], float), np.array([m.valid for m in results])

    def usable(self) -> np.ndarray:
        """(frames, n): the cells with light that is neither too low nor too high."""
        meter = self._meter(None)
        flags = np.array([meter.measure(frame).flags for frame in self.frames]) ^ Flag.NO_REFERENCE.value
        if flags.all():
            reasons = describe_flags(int(np.bitwise_or.reduce(flags, axis=None)))
            raise UnusableFrameError(f"no subaperture is usable ({reasons}).", "Check the light and the exposure.")
        return np.asarray(flags == 0)

    def _co_add(self, guide: np.ndarray, shifts: np.ndarray, matched: np.ndarray) -> np.ndarray:
        frames = (
            (calibrated_cells(self.plan, frame)[valid], frame_shifts[:, valid])
            for frame, frame_shifts, valid in zip(self.frames, shifts, matched, strict=True)
        )
        return co_add(frames, guide, self.hidden, self.steady)

    def _seed(self, usable: np.ndarray) -> np.ndarray:
        """The cell, of a few, that most others match."""
        best = int(usable.sum(axis=1).argmax())
        cells = calibrated_cells(self.plan, self.frames[best])[usable[best]]
        cells = cells[np.isfinite(cells).all(axis=(1, 2))]
        if not len(cells):
            raise UnusableFrameError(
                "every cell holds pixels that are not finite.", "Mark them as bad, or remove them."
            )
        if self.steady:
            # One cell would draw the others' patterns into line with its own.
            means = [calibrated_cells(self.plan, frame)[usable[best]].mean(axis=0) for frame in self.frames]
            seed = steady_mean(np.nan_to_num(means))
            if self._meter(seed).measure(self.frames[best]).valid_count >= MIN_MATCHED * len(cells):
                return seed
        seed, most = cells[0], 0
        for index in np.unique(((np.arange(_SEEDS) + 0.5) * len(cells) / _SEEDS).astype(int)):
            matches = self._meter(cells[index]).measure(self.frames[best]).valid_count
            if matches > most:
                seed, most = cells[index], matches
            if most >= 0.9 * len(cells):
                break
        # A lone cell matches itself even if it is noise, which shows as pixels that do not follow their neighbours.
        if most == 0 or (most < 3 and np.mean(np.diff(seed) ** 2) > 1.5 * seed.var()):
            raise UnusableFrameError("the subapertures show no structure that fixes a shift.", "Check focus and scene.")
        return np.asarray(seed)

    def first(self) -> np.ndarray:
        """A reference centred on the mean position of the scene."""
        usable = self.usable()
        image = self._seed(usable)
        shifts, matched = self.register(image)
        for turn in range(3):
            if not matched.any():
                break
            centre = np.moveaxis(shifts - self.geometry.remainders, 1, 0)[:, matched].mean(axis=1)
            image = self._co_add(resample(image, *-centre), shifts - centre[:, None], matched)
            before = matched.sum()
            shifts, matched = self.register(image)
            if self.steady or (turn and matched.sum() <= before):
                break
        lit = usable[matched.any(axis=1)].sum() or usable.sum()
        if matched.sum() < MIN_MATCHED * lit:
            raise UnusableFrameError(
                f"only {matched.sum()} of {lit} lit subapertures match each other.",
                "Check the seeing and the geometry.",
            )
        return image

    def renewed(self, old: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A reference on the grid of `old`, and how much more, (2,) px, a frame measures against it."""
        usable = self.usable()
        old_shifts, locked = self.register(old)
        if locked.sum() < MIN_MATCHED * usable.sum():
            raise NoLockError(
                f"no lock: {locked.sum()} of {usable.sum()} lit subapertures match the present reference.",
                "Wait, or set a new reference.",
            )
        # An aged reference registers the cells less well than their own first sum does.
        image = self._co_add(old, old_shifts, locked)
        image = self._co_add(image, *self.register(image))
        # These frames share the new image's noise. A refinement would take that for sharpness, and bias the step.
        shifts, matched = self.register(image, refine=False)
        old_shifts, locked = self.register(old, refine=False)
        both = matched & locked
        if not both.any():
            raise NoLockError("no lock: no subaperture matches both references.", "Wait, or set a new reference.")
        return image, np.moveaxis(shifts - old_shifts, 1, 0)[:, both].mean(axis=1)

    def on_the_grid_of(self, old: np.ndarray) -> np.ndarray:
        """A reference that lies as `old` does, but whose cells were registered without it."""
        image = self.first()
        offset = shift_between(image, old, self.geometry.search)
        if offset is None:
            raise NoLockError("no lock: the scene does not match the present reference.", "Set a new reference.")
        shifts, matched = self.register(image)
        return self._co_add(old, shifts + offset[:, None], matched)
