"""One direction on the Sun: a window in every subaperture, and the reference that they are measured against."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from wfs_server import _native
from wfs_server.algorithms.mismatch import middle
from wfs_server.algorithms.search import Method
from wfs_server.backends.cpu import CpuBackend
from wfs_server.backends.interface import Backend, Meter
from wfs_server.backends.numpy import calibrated_windows
from wfs_server.config import Config
from wfs_server.errors import StandingPatternError, UnusableFrameError
from wfs_server.flags import Flag
from wfs_server.measurement import UNLIT
from wfs_server.plan import Limits, Plan
from wfs_server.sensor.calibration import Calibration, Corrections
from wfs_server.sensor.geometry import Geometry
from wfs_server.sensor.images import method_of
from wfs_server.sensor.pattern.measures import DOMINANT, pattern_fraction, projection_on, relative
from wfs_server.sensor.reference.builder import Reference, ReferenceBuilder, calibrated_cells, plain_meter
from wfs_server.sensor.stops.field_stops import FieldStops

MIN_RATIO = 0.7
"""With less than this fraction of the present reference's light or detail, an image is under cloud or blurred."""


def bare_plan(config: Config, geometry: Geometry) -> Plan:
    return Plan(
        method=method_of(config.sensor),
        window=geometry.window,
        search=geometry.search,
        shape=config.camera.shape,
        origins=geometry.origins,
        limits=Limits(full_scale=config.camera.full_scale, **config.flags.model_dump(exclude={"repeats"})),
        plate_scale=config.sensor.plate_scale,
        refine_window=config.sensor.refine_window,
    )


