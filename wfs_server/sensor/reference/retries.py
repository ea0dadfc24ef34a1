"""Spares a sensor that can get no reference, as on the straight limb, the cost of trying every frame."""

import numpy as np

from wfs_server.sensor.pattern.measures import SKY_CHANGE, curvature, relative
from wfs_server.sensor.region import Region

_ALWAYS = 8
"""So many frames are tried whatever they look like, as poor seeing spoils some and not others."""
_THEN_EVERY = 16
"""After those, one in so many is tried of the frames that look like the last one refused."""


class RetryLimiter:
    """Is offered the frames of a region that has no reference, each after the one before was of no use."""

    def __init__(self) -> None:
        self._offered = 0
        self._detail = np.full(2, np.nan)
        """That of the last frame that was tried."""

    def should_try(self, region: Region, frame: np.ndarray) -> bool:
        """Tell whether `frame` might give a reference, though the earlier ones have not."""
        self._offered += 1
        if self._offered < _ALWAYS:
            return True
        detail = np.median(curvature(relative(region.windows(frame))), axis=1)
        alike = np.all((detail <= SKY_CHANGE * self._detail) & (self._detail <= SKY_CHANGE * detail))
        if alike and self._offered % _THEN_EVERY:
            return False
        self._detail = detail
        return True
