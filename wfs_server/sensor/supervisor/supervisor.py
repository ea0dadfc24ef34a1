"""The one place where slow decisions are scheduled and made.

    locks → observe → the states in which a frame is wanted;   a frame → look → a new Setup, and findings

It has no thread, socket or clock. `Sensor`, the daemon and `process` give it frames, measurements and the time, and
put the setups that it returns to use. Every schedule is in seconds, so all three decide alike.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from wfs_server.backends.measurement import Measurement
from wfs_server.findings import Finding, FindingKind
from wfs_server.flags import Flag
from wfs_server.protocol.slopes import ACQUIRING, LOST, TRACKING
from wfs_server.sensor.region import Region
from wfs_server.sensor.setup import Setup
from wfs_server.sensor.supervisor.field_watch import MIN_RESPONSE, FieldWatch
from wfs_server.sensor.supervisor.frame_watch import FrameWatch, frozen_findings
from wfs_server.sensor.supervisor.renewal import Lock, Renewal
from wfs_server.sensor.supervisor.schedule import ALARMING_CHANGE, Inspections, Schedule
from wfs_server.sensor.supervisor.stop_watch import StopWatch, drift_findings
from wfs_server.wording import listed

DOUBT_S = 0.05
"""The longest time between two looks at an outline that may be a field stop's. Meanwhile the tilts may be wrong."""


def locks_in(setup: Setup, measurement: Measurement) -> list[Lock]:
    """Return the lock of each region in a frame that `setup` has measured."""
    parts = measurement.by_region(len(setup.regions))
    return [
        Lock(region.state(part.valid_count, part.lit_count), part.mean_correlation)
        for region, part in zip(setup.regions, parts, strict=True)
    ]


