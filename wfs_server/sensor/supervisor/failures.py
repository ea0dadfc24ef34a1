"""Which subapertures stay flagged, so that the modes are better fitted without them."""

import math

import numpy as np

from wfs_server.backends.measurement import Measurement

REFIT_S = 2.0
"""A subaperture leaves the fit when it has been flagged for so long, and returns when it has been valid as long."""
DROP_ABOVE = 0.7
"""The flagged part of the time at which it leaves. Under it, filling its tilt in frame by frame serves better."""
RESTORE_BELOW = 1 - DROP_ABOVE
"""The part at which it returns. The gap keeps one that flickers from remaking the fit over and over."""
_MEMORY_S = REFIT_S / -math.log(RESTORE_BELOW)
"""The flagged part is averaged over this time, with which it reaches either limit in `REFIT_S`."""
LOOK_S = REFIT_S / 20
"""Looks this far apart place that moment to 5%."""


class FailureWatch:
    """Follows the part of the time for which each subaperture is flagged in every region, while others have lock."""

    def __init__(self, subapertures: int) -> None:
        self._subapertures = subapertures
        self._flagged: np.ndarray | None = None

    def failing(self, measurement: Measurement, before: tuple[int, ...], elapsed: float) -> tuple[int, ...]:
        """Return the subapertures to leave out, given a frame that stands for `elapsed` seconds of lock."""
        flagged = np.asarray(measurement.flags.reshape(-1, self._subapertures).all(axis=0), float)
        if self._flagged is None:
            self._flagged = flagged
        self._flagged += -math.expm1(-elapsed / _MEMORY_S) * (flagged - self._flagged)
        limits = np.full(self._subapertures, DROP_ABOVE)
        limits[list(before)] = RESTORE_BELOW
        return tuple(np.flatnonzero(self._flagged > limits).tolist())
