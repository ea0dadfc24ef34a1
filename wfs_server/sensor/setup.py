"""All that a sensor measures with. It is immutable, so a change takes effect whole, between two frames."""

import functools
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self, TypeVar

import numpy as np

from wfs_server import _native
from wfs_server.algorithms.search import Method
from wfs_server.backends.checked import NO_PROBES, CheckedMeter
from wfs_server.backends.combined import CombinedMeter, ModeFit
from wfs_server.backends.cpu import Pool
from wfs_server.backends.interface import Meter
from wfs_server.backends.selection import Choice, choose_backend
from wfs_server.config import Config
from wfs_server.config.models import Exposure
from wfs_server.config.reader import with_changes
from wfs_server.errors import InputError, UnusableFrameError
from wfs_server.measurement import Measurement
from wfs_server.sensor.calibration import Calibration
from wfs_server.sensor.geometry import Geometry
from wfs_server.sensor.modes import mode_fit
from wfs_server.sensor.region import Region, bare_plan
from wfs_server.sensor.stops.field_stops import FieldStops

CHANGEABLE = (*Method.__dataclass_fields__, "backend", "simd")
"""The `[sensor]` keys that leave the reference and the zero point as they are."""
T = TypeVar("T")


def _choose(config: Config, pool: Pool) -> Choice:
    sensor = config.sensor
    plan = bare_plan(config, Geometry.from_config(config, 0))
    return choose_backend(sensor.backend, plan, sensor.simd, pool, len(sensor.regions))


