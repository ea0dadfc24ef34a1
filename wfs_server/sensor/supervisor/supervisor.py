"""The one place where slow decisions are scheduled and made.

    qualities → observe → the states in which a frame is wanted;   a frame → look → a new Setup, and findings

It has no thread, socket or clock. `Sensor`, the daemon and `process` give it frames, measurements and the time, and
put the setups that it returns to use. Every schedule is in seconds, so all three decide alike.
"""

from collections.abc import Sequence

import numpy as np

from wfs_server.findings import Finding
from wfs_server.flags import Flag
from wfs_server.measurement import Measurement
from wfs_server.protocol.slopes import ACQUIRING, LOST, NO_LIGHT, TRACKING
from wfs_server.sensor.pattern.learner import PatternLearner
from wfs_server.sensor.reference.renewal import MatchQuality, Renewal
from wfs_server.sensor.reference.targets import with_dark_level
from wfs_server.sensor.region import Region
from wfs_server.sensor.setup import Setup
from wfs_server.sensor.stops.tracker import StopTracker
from wfs_server.sensor.supervisor.findings import drift_findings, merged, region_findings
from wfs_server.sensor.supervisor.frame_watch import ClipLearner, FrameWatch, frozen_findings
from wfs_server.sensor.supervisor.life_cycle import Look
from wfs_server.sensor.supervisor.schedule import ALARMING_CHANGE, BURST_GAP_S, ROUTINE_S, Inspections, Schedule
from wfs_server.sensor.supervisor.travel import Recentring, Travel


