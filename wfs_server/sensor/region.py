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
from wfs_server.config import Config
from wfs_server.errors import UnusableFrameError
from wfs_server.sensor.calibration import Calibration, Corrections
from wfs_server.sensor.field_stop import Outline, fills, same_field, shifts_over_the_edge
from wfs_server.sensor.geometry import Geometry
from wfs_server.sensor.images import method_of
from wfs_server.sensor.reference import ReferenceBuilder, calibrated_cells

_OUTLINE_FRAMES = 8


@dataclass(frozen=True, kw_only=True, eq=False)
class Reference:
    image: np.ndarray
    """(cell, cell) float64, counts."""
    zero_point: np.ndarray
    """(2,) px: the shift from `image` that reads as zero."""
    light: float
    """Mean counts in the window at no shift."""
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
        limits=Limits(full_scale=config.camera.full_scale, **config.flags.model_dump()),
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
    def field_stop(self) -> bool:
        """Whether the dark around the reference is known to be a field stop's."""
        return self.stop_seen or bool(self.reference and self._flat_shows_the_stop(self.reference.image))

    def _flat_shows_the_stop(self, cell: np.ndarray) -> bool:
        return self.corrections.outside is not None and fills(cell, self.corrections.outside)

    @functools.cached_property
    def plan(self) -> Plan:
        masked = np.isin(np.arange(self.geometry.count), self.masked)
        plan = replace(bare_plan(self.config, self.geometry), masked=masked, calibration=self.corrections.windows)
        plan = replace(plan, cell_calibration=self.corrections.cells)
        if self.reference is None:
            return plan
        tilts = np.reshape(self.lock_point, (2, 1)) + (
            0 if self.calibration.offsets is None else self.calibration.offsets
        )
        offsets = self.geometry.remainders + self.reference.zero_point[:, None] + tilts / plan.plate_scale
        if self.field_stop and (beyond := shifts_over_the_edge(self.reference.image, plan.window)).any():
            # A wider refinement would reach the edge at shifts that the window does not.
            plan = replace(plan, beyond_stop=beyond, refine_window=min(plan.refine_window or plan.window, plan.window))
        return replace(plan, reference=self.reference.image, offsets=offsets)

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

    def _outline_of(self, builder: ReferenceBuilder) -> tuple[Outline | None, bool]:
        """The cells' outline, and whether the builder's frames show it to be a stop."""
        outline, remainders = None, self.geometry.remainders
        for frame, lit in zip(builder.frames[:_OUTLINE_FRAMES], builder.usable(), strict=False):
            cells = self.cells(frame)
            usable = lit & np.isfinite(cells).all(axis=(1, 2))
            outline = outline or Outline.find(cells, remainders, usable)
            if outline and outline.verdict(outline.motion(cells, remainders, usable)) == "stop":
                return outline, True
        return outline, False

    def _reference(self, image: np.ndarray, zero_point: np.ndarray) -> Reference:
        inner = slice(self.geometry.search, -self.geometry.search)
        return Reference(image=image, zero_point=zero_point, light=float(image[inner, inner].mean()))

    def with_new_reference(self, frames: Sequence[np.ndarray]) -> Self:
        """A reference from `frames`, whose mean shift becomes the zero point."""
        builder = self._builder(frames)
        outline, stop = self._outline_of(builder)
        try:
            image = builder.first()
        except UnusableFrameError:
            if not (outline and (stop or self._flat_shows_the_stop(outline.anchor))):
                raise
            image = outline.anchor
        reference = replace(self._reference(image, np.zeros(2)), outline=outline)
        # A stop does not go away while the same outline is in view.
        stop_seen = stop or bool(
            self.stop_seen and outline and self.reference and same_field(self.reference.image, image)
        )
        trial = replace(self, reference=reference, lock_point=(0.0, 0.0), stop_seen=stop_seen)
        shifts = np.hstack([m.shifts[:, m.valid] for m in map(trial.meter.measure, frames)])
        if not shifts.size and trial.plan.beyond_stop is not None:
            # Its flags name the cause, which NO_REFERENCE would not.
            shifts = np.zeros((2, 1))
        if not shifts.size:
            raise UnusableFrameError(
                "the frames do not match their own reference.", "Check sensor.normalize and the light."
            )
        return replace(trial, reference=replace(reference, zero_point=shifts.mean(axis=1, dtype=float)))

    def with_refreshed_reference(self, frames: Sequence[np.ndarray], force: bool = False) -> Self:
        """A new image with the same zero point. `force` accepts cloud and blur, but not a loss of lock."""
        if self.reference is None:
            return self.with_new_reference(frames)
        image, step = self._builder(frames).renewed(self.reference.image, force)
        reference = self._reference(image, self.reference.zero_point + step)
        reference = replace(reference, outline=self.reference.outline, lineage=self.reference.lineage)
        return replace(self, reference=reference)

    def measure_offsets(self, frame: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The tilts about their mean, (2, n) arcsec, in a frame of a flat wavefront, and which ones it gave."""
        # A pinhole leaves most of its window dark.
        builder = self._builder([frame], replace(self.plan, limits=replace(self.plan.limits, dark_level=0)))
        (shifts,), (valid,) = builder.register(builder.first())
        shifts -= self.geometry.remainders
        return (shifts - shifts[:, valid].mean(axis=1, keepdims=True)) * valid * self.plan.plate_scale, valid

    def with_calibration(self, calibration: Calibration) -> Self:
        corrections = calibration.corrections(self.geometry, self.config.camera.full_scale)
        return replace(self, calibration=calibration, corrections=corrections)
