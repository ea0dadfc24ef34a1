"""Keeps the sensor supplied with a reference, beside the frame loop."""

import logging
import math
import time

import numpy as np

from wfs_server.daemon.frame_loop import FrameLoop
from wfs_server.daemon.tap import Request, Sample
from wfs_server.errors import UnusableFrameError
from wfs_server.logs import RateLimitedLog
from wfs_server.protocol.slopes import ACQUIRING, LOST, TRACKING
from wfs_server.protocol.status import ReferenceStatus
from wfs_server.sensor.reference import CLOUD
from wfs_server.sensor.setup import Reference, Setup

log = logging.getLogger(__name__)

TICK_S = 0.02
_RETRY_S = 0.2
_SMOOTHING = 0.25


class ReferenceKeeper:
    """Takes the first reference, renews it, and replaces it when lock is lost. One thread calls `tick`."""

    def __init__(self, loop: FrameLoop) -> None:
        self._loop, self._sensor = loop, loop.sensor
        self._complaints = RateLimitedLog(log, 10)
        self._refused, self._note = 0, ""
        self._not_before = 0.0
        self._lost_since = self._refused_since = math.inf
        self._watched: Reference | None = None
        self._correlation = self._best_correlation = 0.0
        # Placed before the loop starts, so that the very first usable frame is the one that is used.
        self._request: Request | None = loop.tap.request({ACQUIRING})

    def status(self) -> ReferenceStatus:
        setup = self._sensor.setup
        age = None if setup.reference is None else setup.reference.age
        return ReferenceStatus(
            count=setup.reference_count,
            zero_point=setup.zero_point_count,
            age_s=age,
            refused=self._refused,
            note=self._note,
        )

    def tick(self) -> None:
        """Do what is due. With nothing to do, it takes `TICK_S`."""
        wanted = self._wanted(time.monotonic())
        if self._request and wanted not in self._request.states:
            self._request.cancelled, self._request = True, None
        if not wanted:
            time.sleep(TICK_S)
            return
        self._request = self._request or self._loop.tap.request({wanted})
        if sample := self._request.wait(TICK_S):
            self._request = None
            self._use(sample)

    def _wanted(self, now: float) -> str:
        """The state from which a frame is wanted for a reference, or "" if none is."""
        setup, state = self._sensor.setup, self._loop.state
        self._lost_since = min(self._lost_since, now) if state == LOST else math.inf
        if now < self._not_before:
            return ""
        if setup.reference is None:
            return ACQUIRING
        settings = setup.config.reference
        if not settings.renew:
            return ""
        if now - self._lost_since >= settings.lost_s:
            return LOST
        due = self._match_has_degraded(setup) or 0 < settings.interval_s <= setup.reference.age
        if not due:
            self._refused_since = math.inf
        return TRACKING if due and state == TRACKING else ""

    def _match_has_degraded(self, setup: Setup) -> bool:
        measured_with, measurement, state = self._loop.latest or (None, None, "")
        if measurement is None or measured_with is not setup or state != TRACKING:
            return False
        if self._watched is not setup.reference:
            self._watched = setup.reference
            self._correlation = self._best_correlation = measurement.mean_correlation
        self._correlation += _SMOOTHING * (measurement.mean_correlation - self._correlation)
        self._best_correlation = max(self._best_correlation, self._correlation)
        return self._correlation < self._best_correlation - setup.config.reference.correlation_drop

    def _use(self, sample: Sample) -> None:
        setup, now = self._sensor.setup, time.monotonic()
        patience = setup.config.reference.patience_s
        try:
            if sample.state == TRACKING:
                # Haze or poor seeing that lasts is the new normal, and the reference must still follow the Sun.
                changed = setup.with_refreshed_reference(
                    [sample.frame.pixels], force=now - self._refused_since > patience
                )
            else:
                if setup.reference and now - self._lost_since < patience:
                    self._refuse_under_cloud(setup.reference, sample)
                changed = setup.with_new_reference([sample.frame.pixels])
        except UnusableFrameError as error:
            self._refused, self._note = self._refused + 1, str(error)
            self._refused_since, self._not_before = min(self._refused_since, now), time.monotonic() + _RETRY_S
            self._complaints.warning(f"reference refused: {error}")
            return
        self.install(changed)

    @staticmethod
    def _refuse_under_cloud(reference: Reference, sample: Sample) -> None:
        light = np.median(sample.measurement.intensity) / reference.light
        if light < CLOUD:
            raise UnusableFrameError(f"cloud: the light is {light:.0%} of the reference's. Keeping the zero point.")

    def install(self, changed: Setup) -> None:
        """Put a setup with a new reference to use."""
        moved = changed.zero_point_count != self._sensor.setup.zero_point_count
        self._sensor.install(changed)
        self._note, self._lost_since, self._refused_since = "", math.inf, math.inf
        # A renewal every half minute would fill the log of a day.
        level, detail = (logging.INFO, "a new zero point") if moved else (logging.DEBUG, "the same zero point")
        log.log(level, "reference %d is in use, with %s", changed.reference_count, detail)
