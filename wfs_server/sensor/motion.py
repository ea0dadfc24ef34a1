"""Whether the scene has moved between two frames by more than noise can make it seem to."""

from typing import NamedTuple, Self

import numpy as np

from wfs_server.measurement import Measurement

MIN_SHIFTS = 12
"""Fewer shifts than this can show anything by chance."""
_SIGMAS = 2.0
"""Noise alone gives moves of one predicted σ, rms. Real ones must be so many times that."""


class Shifts(NamedTuple):
    """The shifts of one region in one frame."""

    values: np.ndarray
    """(2, n) px, NaN where flagged."""
    noise: np.ndarray
    """(2, n) px: their predicted σ."""

    @classmethod
    def of(cls, measurement: Measurement) -> Self:
        """From a meter whose tilts are in px."""
        return cls(np.where(measurement.valid, measurement.shifts, np.nan), measurement.sigma)


def motion_between(earlier: Shifts, later: Shifts) -> np.ndarray | None:
    """Return the (2, n) moves in px, NaN where unknown, or None if they show no more than noise."""
    moves = later.values - earlier.values
    known = np.isfinite(moves)
    noise = earlier.noise**2 + later.noise**2
    return np.asarray(moves) if np.sum(moves[known] ** 2) > _SIGMAS**2 * np.sum(noise[known]) else None
