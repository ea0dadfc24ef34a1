"""Drives the supervisor on the wall clock, beside the frame loop."""

import logging
import math
import time
from contextlib import ExitStack

from wfs_server.daemon.frame_loop import FrameLoop, Ring, Sample
from wfs_server.daemon.scenes import RecentScenes
from wfs_server.findings import Finding, FindingKind
from wfs_server.logs import RateLimitedLog
from wfs_server.protocol.slopes import ACQUIRING, NO_CAMERA
from wfs_server.protocol.status import ReferenceStatus
from wfs_server.sensor.reference.renewal import MatchQuality

log = logging.getLogger(__name__)

TICK_S = 0.02
"""How often the supervisor is told of the lock."""
_LOG_INTERVAL_S = 10
"""A cloud has a candidate refused five times a second, and the log needs to say so only now and then."""
_STARVED_S = 2.0
"""A turn takes some tens of ms. With this long between two, a lost lock is back late by twice `reference.lost_s`."""


class Supervision:
    """Fetches the frames that the supervisor wants, and hands its setups to the loop. One thread calls `tick`."""

    def __init__(self, loop: FrameLoop) -> None:
        self._loop = loop
        self._sensor = loop.sensor
        self._supervisor = loop.sensor.supervisor
        self._supervisor.unattended = True
        self.scenes = RecentScenes()
        self._limited_log = RateLimitedLog(log, _LOG_INTERVAL_S)
        self._asking = ExitStack()
        self._states: set[str] = set()
        self._ring: Ring | None = None
        self._ticked = math.inf
        """When the last turn began. No gap counts before the first."""
        self._long_gap = -math.inf, 0.0
        """When the last gap of over `_STARVED_S` between two turns ended, and its length."""
        self._logged = self._sensor.setup.counts
        # Before the loop starts, so that the very first usable frame is the one that is used.
        self._ask_for({ACQUIRING})

    def reference_status(self) -> ReferenceStatus:
        """Return the reference's part of the status. Any thread may call this."""
        setup = self._sensor.setup
        return ReferenceStatus(
            count=setup.reference_count,
            zero_point=setup.zero_point_count,
            age_s=self._supervisor.reference_age(time.monotonic()),
            refused=self._supervisor.refused,
            note=self._supervisor.note,
            held=not setup.config.reference.renew,
        )

    def tick(self) -> None:
        """Do what is due. With nothing to do, it takes `TICK_S`."""
        now = time.monotonic()
        self._long_gap = self._latest_long_gap(now)
        self._ticked = now
        self._log_reference()
        self._ask_for(self._supervisor.observe(self._qualities(), now))
        if self._ring is None:
            time.sleep(TICK_S)
        elif self._ring.wait(TICK_S):
            (sample,) = self._ring.samples()
            self._ask_for(set())
            if sample.setup and sample.setup.measures_like(self._sensor.setup):
                self._look_at(sample)

    @property
    def findings(self) -> list[Finding]:
        """A finding while the supervisor gets too little time, and for a moment after. Any thread may ask."""
        now = time.monotonic()
        ended, gap_s = self._latest_long_gap(now)
        if now - ended > _STARVED_S:
            return []
        text = (
            f"The supervisor has had no turn for {gap_s:.1f} s, so faults are found late and lock comes back late. "
            "Leave the daemon a core beside the frame loop's."
        )
        return [Finding(FindingKind.SUPERVISOR_STARVED, text, {"gap_s": gap_s})]

    def _latest_long_gap(self, now: float) -> tuple[float, float]:
        gap_s = now - self._ticked
        return (now, gap_s) if gap_s > _STARVED_S else self._long_gap

    def _log_reference(self) -> None:
        setup = self._sensor.setup
        (references, zero_points), self._logged = self._logged, setup.counts
        if setup.reference_count == references:
            return
        if setup.zero_point_count != zero_points:
            log.info("reference %d is in use, with a new zero point", setup.reference_count)
        else:
            # A renewal every half minute would fill the log of a day.
            log.debug("reference %d is in use, with the same zero point", setup.reference_count)

    def _look_at(self, sample: Sample) -> None:
        refused = self._supervisor.refused
        self._sensor.look_at(sample, time.monotonic())
        self._log_reference()
        if self._supervisor.refused > refused:
            self._limited_log.warning(f"reference refused: {self._supervisor.note}")
        self.scenes.add(sample)

    def _ask_for(self, states: set[str]) -> None:
        if states != self._states:
            self._asking.close()
            self._states = states
            self._ring = self._asking.enter_context(self._loop.ring(1, list(states))) if states else None

    def _qualities(self) -> list[MatchQuality]:
        setup, seen = self._sensor.setup, self._loop.snapshot()
        if self._loop.state_in(seen) == NO_CAMERA:
            return [MatchQuality(NO_CAMERA, None)] * len(setup.regions)
        measured_with = self._loop.setup_of(seen.latest)
        current = measured_with and measured_with.measures_like(setup)
        return [
            MatchQuality(region.state(valid, lit), correlation if current else None)
            for region, (valid, lit, correlation) in zip(setup.regions, seen.locks, strict=True)
        ]
