"""When one region takes, renews and replaces its reference."""

import math
from typing import NamedTuple

import numpy as np

from wfs_server.backends.measurement import Measurement
from wfs_server.errors import UnusableFrameError
from wfs_server.protocol.slopes import ACQUIRING, LOST, NO_LIGHT, TRACKING
from wfs_server.sensor.reference import CLOUD
from wfs_server.sensor.region import Reference, Region

RETRY_S = 0.2
"""How long to wait after a candidate is refused."""
_SMOOTHING_S = 0.07
"""The correlation is smoothed over this time, so that one bad moment of seeing does not count as an aged reference."""


class Lock(NamedTuple):
    """How well one region has matched its latest frame."""

    state: str
    correlation: float | None
    """The mean over its valid windows, or None if the frame was measured with an earlier setup."""


class Renewal:
    """Decides about the references of one region. Its times are seconds on the supervisor's clock."""

    def __init__(self) -> None:
        self.refused = 0
        """Counts the candidates that were not fit to use."""
        self._reference: Reference | None = None
        self._restart(None)

    def _restart(self, now: float | None) -> None:
        self.note = ""
        """Why the latest candidate was refused, until one is accepted."""
        self.taken = now
        """When the reference came into use, or None until the clock has been read."""
        self._not_before = -math.inf
        self._lost_s = 0.0
        self._held_back_s: float | None = None
        """How long a renewal has been refused while there was lock."""
        self._correlation = 0.0
        self._best_correlation = 0.0

    def follow(self, region: Region, now: float | None) -> None:
        """Start afresh if `region` has another reference than before."""
        if region.reference is not self._reference:
            self._reference = region.reference
            self._restart(now)

    def _is_due(self, region: Region, now: float) -> bool:
        settings = region.config.reference
        degraded = self._correlation < self._best_correlation - settings.correlation_drop
        old = self.taken is not None and 0 < settings.interval_s <= now - self.taken
        return degraded or old

    def observe(self, region: Region, lock: Lock, now: float, elapsed: float) -> None:
        """Take in that `region` has had `lock` for the `elapsed` seconds up to `now`."""
        if self.taken is None:
            self.taken = now
        self._lost_s = self._lost_s + elapsed if lock.state == LOST else 0.0
        if lock.state == TRACKING and lock.correlation is not None:
            share = -math.expm1(-elapsed / _SMOOTHING_S) if self._best_correlation else 1.0
            self._correlation += share * (lock.correlation - self._correlation)
            self._best_correlation = max(self._best_correlation, self._correlation)
        # The thin edge of a thick cloud is not haze that has lasted.
        if lock.state == NO_LIGHT or not self._is_due(region, now):
            self._held_back_s = None
        elif lock.state == TRACKING and self._held_back_s is not None:
            self._held_back_s += elapsed

    def wants_a_frame(self, region: Region, state: str, now: float, may_renew: bool) -> bool:
        """Tell whether a frame in `state` should be tried as a reference."""
        if self._not_before - RETRY_S <= now < self._not_before:
            return False
        if region.reference is None:
            return state == ACQUIRING
        settings = region.config.reference
        if not (may_renew and settings.renew):
            return False
        if state == LOST:
            return self._lost_s >= settings.lost_s
        return state == TRACKING and self._is_due(region, now)

    def _candidate(self, region: Region, frame: np.ndarray, measurement: Measurement) -> Region:
        patience = region.config.reference.patience_s
        if measurement.valid_count:
            # Haze or poor seeing that lasts is the new normal, and the reference must still follow the Sun.
            return region.with_refreshed_reference([frame], force=(self._held_back_s or 0) > patience)
        if region.reference and self._lost_s < patience:
            light = np.median(measurement.intensity) / region.reference.light
            if light < CLOUD:
                raise UnusableFrameError(f"cloud: the light is {light:.0%} of the reference's. Keeping the zero point.")
        return region.with_new_reference([frame])

    def attempt(self, region: Region, frame: np.ndarray, measurement: Measurement, now: float) -> Region:
        """Return `region` with a reference from `frame`, or as it is if the frame is refused."""
        try:
            return self._candidate(region, frame, measurement)
        except UnusableFrameError as error:
            self.refused += 1
            self.note = str(error)
            self._held_back_s = self._held_back_s or 0.0
            self._not_before = now + RETRY_S
            return region
