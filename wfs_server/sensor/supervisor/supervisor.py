"""The one place where slow decisions are scheduled and made.

    locks → observe → the states in which a frame is wanted;   a frame → look → a new Setup, and findings

It has no thread, socket or clock. `Sensor`, the daemon and `process` give it frames, measurements and the time, and
put the setups that it returns to use. Every schedule is in seconds, so all three decide alike.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from wfs_server.backends.measurement import Measurement
from wfs_server.findings import Finding
from wfs_server.protocol.slopes import ACQUIRING, LOST, TRACKING
from wfs_server.sensor.region import Region
from wfs_server.sensor.setup import Setup
from wfs_server.sensor.supervisor import failures
from wfs_server.sensor.supervisor.field_watch import FieldWatch
from wfs_server.sensor.supervisor.renewal import Lock, Renewal
from wfs_server.sensor.supervisor.schedule import Schedule
from wfs_server.wording import listed

INSPECTION_S = 1.0
"""The longest time between two inspections. Each takes milliseconds, which can cost frames on a small host."""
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
    """Decides on a sensor's references, on what stands still in its field, on the modes' fit and on what to warn of.

    One thread drives it, and others may read its reports. Times are seconds on any one clock.

    Args:
        setup: The setup in use. Each later one is given to `follow`.
        unattended: Whether it also renews references and inspects frames unasked, as the daemon and `process` do.
    """

    def __init__(self, setup: Setup, unattended: bool = False) -> None:
        self.unattended = unattended
        self.renewals = [Renewal() for _ in setup.regions]
        self.watches = [FieldWatch() for _ in setup.regions]
        self.findings: list[Finding] = []
        """What is wrong at present. The list is replaced whole."""
        self.has_open_questions = True
        """Whether frames have anything to settle, besides what only an unattended sensor looks for."""
        self._failures = failures.FailureWatch(setup.subapertures)
        self._inspections = Schedule()
        self._outline_looks = Schedule()
        self._unfitted_s = failures.LOOK_S
        """How long there has been lock since the failing subapertures were last looked for."""
        self._now: float | None = None
        self._setup = setup
        self.follow(setup)

    def follow(self, setup: Setup) -> None:
        """Take in that `setup` is in use, whoever has made it."""
        before, self._setup = self._setup, setup
        if setup.calibration is not before.calibration or setup.zero_point_count != before.zero_point_count:
            self._inspections = Schedule()
            self._outline_looks = Schedule()
        for renewal, region in zip(self.renewals, setup.regions, strict=True):
            renewal.follow(region, self._now)
        self._take_stock()

    def skip_to(self, now: float) -> None:
        """Let the time up to `now` count toward no state, because nothing was observed in it."""
        self._now = now

    def observe(self, locks: Sequence[Lock], now: float) -> set[str]:
        """Take in each region's latest lock. Return the states of the sensor in which `look` has use for a frame."""
        elapsed = 0.0 if self._now is None else max(now - self._now, 0.0)
        self._now = now
        wanted = set()
        for renewal, region, lock in zip(self.renewals, self._setup.regions, locks, strict=True):
            renewal.observe(region, lock, now, elapsed)
            # Until the sensor has started, the first lit frame is waited for. Later, dark sky must not keep asking.
            state = lock.state if self._setup.referenced else ACQUIRING
            if renewal.wants_a_frame(region, state, now, self.unattended):
                wanted.add(state)
        if wanted and len(locks) > 1:
            # The state of the whole is that of its best region.
            wanted |= {TRACKING, LOST}
        if any(lock.state == TRACKING for lock in locks):
            self._unfitted_s += elapsed
        if self._inspection_is_due(now) or self._refit_is_due():
            wanted.add(TRACKING)
        if self._outline_look_is_due(now):
            wanted |= {TRACKING, LOST}
        return wanted

    def look(self, frame: np.ndarray, measurement: Measurement, now: float, inspect: bool = False) -> Setup:
        """Do what is due with a frame that the setup in use has measured, and return the setup to use from now on.

        With `inspect`, the field is inspected even if that is not due.
        """
        setup = self._setup
        check_outlines = inspect or self._outline_look_is_due(now)
        if check_outlines:
            self._outline_looks.mark_done(now)
        inspect = inspect or (self._inspection_is_due(now) and measurement.valid_count > 0)
        if inspect:
            self._inspections.mark_done(now)

        changed = {}
        for number, part in enumerate(measurement.by_region(len(setup.regions))):
            region, watch = setup.regions[number], self.watches[number]
            if inspect:
                watch.look_for_dirt(region, frame, part)
            if check_outlines and watch.finds_a_stop(region, frame, part):
                changed[number] = replace(region, stop_seen=True)
            elif (renewed := self._renewed(number, frame, part, now)) is not region:
                changed[number] = renewed
        self._take_stock()
        return self._refitted(setup.with_regions(changed) if changed else setup, measurement)

    @property
    def refused(self) -> int:
        """How many candidates for a reference were not fit to use."""
        return sum(renewal.refused for renewal in self.renewals)

    @property
    def note(self) -> str:
        """Why a region's latest candidate was refused, until it has a new reference."""
        for number, renewal in enumerate(self.renewals):
            if renewal.note:
                return renewal.note if len(self.renewals) == 1 else f"region {number}: {renewal.note}"
        return ""

    def reference_age(self, now: float) -> float | None:
        """Return the seconds for which the oldest reference has been in use, or None if there is none."""
        pairs = zip(self.renewals, self._setup.regions, strict=True)
        times = [renewal.taken for renewal, region in pairs if region.reference]
        return max((0.0 if taken is None else now - taken for taken in times), default=None)

    def _renewed(self, number: int, frame: np.ndarray, part: Measurement, now: float) -> Region:
        region, renewal = self._setup.regions[number], self.renewals[number]
        if self._setup.referenced:
            state = region.state(part.valid_count, part.lit_count)
            due = renewal.wants_a_frame(region, state, now, self.unattended)
        else:
            # With no reference there are no tilts, so any frame that is offered is worth the try.
            due = part.lit_count > 0
        return renewal.attempt(region, frame, part, now) if due else region

    def _refitted(self, setup: Setup, measurement: Measurement) -> Setup:
        if not (self._refit_is_due() and measurement.valid_count):
            return setup
        failing = self._failures.failing(measurement, setup.failing, self._unfitted_s)
        self._unfitted_s = 0.0
        return setup if failing == setup.failing else replace(setup, failing=failing)

    def _inspection_is_due(self, now: float) -> bool:
        return self.unattended and self._inspections.is_due(now, INSPECTION_S)

    def _outline_look_is_due(self, now: float) -> bool:
        return self._doubts_an_outline and self._outline_looks.is_due(now, DOUBT_S)

    def _refit_is_due(self) -> bool:
        return self._setup.fits_zernikes and self._unfitted_s >= failures.LOOK_S

    def _take_stock(self) -> None:
        setup = self._setup
        self._doubts_an_outline = any(map(FieldWatch.doubts_the_outline, self.watches, setup.regions))
        unreferenced = any(region.reference is None for region in setup.regions)
        self.has_open_questions = unreferenced or self._doubts_an_outline or setup.fits_zernikes
        self.findings = _merged(list(map(FieldWatch.findings, self.watches, setup.regions)))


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