class Supervisor:
    """Decides on a sensor's references, on what stands still in its field and on what to warn of.

    One thread drives it, and others may read its reports. Times are seconds on any one clock.

    Args:
        setup: The setup in use. Each later one is given to `follow`.
        unattended: Whether it also renews references and inspects frames unasked, as the daemon and `process` do.
    """

    def __init__(self, setup: Setup, unattended: bool = False) -> None:
        self.unattended = unattended
        self.renewals = [Renewal() for _ in setup.regions]
        self.watches = [FieldWatch() for _ in setup.regions]
        self._has_open_questions = True
        """Whether frames have anything to settle, besides what only an unattended sensor looks for."""
        self._frames = FrameWatch()
        self._stops = StopWatch(setup)
        self._inspections = Inspections()
        self._usual_correlation = 0.0
        """The mean correlation of the whole sensor at the last inspection."""
        self._outline_looks = Schedule()
        self._now: float | None = None
        self._gap_s = 0.0
        """The time between the last two observations."""
        self.setup = self._installed = setup
        self._take_stock(setup)

    def follow(self, setup: Setup) -> None:
        """Take in that `setup` is in use, whoever has made it. Any thread may call this."""
        self._installed = setup

    def _catch_up(self) -> None:
        before, setup = self.setup, self._installed
        if setup is before:
            return
        self.setup = setup
        if setup.calibration is not before.calibration or setup.zero_point_count != before.zero_point_count:
            self._inspections.start_afresh()
            self._outline_looks = Schedule()
        if setup.reference_count != before.reference_count:
            self._inspections.hurry()
        for renewal, region in zip(self.renewals, setup.regions, strict=True):
            renewal.follow(region, self._now)
        self._take_stock(setup)

    def can_ignore(self, measurement: Measurement) -> bool:
        """Tell, in a fraction of a microsecond, that a frame need not even be observed."""
        if (
            self.unattended
            or self.setup is not self._installed
            or self._has_open_questions
            or self._inspections.is_hurried
        ):
            return False
        return abs(measurement.mean_correlation - self._usual_correlation) < ALARMING_CHANGE

    def observe(self, locks: Sequence[Lock], now: float) -> set[str]:
        """Take in each region's latest lock. Return the states of the sensor in which `look` has use for a frame."""
        self._catch_up()
        elapsed = 0.0 if self._now is None else max(now - self._now, 0.0)
        self._now, self._gap_s = now, elapsed
        wanted = set()
        for renewal, region, lock in zip(self.renewals, self.setup.regions, locks, strict=True):
            renewal.observe(region, lock, now, elapsed)
            # Until the sensor has started, the first lit frame is waited for. Later, dark sky must not keep asking.
            state = lock.state if self.setup.referenced else ACQUIRING
            if renewal.wants_a_frame(region, state, now, self.unattended):
                wanted.add(state)
        if wanted and len(locks) > 1:
            # The state of the whole is that of its best region.
            wanted |= {TRACKING, LOST}
        if self._frames.observe(self.setup, now):
            self._take_stock(self.setup)
        self._inspections.observe([lock.correlation for lock in locks], now)
        if self._inspection_is_due(now) or self._outline_look_is_due(now):
            wanted |= {TRACKING, LOST}
        return wanted

    def look(self, frame: np.ndarray, measurement: Measurement, now: float, inspect: bool = False) -> Setup:
        """Do what is due with a frame that the setup in use has measured, and return the setup to use from now on.

        With `inspect`, the field is inspected even if that is not due.
        """
        self._catch_up()
        setup = self.setup
        check_outlines = inspect or self._outline_look_is_due(now)
        if check_outlines:
            self._outline_looks.mark_done(now)
        inspect = inspect or self._inspection_is_due(now)
        if inspect:
            self._inspections.mark_done(now)
            self._usual_correlation = measurement.mean_correlation
            setup = setup.with_clip_level(self._frames.clip_level(setup, frame))
            setup = self._with_stops_followed(setup, frame, measurement, now)
        if not measurement.flags[0] & Flag.BAD_FRAME:
            setup = self._with_regions_tended(setup, frame, measurement, now, inspect, check_outlines)
        self._take_stock(setup)
        return setup

    @property
    def findings(self) -> list[Finding]:
        """What is wrong at present."""
        setup = self._installed
        of_the_regions = list(map(_findings_of, self.watches, self.renewals, setup.regions))
        return [*self._frames.findings, *_merged(of_the_regions), *drift_findings(setup), *frozen_findings(setup)]

    @property
    def refused(self) -> int:
        """How many candidates for a reference were not fit to use."""
        return sum(renewal.refused for renewal in self.renewals)

    @property
    def note(self) -> str:
        """Why a region's latest candidate was refused, for as long as it wants one."""
        for number, renewal in enumerate(self.renewals):
            if renewal.note:
                return renewal.note if len(self.renewals) == 1 else f"region {number}: {renewal.note}"
        return ""

    def reference_age(self, now: float) -> float | None:
        """Return the seconds for which the oldest reference has been in use, or None if there is none."""
        pairs = zip(self.renewals, self.setup.regions, strict=True)
        times = [renewal.taken for renewal, region in pairs if region.reference]
        return max((0.0 if taken is None else now - taken for taken in times), default=None)

    def _with_stops_followed(self, setup: Setup, frame: np.ndarray, measurement: Measurement, now: float) -> Setup:
        stops = self._stops.look(setup, frame, measurement, now, self._gap_s)
        if stops is not setup.stops and measurement.flags[0] & Flag.BAD_FRAME:
            # The stops were ahead of their probes, which is no fault of the camera's.
            self._frames.forgive(setup)
        if self._stops.is_waiting(now):
            self._inspections.hurry()
        return setup.with_stops(stops)

    def _with_regions_tended(
        self, setup: Setup, frame: np.ndarray, measurement: Measurement, now: float, inspect: bool, outlines: bool
    ) -> Setup:
        changed = {}
        for number, part in enumerate(measurement.by_region(len(setup.regions))):
            region, watch, renewal = setup.regions[number], self.watches[number], self.renewals[number]
            if outlines:
                region = watch.with_outline_checked(region, frame, part)
            if inspect:
                region = watch.with_pattern_learnt(region, frame)
                if watch.spoils_the_reference():
                    renewal.spoil(pattern_has_gone=watch.response >= MIN_RESPONSE)
            if self._wants_a_reference(renewal, region, part, now):
                region = renewal.attempt(region, frame, part, now, watch.learner.has_seen_motion)
            if region is not setup.regions[number]:
                changed[number] = region
        return setup.with_regions(changed) if changed else setup

    def _wants_a_reference(self, renewal: Renewal, region: Region, part: Measurement, now: float) -> bool:
        if not self.setup.referenced:
            # With no reference there are no tilts, so any frame that is offered is worth the try.
            return part.lit_count > 0
        return renewal.wants_a_frame(region, region.state(part.valid_count, part.lit_count), now, self.unattended)

    def _inspection_is_due(self, now: float) -> bool:
        return self._inspections.is_due(now, routine=self.unattended)

    def _outline_look_is_due(self, now: float) -> bool:
        return self._doubts_an_outline and self._outline_looks.is_due(now, DOUBT_S)

    def _take_stock(self, setup: Setup) -> None:
        self._doubts_an_outline = any(map(FieldWatch.doubts_the_outline, self.watches, setup.regions))
        unreferenced = any(region.reference is None for region in setup.regions)
        of_the_frames = self._frames.findings
        self._has_open_questions = unreferenced or self._doubts_an_outline or bool(of_the_frames)


def _findings_of(watch: FieldWatch, renewal: Renewal, region: Region) -> list[Finding]:
    found = watch.findings(region)
    if renewal.sees_only_a_pattern and all(finding.kind != FindingKind.STANDING_PATTERN for finding in found):
        found.append(Finding(FindingKind.STANDING_PATTERN, f"No new reference is taken: {renewal.note}"))
    return found


def _merged(by_region: Sequence[list[Finding]]) -> list[Finding]:
    """Return one finding of each kind, which names its regions if the sensor has several."""
    if len(by_region) == 1:
        return by_region[0]
    firsts: dict[str, Finding] = {}
    numbers: dict[str, list[int]] = {}
    for number, findings in enumerate(by_region):
        for finding in findings:
            firsts.setdefault(finding.kind, finding)
            numbers.setdefault(finding.kind, []).append(number)
    return [replace(first, text=f"{first.text} Regions: {listed(numbers[kind])}.") for kind, first in firsts.items()]
