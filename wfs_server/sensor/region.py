"""One direction on the Sun: a window in every subaperture, and the reference that they are measured against."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from wfs_server import _native
from wfs_server.algorithms.search import Method
from wfs_server.backends.cpu import CpuBackend
from wfs_server.backends.interface import Backend, Limits, Meter, Plan
from wfs_server.backends.numpy import calibrated_windows
from wfs_server.config import Config
from wfs_server.errors import StandingPatternError, UnusableFrameError
from wfs_server.flags import Flag
from wfs_server.sensor.calibration import Calibration, Corrections
from wfs_server.sensor.field_stop import (
    Outline,
    fills,
    grown,
    same_field,
    shadow_in,
    shifts_over_the_edge,
    surround,
)
from wfs_server.sensor.geometry import Geometry
from wfs_server.sensor.images import method_of
from wfs_server.sensor.pattern import MOSTLY, part_in, relative, typical_share
from wfs_server.sensor.reference import ReferenceBuilder, calibrated_cells, plain_meter
from wfs_server.sensor.stops import CLEARANCE, Stops

_OUTLINE_FRAMES = 8
"""So many frames are enough to see whether an outline stands still."""
_RIM = 2
"""Px inside a stop's edge that a renewal leaves out, because the edge is soft."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Reference:
    image: np.ndarray
    """(cell, cell) float64, counts."""
    zero_point: np.ndarray
    """(2,) px: the shift from `image` that reads as zero."""
    light: float
    """Mean counts in the window at no shift."""
    shadow: np.ndarray
    """(cell, cell) bool: where a field stop may have darkened it. Dark elsewhere is the scene's."""
    outline: Outline | None = None
    """Of the lit field, if the cells had a dark surround when the first of this lineage was taken."""
    lineage: object = field(default_factory=object)
    """The same in all renewals of one reference."""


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
    stop_seen: bool = False
    """Whether frames have shown the scene sliding under the cells' outline."""
    stops: Stops | None = None
    """Where frames have shown the field stops to be."""
    standing: np.ndarray | None = None
    """(n, window, window): what frames have shown to stand still, as a part of each window's light."""
    clip_level: float | None = None
    """The counts at which frames have shown the camera to clip, if that is below `camera.full_scale`."""

    def state(self, valid: int, lit: int) -> str:
        """By the rule of the frame loop, from how many of its windows are valid and lit."""
        return _native.state_of(valid, lit, self.active_count, self.reference is not None)

    @functools.cached_property
    def masked(self) -> list[int]:
        return sorted({*self.mask, *self.corrections.spoilt})

    @functools.cached_property
    def active_count(self) -> int:
        return self.geometry.count - len(self.masked)

    @functools.cached_property
    def outside(self) -> np.ndarray:
        """(cell, cell) bool: what the flat or the frames show to lie outside the field stop."""
        outside = self.stops.outside(self.geometry) if self.stops else np.zeros((self.geometry.cell,) * 2, bool)
        return outside if self.corrections.outside is None else outside | self.corrections.outside

    @functools.cached_property
    def field_stop(self) -> bool:
        """Whether the dark around the reference is known to be a field stop's."""
        return self.stop_seen or bool(self.reference and fills(self.reference.image, self.outside))

    @functools.cached_property
    def edge(self) -> np.ndarray:
        """(cell, cell) bool: the pixels of the reference that a field stop has darkened."""
        if self.reference is None or not self.field_stop:
            return np.zeros_like(self.outside)
        dark = surround(self.reference.image)
        return np.asarray(dark & grown(dark & self.reference.shadow))

    @functools.cached_property
    def at_the_stop(self) -> np.ndarray:
        """(n,) bool: the windows that reach the edge of their stop."""
        return self.stops.clearances(self.geometry) < CLEARANCE if self.stops else np.zeros(self.geometry.count, bool)

    def _refine_window(self, plan: Plan) -> int | None:
        """Return the config's, or less if that would reach the stop's edge where the window does not."""
        if plan.refine_window is None or self.at_the_stop.all():
            return plan.refine_window
        if plan.beyond_stop is not None:
            return min(plan.refine_window, plan.window)
        room = self.stops.clearances(self.geometry)[~self.at_the_stop].min() if self.stops else np.inf
        return int(min(plan.refine_window, plan.window + 2 * np.floor(min(room, plan.search))))

    @functools.cached_property
    def plan(self) -> Plan:
        plan = replace(
            bare_plan(self.config, self.geometry),
            masked=np.isin(np.arange(self.geometry.count), self.masked),
            at_the_stop=self.at_the_stop,
            standing=self.standing,
            calibration=self.corrections.windows,
            cell_calibration=self.corrections.cells,
        )
        if self.clip_level:
            plan = replace(plan, limits=replace(plan.limits, full_scale=self.clip_level))
        if self.reference is None:
            return plan
        tilts = np.reshape(self.lock_point, (2, 1)) + (
            0 if self.calibration.offsets is None else self.calibration.offsets
        )
        offsets = self.geometry.remainders + self.reference.zero_point[:, None] + tilts / plan.plate_scale
        if self.edge.any():
            plan = replace(plan, beyond_stop=shifts_over_the_edge(self.edge, plan.window))
        plan = replace(plan, refine_window=self._refine_window(plan))
        return replace(plan, reference=self.reference.image, offsets=offsets)

    @functools.cached_property
    def plain_meter(self) -> Meter:
        """Measures the scene's own shifts from the reference, on the CPU. The frame loop never uses it."""
        return plain_meter(self.plan, self.reference.image if self.reference else None)

    @functools.cached_property
    def _light_meter(self) -> Meter:
        return plain_meter(replace(self.plan, standing=None), None)

    def usable(self, frame: np.ndarray) -> np.ndarray:
        """Return (n,) bool: the windows of `frame` whose light is neither too low nor too high."""
        return np.asarray(self._light_meter.measure(frame).flags == Flag.NO_REFERENCE)

    @functools.cached_property
    def meter(self) -> Meter:
        if self.reference is None:
            return CpuBackend().meter(replace(self.plan, method=Method()))
        return self.backend.meter(self.plan)

    def _builder(self, frames: Sequence[np.ndarray], plan: Plan | None = None) -> ReferenceBuilder:
        return ReferenceBuilder(plan=plan or self.plan, geometry=self.geometry, frames=frames)

    def cells(self, frame: np.ndarray) -> np.ndarray:
        """(n, cell, cell): every cell of `frame`, calibrated."""
        return calibrated_cells(self.plan, frame)

    def _shadow_in(self, frames: Sequence[np.ndarray], lit: np.ndarray) -> np.ndarray:
        """Return where a stop may darken the cells. A flat that shows the stops overrules the dark of the scene."""
        best = int(lit.sum(axis=1).argmax())
        image = np.asarray(self.calibration.flat) if self.corrections.shows_stops else frames[best]
        corners = self.geometry.origins[lit[best]] - self.geometry.search
        return np.asarray(shadow_in(image, corners, self.geometry.cell) | grown(self.outside))

    def _outline_of(
        self, frames: Sequence[np.ndarray], lit: np.ndarray, shadow: np.ndarray
    ) -> tuple[Outline | None, bool]:
        """Return the cells' outline, and whether `frames` show it to be a stop."""
        outline, remainders = None, self.geometry.remainders
        for frame, usable in zip(frames[:_OUTLINE_FRAMES], lit, strict=False):
            cells = self.cells(frame)
            usable = usable & np.isfinite(cells).all(axis=(1, 2))
            outline = outline or Outline.find(cells, remainders, usable, shadow)
            if outline and outline.verdict(outline.motion(cells, remainders, usable)) == "stop":
                return outline, True
        return outline, False

    def _light_of(self, image: np.ndarray) -> float:
        inner = slice(self.geometry.search, -self.geometry.search)
        return float(image[inner, inner].mean())

    def _refuse_a_pattern(self, frames: Sequence[np.ndarray], lit: np.ndarray) -> None:
        """Raise StandingPatternError if the `lit` windows of `frames` are mostly what is known to stand still."""
        if self.standing is None:
            return
        best = int(lit.sum(axis=1).argmax())
        windows = relative(calibrated_windows(self.plan, frames[best])[0][lit[best]])
        pattern = self.standing[lit[best]]
        if part_in(pattern, windows) > MOSTLY and typical_share(pattern, windows) > MOSTLY:
            raise StandingPatternError(
                "the frames show mostly what stands still, such as dust or uneven pixels, and little of the scene.",
                "Wait for the haze to pass, or take a flat.",
            )

    def with_new_reference(self, frames: Sequence[np.ndarray]) -> Self:
        """A reference from `frames`, whose mean shift becomes the zero point."""
        builder = self._builder(frames)
        lit = builder.usable()
        self._refuse_a_pattern(frames, lit)
        shadow = self._shadow_in(frames, lit)
        outline, stop = self._outline_of(frames, lit, shadow)
        try:
            image = builder.first()
        except UnusableFrameError:
            if not (outline and (stop or fills(outline.anchor, self.outside))):
                raise
            image = outline.anchor
        reference = Reference(
            image=image, zero_point=np.zeros(2), light=self._light_of(image), shadow=shadow, outline=outline
        )
        # A stop does not go away while the same outline is in view.
        stop_seen = stop or bool(
            self.stop_seen and outline and self.reference and same_field(self.reference.image, image)
        )
        trial = replace(self, reference=reference, lock_point=(0.0, 0.0), stop_seen=stop_seen)
        shifts = np.hstack([m.shifts[:, m.valid] for m in map(trial.meter.measure, frames)])
        if not shifts.size and trial.edge.any():
            # Its flags name the cause, which NO_REFERENCE would not.
            shifts = np.zeros((2, 1))
        if not shifts.size:
            raise UnusableFrameError(
                "the frames do not match their own reference.", "Check sensor.normalize and the light."
            )
        return replace(trial, reference=replace(reference, zero_point=shifts.mean(axis=1, dtype=float)))

    def _hidden_in(self, frames: Sequence[np.ndarray], lit: np.ndarray) -> np.ndarray | None:
        """Return the pixels of a cell that the field stop darkens at present, if there are any."""
        hidden = self.outside
        if self.edge.any():
            hidden = hidden | (self.edge & grown(self._shadow_in(frames, lit)))
        if self.stops:
            hidden = hidden | self.stops.outside(self.geometry, in_any=True)
        return grown(hidden, _RIM) if hidden.any() else None

    def with_refreshed_reference(self, frames: Sequence[np.ndarray], force: bool = False) -> Self:
        """A new image with the same zero point. `force` accepts cloud and blur, but not a loss of lock."""
        if self.reference is None:
            return self.with_new_reference(frames)
        lit = self._builder(frames).usable()
        self._refuse_a_pattern(frames, lit)
        builder = replace(self._builder(frames), hidden=self._hidden_in(frames, lit))
        image, step = builder.renewed(self.reference.image, force)
        zero_point = self.reference.zero_point + step
        reference = replace(self.reference, image=image, zero_point=zero_point, light=self._light_of(image))
        return replace(self, reference=reference)

    def measure_offsets(self, frame: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The tilts about their mean, (2, n) arcsec, in a frame of a flat wavefront, and which ones it gave."""
        # A pinhole leaves most of its window dark.
        builder = self._builder([frame], replace(self.plan, limits=replace(self.plan.limits, dark_level=0)))
        (shifts,), (valid,) = builder.register(builder.first())
        shifts -= self.geometry.remainders
        return (shifts - shifts[:, valid].mean(axis=1, keepdims=True)) * valid * self.plan.plate_scale, valid

    def with_learnt_from(self, other: "Region") -> Self:
        """Return it with all that frames have taught `other`."""
        same_zero = self.reference and other.reference and self.reference.lineage is other.reference.lineage
        return replace(
            self,
            reference=other.reference,
            lock_point=self.lock_point if same_zero else other.lock_point,
            stop_seen=other.stop_seen,
            stops=other.stops,
            standing=other.standing,
            clip_level=other.clip_level,
        )

    def with_calibration(self, calibration: Calibration) -> Self:
        corrections = calibration.corrections(self.geometry, self.config.camera.full_scale)
        # What stood still was learnt from windows that the old dark and flat had corrected.
        same = calibration.has_images_of(self.calibration)
        return replace(self, calibration=calibration, corrections=corrections, standing=self.standing if same else None)
