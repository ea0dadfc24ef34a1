"""All that a sensor measures with. It is immutable, so a change takes effect whole, between two frames."""

import functools
import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from wfs_server.algorithms.search import Method
from wfs_server.backends.cpu import CpuBackend
from wfs_server.backends.interface import Limits, Meter, Plan
from wfs_server.backends.selection import Choice, choose_backend
from wfs_server.config import Config
from wfs_server.errors import UnusableFrameError
from wfs_server.sensor.geometry import Geometry
from wfs_server.sensor.images import method_of
from wfs_server.sensor.reference import ReferenceBuilder


@dataclass(frozen=True, kw_only=True, eq=False)
class Reference:
    image: np.ndarray
    """(cell, cell) float64, counts."""
    zero_point: np.ndarray
    """(2,) px: the shift from `image` that reads as zero."""
    light: float
    """Mean counts in the window at no shift."""
    taken: float = field(default_factory=time.monotonic)

    @property
    def age(self) -> float:
        """Seconds."""
        return time.monotonic() - self.taken


def _bare_plan(config: Config, geometry: Geometry) -> Plan:
    return Plan(
        method=method_of(config.sensor),
        window=geometry.window,
        search=geometry.search,
        shape=config.camera.shape,
        origins=geometry.origins,
        limits=Limits(full_scale=config.camera.full_scale, **config.flags.model_dump()),
        plate_scale=config.sensor.plate_scale,
    )


def _choose(config: Config, geometry: Geometry) -> Choice:
    sensor = config.sensor
    return choose_backend(sensor.backend, _bare_plan(config, geometry), sensor.simd, sensor.threads)


@dataclass(frozen=True, kw_only=True, eq=False)
class Setup:
    config: Config
    geometry: Geometry
    choice: Choice
    reference: Reference | None = None
    reference_count: int = 0
    zero_point_count: int = 0
    """Counts the changes of what reads as zero."""

    @classmethod
    def from_config(cls, config: Config) -> Self:
        geometry = Geometry.from_config(config)
        return cls(config=config, geometry=geometry, choice=_choose(config, geometry))

    @functools.cached_property
    def counts(self) -> tuple[int, int]:
        return self.reference_count, self.zero_point_count

    @functools.cached_property
    def active_count(self) -> int:
        return self.geometry.count

    @functools.cached_property
    def plan(self) -> Plan:
        plan = _bare_plan(self.config, self.geometry)
        if self.reference is None:
            return plan
        offsets = self.geometry.remainders + self.reference.zero_point[:, None]
        return replace(plan, reference=self.reference.image, offsets=offsets)

    @functools.cached_property
    def meter(self) -> Meter:
        if self.reference is None:
            return CpuBackend().meter(replace(self.plan, method=Method()))
        return self.choice.backend.meter(self.plan)

    def _builder(self, frames: Sequence[np.ndarray]) -> ReferenceBuilder:
        return ReferenceBuilder(plan=self.plan, geometry=self.geometry, frames=frames, raw_frames=frames)

    def _reference(self, image: np.ndarray, zero_point: np.ndarray) -> Reference:
        inner = slice(self.geometry.search, -self.geometry.search)
        return Reference(image=image, zero_point=zero_point, light=float(image[inner, inner].mean()))

    def with_new_reference(self, frames: Sequence[np.ndarray]) -> Self:
        """A reference from `frames`, whose mean shift then reads zero."""
        reference = self._reference(self._builder(frames).first(), np.zeros(2))
        meter = replace(self, reference=reference).meter
        shifts = np.hstack([m.shifts[:, m.valid] for m in map(meter.measure, frames)])
        if not shifts.size:
            raise UnusableFrameError(
                "the frames do not match their own reference. Check sensor.normalize and the light."
            )
        return replace(
            self,
            reference=replace(reference, zero_point=shifts.mean(axis=1, dtype=float)),
            reference_count=self.reference_count + 1,
            zero_point_count=self.zero_point_count + 1,
        )

    def with_refreshed_reference(self, frames: Sequence[np.ndarray], force: bool = False) -> Self:
        """A new image with the same zero point. `force` accepts cloud and blur, but not a loss of lock."""
        if self.reference is None:
            return self.with_new_reference(frames)
        image, step = self._builder(frames).renewed(self.reference.image, force)
        reference = self._reference(image, self.reference.zero_point + step)
        return replace(self, reference=reference, reference_count=self.reference_count + 1)