@dataclass(frozen=True, kw_only=True, eq=False)
class Region:
    """Immutable. Its arrays have one entry for each of the n subapertures."""

    config: Config
    geometry: Geometry
    backend: Backend
    calibration: Calibration = field(default_factory=Calibration)
    corrections: Corrections = field(default_factory=Corrections)
    mask: tuple[int, ...] = ()
    lock_point: tuple[float, float] = (0.0, 0.0)
    """Arcsec from the zero point: the tip-tilt that reads as zero."""
    reference: Reference | None = None
    is_withheld: bool = False
    """Whether the reference has failed its trial, so that every match counts as poor until another has passed."""
    stops: FieldStops | None = None
    """Where frames have shown the field stops to be."""
    standing: np.ndarray | None = None
    """(n, window, window): what frames have shown to stand still, as a fraction of each window's light."""
    clip_level: float | None = None
    """The counts at which frames have shown the camera to clip, if that is below `camera.full_scale`."""
    dark_level: float | None = None
    """What stands in for `flags.dark_level` while the windows hold spots, and so are mostly dark."""
    has_other_exposure: bool = False
    """Whether the camera's exposure or gain has changed since the reference was taken."""

    @property
    def lock_point_offset(self) -> np.ndarray:
        """(2,) px: how far the lock point lies from the middle of the search."""
        centre = self.reference.centre if self.reference else self.lock_point
        return np.asarray(np.subtract(self.lock_point, centre) / self.config.sensor.plate_scale)

    @property
    def reference_window(self) -> np.ndarray:
        """(window, window) counts: the reference at no shift."""
        assert self.reference
        return middle(self.reference.image, self.geometry.window)

    @property
    def shadow(self) -> np.ndarray | None:
        """(cell, cell) bool: what the field stops darken now, if they are known."""
        return self.stops.shadows[self.geometry.region] if self.stops else None

    def state(self, valid: int, lit: int) -> str:
        """By the rule of the frame loop, from how many of its windows are valid and lit."""
        return _native.state_of(valid, lit, self.active_count, self.reference is not None)

    @functools.cached_property
    def masked(self) -> list[int]:
        return sorted({*self.mask, *self.corrections.masked})

    @functools.cached_property
    def active_count(self) -> int:
        return self.geometry.count - len(self.masked)

    @functools.cached_property
    def plan(self) -> Plan:
        plan = replace(
            bare_plan(self.config, self.geometry),
            masked=np.isin(np.arange(self.geometry.count), self.masked),
            standing=self.standing,
            calibration=self.corrections.windows,
            cell_calibration=self.corrections.cells,
        )
        if self.stops:
            plan = self.stops.restrict(plan, self.geometry, self.reference)
        if self.clip_level:
            plan = replace(plan, limits=replace(plan.limits, full_scale=self.clip_level))
        if self.dark_level is not None:
            plan = replace(plan, limits=replace(plan.limits, dark_level=self.dark_level))
        if self.reference is None:
            return plan
        calibrated = 0 if self.calibration.offsets is None else self.calibration.offsets
        tilts = np.reshape(self.lock_point, (2, 1)) + calibrated
        offsets = self.geometry.remainders + self.reference.zero_point[:, None] + tilts / plan.plate_scale
        return replace(plan, reference=self.reference.image, offsets=offsets)

    @functools.cached_property
    def plain_meter(self) -> Meter:
        """Measures the scene's own shifts from the reference, on the CPU. The frame loop never uses it."""
        return plain_meter(self.plan, self.plan.reference)

    @functools.cached_property
    def raw_meter(self) -> Meter:
        """The same with nothing divided out."""
        return plain_meter(replace(self.plan, standing=None), self.plan.reference)

    def usable(self, frame: np.ndarray) -> np.ndarray:
        """Return (n,) bool: the windows of `frame` whose light is neither too low nor too high."""
        return np.asarray(self.raw_meter.measure(frame).flags & (UNLIT | Flag.SATURATED.value) == 0)

    @functools.cached_property
    def meter(self) -> Meter:
        if self.reference is None:
            return CpuBackend().meter(replace(self.plan, method=Method()))
        limits = replace(self.plan.limits, min_correlation=2) if self.is_withheld else self.plan.limits
        return self.backend.meter(replace(self.plan, limits=limits))

    def builder(self, frames: Sequence[np.ndarray], renews: bool = False) -> ReferenceBuilder:
        """Return what makes a reference from `frames`. One that `renews` leaves the field stop's edge out."""
        hidden = None
        if renews and self.stops and self.reference:
            hidden = self.stops.renewal_mask(self.reference, self.geometry)
        builder = ReferenceBuilder(plan=self.plan, geometry=self.geometry, frames=frames, hidden=hidden)
        self._refuse_a_pattern(frames, builder.usable())
        return builder

    def windows(self, frame: np.ndarray) -> np.ndarray:
        """Return (n, window, window): every window of `frame`, calibrated."""
        return calibrated_windows(self.plan, frame)[0]

    def cells(self, frame: np.ndarray) -> np.ndarray:
        """(n, cell, cell): every cell of `frame`, calibrated."""
        return calibrated_cells(self.plan, frame)

    def _refuse_a_pattern(self, frames: Sequence[np.ndarray], lit: np.ndarray) -> None:
        """Raise StandingPatternError if the `lit` windows of `frames` are mostly what is known to stand still."""
        if self.standing is None:
            return
        best = int(lit.sum(axis=1).argmax())
        windows = relative(self.windows(frames[best])[lit[best]])
        pattern = self.standing[lit[best]]
        if projection_on(pattern, windows) > DOMINANT and pattern_fraction(pattern, windows) > DOMINANT:
            raise StandingPatternError(
                "the frames show mostly what stands still, such as dust or uneven pixels, and little of the scene.",
                "Wait for the haze to pass, or take a flat.",
            )

    def detail_ratio(self, image: np.ndarray) -> float:
        """Return the rms gradient over the mean in a candidate's window, beside the reference's. It falls with blur."""
        windows = middle(image, self.geometry.window), self.reference_window
        new, old = (np.linalg.norm(np.gradient(window / window.mean())) for window in windows)
        return float(new / old)

    def refuse_cloud_or_blur(self, image: np.ndarray) -> None:
        """Raise UnusableFrameError if a candidate is much dimmer or softer than the reference."""
        light = middle(image, self.geometry.window).mean() / self.reference_window.mean()
        if light < MIN_RATIO and not self.has_other_exposure:
            problem = f"cloud: the light is {light:.0%} of the present reference's."
            raise UnusableFrameError(problem, "Wait for it to pass.")
        detail = self.detail_ratio(image)
        if detail < MIN_RATIO:
            problem = f"blur: the detail is {detail:.0%} of the present reference's."
            raise UnusableFrameError(problem, "Wait for better seeing.")

    def with_new_zero_point(self, image: np.ndarray, frames: Sequence[np.ndarray]) -> Self:
        """With the reference `image`, against which the mean shift of `frames` reads zero."""
        reference = Reference(image=image, zero_point=np.zeros(2), shadow=self.shadow)
        changed = replace(self, reference=reference, lock_point=(0.0, 0.0), is_withheld=False, has_other_exposure=False)
        shifts = np.hstack([m.shifts[:, m.valid] for m in map(changed.meter.measure, frames)])
        if not shifts.size and changed.plan.beyond_stop is not None:
            # Its flags name the cause, which NO_REFERENCE would not.
            return changed
        if not shifts.size:
            raise UnusableFrameError(
                "the frames do not match their own reference.", "Check sensor.normalize and the light."
            )
        return replace(changed, reference=replace(reference, zero_point=shifts.mean(axis=1, dtype=float)))

    def with_same_zero_point(self, image: np.ndarray, step: np.ndarray) -> Self:
        """With the reference `image`, against which a frame measures `step` (2,) px more than against the old one."""
        assert self.reference
        reference = replace(self.reference, image=image, zero_point=self.reference.zero_point + step)
        return replace(self, reference=reference, is_withheld=False, has_other_exposure=False)

    def with_new_reference(self, frames: Sequence[np.ndarray]) -> Self:
        """A reference from `frames`, whose mean shift becomes the zero point."""
        return self.with_new_zero_point(self.builder(frames).first(), frames)

    def with_refreshed_reference(self, frames: Sequence[np.ndarray], force: bool = False) -> Self:
        """A new image with the same zero point. `force` accepts cloud and blur, but not a loss of lock."""
        if self.reference is None:
            return self.with_new_reference(frames)
        image, step = self.builder(frames, renews=True).renewed(self.reference.image)
        if not force:
            self.refuse_cloud_or_blur(image)
        return self.with_same_zero_point(image, step)

    def measure_offsets(self, frame: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The tilts about their mean, (2, n) arcsec, in a frame of a flat wavefront, and which ones it gave."""
        # A pinhole leaves most of its window dark.
        plan = replace(self.plan, limits=replace(self.plan.limits, dark_level=0))
        builder = ReferenceBuilder(plan=plan, geometry=self.geometry, frames=[frame])
        (shifts,), (valid,) = builder.register(builder.first())
        shifts -= self.geometry.remainders
        return (shifts - shifts[:, valid].mean(axis=1, keepdims=True)) * valid * self.plan.plate_scale, valid

    def with_learnt_from(self, other: "Region") -> Self:
        """Return it with all that frames have taught `other`."""
        same_zero = self.reference and other.reference and self.reference.zero_point_id is other.reference.zero_point_id
        return replace(
            self,
            reference=other.reference,
            lock_point=self.lock_point if same_zero else other.lock_point,
            is_withheld=other.is_withheld,
            stops=other.stops,
            standing=other.standing,
            clip_level=other.clip_level,
            dark_level=other.dark_level,
            has_other_exposure=self.has_other_exposure and self.reference is other.reference,
        )

    def with_calibration(self, calibration: Calibration) -> Self:
        corrections = calibration.corrections(self.geometry, self.config.camera.full_scale)
        # What stood still was learnt from windows that the old dark and flat had corrected.
        same = calibration.has_images_of(self.calibration)
        return replace(self, calibration=calibration, corrections=corrections, standing=self.standing if same else None)
