"""Fried's parameter from the differential motion of pairs of subapertures, as a DIMM measures it."""

from collections import deque
from collections.abc import Sequence

import numpy as np

from wfs_server.config import Config
from wfs_server.measurement import Measurement
from wfs_server.pupil.geometry import PupilGrid

WAVELENGTH = 500e-9
_ARCSEC = np.pi / 180 / 3600
_BASELINES = (1.9, 4.1)
"""In pitches. Nearer pairs are beyond the formulas, and further ones feel the outer scale."""
_MAX_PAIRS = 256
MIN_SAMPLES, FEWEST_SAMPLES = 30, 5
"""Of each pair's tilts: for a steady figure, and for a rough one."""


class SeeingEstimator:
    """Over the last `batches` calls of `add`, or over all. In closed loop it sees only the residual."""

    def __init__(self, config: Config, batches: int | None = 50, min_samples: int = MIN_SAMPLES) -> None:
        self._min_samples = min_samples
        centres, random = np.array(config.geometry.points()), np.random.default_rng(0)
        first = random.permutation(len(centres))[:_MAX_PAIRS]
        steps = centres - centres[first, None]
        lengths = np.hypot(*steps.T).T
        pitch, sides, _ = PupilGrid.of(config)
        pairs = np.argwhere((lengths > _BASELINES[0] * pitch) & (lengths < _BASELINES[1] * pitch))
        row, self._second = random.permutation(pairs)[:_MAX_PAIRS].T
        self._first = first[row]
        self._along = (steps[row, self._second] / lengths[row, self._second, None]).T

        # The circle with the area of the subaperture, and the Z-tilt constants of Tokovinin (2002, PASP 114, 1156).
        area = np.sqrt(3) / 2 if sides == 6 else 1
        roundness = np.sqrt(4 * area / np.pi)
        b = lengths[row, self._second] / pitch / roundness
        constants = 0.364 * np.array(
            [1 - 0.532 * b ** (-1 / 3) - 0.024 * b ** (-7 / 3), 1 - 0.798 * b ** (-1 / 3) + 0.018 * b ** (-7 / 3)]
        )
        self._variances = constants * (WAVELENGTH / _ARCSEC) ** 2 * (roundness * config.seeing.subaperture) ** (-1 / 3)
        """Arcsec², along and across each pair, for r0 = 1 m."""
        # The pairs are dealt out to the regions.
        in_region = np.arange(len(b)) % len(config.sensor.regions) * len(centres)
        self._first, self._second = self._first + in_region, self._second + in_region
        self._batches: deque[np.ndarray] = deque()
        self._limit, self._total = batches, np.zeros((6, len(b)))

    def reset(self) -> None:
        self._batches.clear()
        self._total[:] = 0

    def add(self, measurements: Sequence[Measurement]) -> None:
        sums = np.zeros_like(self._total)
        if measurements:
            tilts, noise = np.array([m.tilts for m in measurements]), np.array([m.sigma for m in measurements]) ** 2
            valid = np.array([m.flags for m in measurements]) == 0
            both = valid[:, self._first] & valid[:, self._second]
            x, y = ((tilts[:, :, self._second] - tilts[:, :, self._first]) * both[:, None]).swapaxes(0, 1)
            along, across = x * self._along[0] + y * self._along[1], y * self._along[0] - x * self._along[1]
            noise = (noise[:, :, self._first] + noise[:, :, self._second]).mean(axis=1) * both
            sums = np.sum([both, along, across, along**2, across**2, noise], axis=1, dtype=float)
        self._total += sums
        if self._limit is None:
            return
        self._batches.append(sums)
        if len(self._batches) > self._limit:
            self._total -= self._batches.popleft()

    @property
    def r0(self) -> float | None:
        """Metres at 500 nm along the line of sight, or None with too few tilts or no motion above the noise."""
        enough = self._total[0] >= self._min_samples
        if not enough.any():
            return None
        means = self._total[1:, enough] / self._total[0, enough]
        # About each pair's own mean, so that a static aberration is not taken for seeing.
        variance = np.sum((means[2:4] - means[0:2] ** 2) / (1 - 1 / self._total[0, enough]) - means[4])
        return float((self._variances[:, enough].sum() / variance) ** 0.6) if variance > 1e-12 else None