@dataclass(frozen=True, kw_only=True, eq=False)
class Setup:
    """With R regions and n subapertures there are R·n windows, numbered region by region."""

    config: Config
    geometry: Geometry
    """Of all the windows."""
    regions: tuple[Region, ...]
    pool: Pool
    """The same through all changes, so that its threads keep the cores and the priority that they were given."""
    choice: Choice
    modes: ModeFit | None = None
    calibration: Calibration = field(default_factory=Calibration)
    history: _native.FrameHistory = field(default_factory=_native.FrameHistory)
    """The same through all changes, so that a frozen camera stays known."""
    reference_count: int = 0
    zero_point_count: int = 0
    """Counts the changes of what reads as zero."""

    @classmethod
    def from_config(cls, config: Config) -> Self:
        modes, pool = mode_fit(config), Pool(config.sensor.threads)
        choice = _choose(config, pool)
        regions = tuple(
            Region(config=config, geometry=Geometry.from_config(config, number), backend=choice.backend)
            for number in range(len(config.sensor.regions))
        )
        geometry = Geometry.from_config(config)
        return cls(config=config, geometry=geometry, regions=regions, pool=pool, choice=choice, modes=modes)

    @property
    def counts(self) -> tuple[int, int]:
        return self.reference_count, self.zero_point_count

    @property
    def subapertures(self) -> int:
        return self.regions[0].geometry.count

    @functools.cached_property
    def referenced(self) -> bool:
        """Whether any region has a reference."""
        return any(region.reference for region in self.regions)

    @property
    def lock_point(self) -> tuple[float, float]:
        """That of the regions which have not since taken a new zero point."""
        return max((region.lock_point for region in self.regions), key=lambda point: np.hypot(*point))

    @functools.cached_property
    def masked(self) -> list[int]:
        return [r * self.subapertures + number for r, region in enumerate(self.regions) for number in region.masked]

    @property
    def active_count(self) -> int:
        return self.geometry.count - len(self.masked)

    @property
    def bad_count(self) -> int:
        """Bad pixels in the windows."""
        return sum(region.corrections.bad_count for region in self.regions)

    def state_of(self, measurement: Measurement) -> str:
        """Return the state that a frame shows, by the rule of the frame loop."""
        return _native.state_of(measurement.valid_count, measurement.lit_count, self.active_count, self.referenced)

    @property
    def mode_count(self) -> int:
        return len(self.modes.matrix) if self.modes else 0

    @property
    def sizes(self) -> _native.Sizes:
        return _native.Sizes(self.geometry.count, len(self.regions), self.mode_count)

    @property
    def stops(self) -> FieldStops | None:
        """Where frames have shown the field stops to be."""
        return self.regions[0].stops

    @property
    def clip_level(self) -> float | None:
        """The counts at which frames have shown the camera to clip, if that is below `camera.full_scale`."""
        return self.regions[0].clip_level

    @property
    def max_identical(self) -> int:
        """From so many identical frames on they are flagged, or never if 0. A simulator in lockstep repeats its own."""
        return 0 if self.config.mirror.lockstep else self.config.flags.repeats

    @functools.cached_property
    def meter(self) -> CheckedMeter:
        return CheckedMeter(
            self._windows_meter(),
            shape=self.config.camera.shape,
            sizes=self.sizes,
            probes=self.stops.probes if self.stops else NO_PROBES,
            full_scale=self.clip_level or self.config.camera.full_scale,
            max_identical=self.max_identical,
            history=self.history,
            cells=np.concatenate([region.plan.footprint for region in self.regions]),
        )

    def _windows_meter(self) -> Meter:
        if len(self.regions) == 1 and self.modes is None:
            return self.regions[0].meter
        meters = [region.meter for region in self.regions]
        return CombinedMeter(meters, self.config.camera.shape, self.subapertures, self.modes)

    def with_regions(self, regions: Sequence[Region]) -> Self:
        """Return it with these regions, and with the references and zero points that they bring counted."""
        if all(map(operator.is_, regions, self.regions)):
            return self
        pairs = [(old.reference, new.reference) for old, new in zip(self.regions, regions, strict=True)]
        replaced = [(old, new) for old, new in pairs if new is not old and new is not None]
        has_new_zero = any(not old or old.zero_point_id is not new.zero_point_id for old, new in replaced)
        references = self.reference_count + bool(replaced)
        zero_points = self.zero_point_count + has_new_zero
        return replace(self, regions=tuple(regions), reference_count=references, zero_point_count=zero_points)

    def _in_every_region(self, **changes: Any) -> Self:
        return replace(self, regions=tuple(replace(region, **changes) for region in self.regions))

    def measures_like(self, other: Self) -> bool:
        """Tell whether both have the same references, stops, dark and flat, so that a frame matches both alike."""
        pairs = zip(self.regions, other.regions, strict=True)
        same = all(own.reference is others.reference and own.stops is others.stops for own, others in pairs)
        return same and self.calibration.has_images_of(other.calibration)

    def with_learnt(self, before: Self, after: Self) -> Self:
        """Return it with what a look has learnt between `before` and `after`, and with its own changes since `before`.

        What was learnt with another reference, dark or flat is dropped.
        """
        if self is before:
            return after
        if not self.measures_like(before):
            return self
        return self.with_regions(list(map(Region.with_learnt_from, self.regions, after.regions)))

    def _where_possible(self, work: Callable[[Region], T], numbers: Iterable[int] | None = None) -> dict[int, T]:
        """By region. It raises only if no region can use the frames, since one may look at blank sky."""
        done, refusals = {}, []
        for number in range(len(self.regions)) if numbers is None else numbers:
            try:
                done[number] = work(self.regions[number])
            except UnusableFrameError as error:
                refusals.append(error)
        if not done:
            raise refusals[len(refusals) // 2]
        return done

    def _changed_where_possible(self, edit: Callable[[Region], Region], numbers: Iterable[int] | None = None) -> Self:
        changed = self._where_possible(edit, numbers)
        return self.with_regions([changed.get(number, region) for number, region in enumerate(self.regions)])

    def with_stops(self, stops: FieldStops | None) -> Self:
        return self if stops is self.stops else self._in_every_region(stops=stops)

    def without_references(self) -> Self:
        return self._in_every_region(reference=None)

    def with_clip_level(self, level: float | None) -> Self:
        return self if level == self.clip_level else self._in_every_region(clip_level=level)

    def with_new_reference(self, frames: Sequence[np.ndarray], numbers: Iterable[int] | None = None) -> Self:
        """In all regions or in those of `numbers`: a reference from `frames`, whose mean shift then reads zero.

        Whoever asks for it vouches for the frames, so if they have their stops elsewhere, those are learnt afresh.
        """
        setup = self.with_stops(None) if self.meter.native.displaced(frames[0]) else self
        return setup._changed_where_possible(lambda region: region.with_new_reference(frames), numbers)

    def with_refreshed_reference(self, frames: Sequence[np.ndarray], force: bool = False) -> Self:
        """New images with the same zero points. `force` accepts cloud and blur, but not a loss of lock."""
        if any(map(self.meter.native.displaced, frames)):
            raise UnusableFrameError("no lock: the frame's field stops are in the wrong place.", "Ask again.")
        return self._changed_where_possible(lambda region: region.with_refreshed_reference(frames, force))

    def measure_offsets(self, frame: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The tilts about their mean, (2, R·n) arcsec, in a frame of a flat wavefront, and which ones it gave.

        A pinhole shows in one region alone. The others then take its offsets, which are those of the lenslets.
        """
        found = self._where_possible(lambda region: region.measure_offsets(frame))
        offsets, measured = (np.sum(parts, axis=0) for parts in zip(*found.values(), strict=True))
        common = offsets / np.maximum(measured, 1), measured > 0
        offsets, measured = zip(*(found.get(number, common) for number in range(len(self.regions))), strict=True)
        return np.hstack(offsets), np.hstack(measured)

    def with_calibration(self, calibration: Calibration) -> Self:
        calibration = calibration.for_exposure(self.config.camera.exposure)
        calibration.check(self.config)
        regions = tuple(
            region.with_calibration(calibration.of_region(number, self.subapertures))
            for number, region in enumerate(self.regions)
        )
        moved = calibration.offsets is not self.calibration.offsets
        return replace(self, regions=regions, calibration=calibration, zero_point_count=self.zero_point_count + moved)

    def with_mask(self, numbers: Iterable[int] | None, add: Iterable[int] = (), remove: Iterable[int] = ()) -> Self:
        """Mask `numbers` or, with None, those that are masked now, and then `add` and `remove` some.

        A number below n stands for that subaperture in every region, and a higher one for that window alone.
        """
        whole, added, removed = set(numbers or ()), set(add), set(remove)
        count, n = self.geometry.count, self.subapertures
        if outside := sorted(number for number in whole | added | removed if not 0 <= number < count):
            raise InputError(f"there is no subaperture {outside[0]}. They are numbered from 0 to {count - 1}.")
        regions = []
        for r, region in enumerate(self.regions):
            own, more, fewer = ({k % n for k in some if k // n in (0, r)} for some in (whole, added, removed))
            kept = set(region.mask) if numbers is None else own
            regions.append(replace(region, mask=tuple(sorted((kept | more) - fewer))))
        return replace(self, regions=tuple(regions))

    def require_lock_point(self) -> None:
        """Raise InputError if there is none to move."""
        if not self.referenced:
            raise InputError("there is no reference yet, and so no lock point to move.")

    def with_lock_point(self, x: float, y: float) -> Self:
        """Return it with the lock point there at once, which counts as a new zero point."""
        regions = tuple(replace(region, lock_point=(x, y)) if region.reference else region for region in self.regions)
        reach = self.geometry.reach
        if not all(np.all(np.abs(region.lock_point_offset) <= reach + 1e-9) for region in regions):
            raise InputError(
                f"the lock point ({x:g}, {y:g}) leaves the search range.",
                f"Give a rate for it to travel at, or move it by under ±{reach * self.config.sensor.plate_scale:.2f} "
                "arcsec at a time.",
            )
        self.require_lock_point()
        return replace(self, regions=regions, zero_point_count=self.zero_point_count + 1)

    def with_exposure(self, keys: Mapping[str, Any]) -> Self:
        """Return it with another exposure or gain in `[camera]`, and with the dark for those if there is one."""
        if fixed := [key for key in keys if key not in Exposure._fields]:
            changeable = " and ".join(Exposure._fields)
            raise InputError(f"camera.{fixed[0]:.60} cannot change while running. Only {changeable} can.")
        config = with_changes(self.config, {"camera": keys}, "the request")
        if config.camera.exposure == self.config.camera.exposure:
            return self
        changed = replace(self, config=config)._in_every_region(config=config, has_other_exposure=True)
        return changed.with_calibration(self.calibration.taken_at(self.config.camera.exposure))

    def with_settings(
        self, settings: Mapping[str, Any], reference: Mapping[str, Any] = {}, flags: Mapping[str, Any] = {}
    ) -> Self:
        """Return it with other keys in `[sensor]`, `[reference]` and `[flags]`. New algorithms take a self-test."""
        if fixed := [key for key in settings if key not in CHANGEABLE]:
            raise InputError(f"{fixed[0]!r:.60} cannot change while running. These can: {', '.join(CHANGEABLE)}.")
        config = with_changes(self.config, {"sensor": settings, "reference": reference, "flags": flags}, "the request")
        choice = _choose(config, self.pool) if settings else self.choice
        return replace(self, config=config, choice=choice)._in_every_region(config=config, backend=choice.backend)
