"""Drives the supervisor on the wall clock, beside the frame loop."""

import logging
import time
from contextlib import ExitStack

from wfs_server.daemon.frame_loop import FrameLoop, Ring, Sample
from wfs_server.daemon.scenes import RecentScenes
from wfs_server.logs import RateLimitedLog
from wfs_server.protocol.slopes import ACQUIRING, NO_CAMERA
from wfs_server.protocol.status import ReferenceStatus
from wfs_server.sensor.setup import Setup
from wfs_server.sensor.supervisor.renewal import Lock

log = logging.getLogger(__name__)

TICK_S = 0.02
"""How often the supervisor is told of the lock."""
_COMPLAINT_S = 10
"""A cloud has a candidate refused five times a second, and the log needs to say so only now and then."""


class Supervision:
    """Fetches the frames that the supervisor wants, and hands its setups to the loop. One thread calls `tick`."""

    def __init__(self, loop: FrameLoop) -> None:
        self._loop = loop
        self._sensor = loop.sensor
        self._supervisor = loop.sensor.supervisor
        self._supervisor.unattended = True
        self.scenes = RecentScenes()
        self._complaints = RateLimitedLog(log, _COMPLAINT_S)
        self._asking = ExitStack()
        self._states: set[str] = set()
        self._ring: Ring | None = None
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
        self._ask_for(self._supervisor.observe(self._locks(), time.monotonic()))
        if self._ring is None:
            time.sleep(TICK_S)
        elif self._ring.wait(TICK_S):
            (sample,) = self._ring.samples()
            self._ask_for(set())
            # A frame that an earlier setup has measured says nothing about this one.
            if sample.setup is self._sensor.setup:
                self._look_at(sample)

    def resume(self) -> None:
        """Go on after a command, whose time counts toward no state."""
        self._supervisor.skip_to(time.monotonic())

    def install(self, changed: Setup) -> None:
        """Put a setup to use, and log a new reference."""
        before = self._sensor.setup
        self.resume()
        self._sensor.install(changed)
        if changed.zero_point_count != before.zero_point_count:
            log.info("reference %d is in use, with a new zero point", changed.reference_count)
        elif changed.reference_count != before.reference_count:
            # A renewal every half minute would fill the log of a day.
            log.debug("reference %d is in use, with the same zero point", changed.reference_count)

    def _look_at(self, sample: Sample) -> None:
        refused = self._supervisor.refused
        decided = self._supervisor.look(sample.pixels, sample.measurement, time.monotonic())
        if decided is not sample.setup:
            self.install(decided)
        if self._supervisor.refused > refused:
            self._complaints.warning(f"reference refused: {self._supervisor.note}")
        self.scenes.add(sample)

    def _ask_for(self, states: set[str]) -> None:
        if states != self._states:
            self._asking.close()
            self._states = states
            self._ring = self._asking.enter_context(self._loop.ring(1, list(states))) if states else None

    def _locks(self) -> list[Lock]:
        setup, seen = self._sensor.setup, self._loop.snapshot()
        if self._loop.state_in(seen) == NO_CAMERA:
            return [Lock(NO_CAMERA, None)] * len(setup.regions)
        current = self._loop.setup_of(seen.latest) is setup
        return [
            Lock(region.state(valid, lit), correlation if current else None)
            for region, (valid, lit, correlation) in zip(setup.regions, seen.locks, strict=True)
        ]