def qualities_in(setup: Setup, measurement: Measurement) -> list[MatchQuality]:
    """Return how each region has matched a frame that `setup` has measured."""
    return [
        MatchQuality(region.state(own.valid_count, own.lit_count), own.mean_correlation)
        for region, own in zip(setup.regions, measurement.by_region(len(setup.regions)), strict=True)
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
        self.setup = self._installed = setup
        self.renewals = [Renewal() for _ in setup.regions]
        self.patterns = [PatternLearner() for _ in setup.regions]
        self.travel = Travel()
        self._recentrings = [Recentring() for _ in setup.regions]
        self._frames = FrameWatch()
        self._clipping = ClipLearner()
        self._stops = StopTracker(setup)
        self._inspections = Inspections()
        self._stop_looks, self._dark_looks = Schedule(), Schedule()
        self._has_pending_work = True
        """Whether frames have anything to settle, besides what only an unattended sensor looks for."""
        self._usual_correlation = 0.0
        """The mean correlation of the whole sensor at the last inspection."""
        self._now: float | None = None
        self._gap_s = 0.0

    def follow(self, setup: Setup) -> None:
        """Take in that `setup` is in use, whoever has made it. Any thread may call this."""
        self._installed = setup

    def _follow_installed(self) -> None:
        before, setup = self.setup, self._installed
        self.setup = setup
        if setup.calibration is not before.calibration or setup.zero_point_count != before.zero_point_count:
            self._inspections.start_afresh()
        if setup.reference_count != before.reference_count:
            self._inspections.request_burst()
        for renewal, region in zip(self.renewals, setup.regions, strict=True):
            renewal.follow(region, self._now)

    def request_renewal(self) -> None:
        """Have each reference in force tried against a new one, however well it matches."""
        self._follow_installed()
        for renewal in self.renewals:
            renewal.ageing.is_requested = True

    def can_ignore(self, measurement: Measurement) -> bool:
        """Tell, in a fraction of a microsecond, that a frame need not even be observed."""
        if self.unattended or self._has_pending_work or self.setup is not self._installed:
            return False
        return abs(measurement.mean_correlation - self._usual_correlation) < ALARMING_CHANGE

    def observe(self, qualities: Sequence[MatchQuality], now: float) -> set[str]:
        """Take in each region's latest match. Return the states of the sensor in which `look` has use for a frame."""
        self._follow_installed()
        self._gap_s = 0.0 if self._now is None else max(now - self._now, 0.0)
        self._now = now
        wanted = set()
        for renewal, region, quality in zip(self.renewals, self.setup.regions, qualities, strict=True):
            renewal.observe(region, quality, now, self._gap_s)
            # Until the sensor has started, the first lit frame is waited for. Later, dark sky must not keep asking.
            state = quality.state if self.setup.referenced else ACQUIRING
            if renewal.wants_a_frame(region, state, now, self.unattended):
                wanted.add(state)
        is_tracking = any(quality.state == TRACKING for quality in qualities)
        if self.travel.observe(self.setup, is_tracking, now, self._gap_s) or self._may_recentre():
            wanted.add(TRACKING)
        self._frames.observe(self.setup, now)
        self._inspections.observe([quality.correlation for quality in qualities], now)
        is_due = self._inspections.is_due(now, self.unattended) or self._stops_are_due(now)
        # The state of the whole is that of its best region.
        if is_due or (wanted and len(qualities) > 1):
            wanted |= {TRACKING, LOST}
        if self._dark_look_is_due(now) and any(quality.state == NO_LIGHT for quality in qualities):
            wanted.add(NO_LIGHT)
        unreferenced = any(region.reference is None for region in self.setup.regions)
        is_busy = self._inspections.in_burst or self._stops.is_urgent
        has_findings = self._frames.findings or self._clipping.findings
        self._has_pending_work = bool(wanted or unreferenced or is_busy or has_findings)
        return wanted

    def look(self, frame: np.ndarray, measurement: Measurement, now: float, inspect: bool = False) -> Setup:
        """Do what is due with a frame that the setup in use has measured, and return the setup to use from now on.

        With `inspect`, the field is inspected even if that is not due.
        """
        self._follow_installed()
        setup = self.setup
        look = Look(frame, measurement, now, self._gap_s)
        if self._dark_look_is_due(now):
            self._dark_looks.mark_done(now)
            changed = setup.with_regions([with_dark_level(region, frame) for region in setup.regions])
            if changed is not setup:
                return changed
        if setup.referenced and setup.state_of(measurement) == NO_LIGHT and not inspect:
            return setup
        inspect = inspect or self._inspections.is_due(now, self.unattended)
        if inspect:
            self._inspections.mark_done(now)
            self._usual_correlation = measurement.mean_correlation
            self._has_pending_work = True
        setup = self._clipping.step(setup, look)
        if inspect or self._stops_are_due(now):
            setup = self._with_stops_followed(setup, look)
        if measurement.flags[0] & Flag.BAD_FRAME:
            return setup
        regions = []
        for number, own in enumerate(measurement.by_region(len(setup.regions))):
            own_look = look._replace(measurement=own)
            region = self._update_region(number, setup.regions[number], own_look, inspect)
            regions.append(self._recentrings[number].step(region, own_look) if self._may_recentre() else region)
        return self.travel.advanced(setup.with_regions(regions), look)

    def _may_recentre(self) -> bool:
        is_allowed = self.travel.move or (self.unattended and self.setup.config.reference.renew)
        return bool(is_allowed) and any(map(Recentring.is_due, self._recentrings, self.setup.regions))

    def _dark_look_is_due(self, now: float) -> bool:
        return self.unattended and self._dark_looks.is_due(now, ROUTINE_S / 2)

    def _stops_are_due(self, now: float) -> bool:
        return self._stops.is_urgent and self._stop_looks.is_due(now, 2 * BURST_GAP_S)

    def _with_stops_followed(self, setup: Setup, look: Look) -> Setup:
        self._stop_looks.mark_done(look.now)
        self._stops.may_start_afresh = self.unattended and setup.config.reference.renew
        changed = self._stops.inspect(setup, look)
        if changed.stops is not setup.stops and look.measurement.flags[0] & Flag.BAD_FRAME:
            # The stops were ahead of their probes, which is no fault of the camera's.
            self._frames.reset_displaced_count(setup)
        if setup.stops and not changed.stops:
            self._inspections.request_burst()
            for renewal in self.renewals:
                renewal.ageing.is_requested = True
        return changed

    def _update_region(self, number: int, region: Region, look: Look, inspect: bool) -> Region:
        pattern, renewal, own = self.patterns[number], self.renewals[number], look.measurement
        if inspect:
            was_strong, alarms = pattern.is_strong, pattern.alarms
            region = pattern.inspect(region, look)
            region = renewal.inspect(region, look, pattern, self.unattended)
            # The reference was summed on shifts that the pattern had pulled, or it holds one that has gone.
            if was_strong != pattern.is_strong:
                renewal.ageing.is_requested = True
            if alarms != pattern.alarms and self.unattended:
                self._inspections.request_burst()
        # With no reference there are no tilts, so any frame that is offered is worth the try.
        is_first = not self.setup.referenced and own.lit_count
        state = region.state(own.valid_count, own.lit_count)
        if is_first or renewal.wants_a_frame(region, state, look.now, self.unattended):
            return renewal.step(region, look)
        return region

    @property
    def findings(self) -> list[Finding]:
        """What is wrong at present."""
        setup = self._installed
        by_region = [list(found) for found in map(region_findings, setup.regions, self.patterns, self.renewals)]
        of_the_frames = self._clipping.findings + self._frames.findings
        of_the_field = merged(by_region) + drift_findings(setup)
        return of_the_frames + of_the_field + frozen_findings(setup) + self.travel.findings

    @property
    def refused(self) -> int:
        """How many candidates for a reference were not fit to use."""
        return sum(renewal.refused for renewal in self.renewals)

    @property
    def note(self) -> str:
        """Why a region's latest candidate was refused, for as long as it wants one."""
        for number, renewal in enumerate(self.renewals):
            if refusal := renewal.attempts.refusal:
                return str(refusal) if len(self.renewals) == 1 else f"region {number}: {refusal}"
        return ""

    def reference_age(self, now: float) -> float | None:
        """Return the seconds for which the oldest reference has been in use, or None if there is none."""
        pairs = zip(self.renewals, self.setup.regions, strict=True)
        times = [renewal.ageing.taken for renewal, region in pairs if region.reference]
        return max((0.0 if taken is None else now - taken for taken in times), default=None)
