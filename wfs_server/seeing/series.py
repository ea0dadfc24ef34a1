"""A run of tilts with its flags and gaps, and the covariances that it gives."""

import numpy as np
from numpy import fft

_MOST_PRODUCTS = 1e9
"""Of the multiplications for one covariance. A large sensor has so many tilts that fewer frames serve it."""
_MOST_FRAMES = 1000
"""Frames that follow each other are much alike, so more than this are thinned out."""
_MOST_PATTERNS = 16
"""So many are enough to tell how fast all of them change."""
_CENTRING_ROUNDS = 2
"""With flags, taking out one kind of mean disturbs the other a little."""
_EDGE_VARIANCE = 2.0
"""About the pupil's tip-tilt, the air moves a tilt at its edge with up to so many times the typical variance."""
_SIGMAS = 10
"""Standard errors of a variance. So many allow for its long tail, where the air has changed only a few times."""
_SHUFFLED = 0.1
"""If over this fraction of the times go back, the frames are out of order. With fewer, their clock has stepped."""
_LONG_GAP = 10_000
"""Frames, which is more than any lag."""


def in_order(times: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
    """Return the order of the frames, their rising times, and how many steps back of their clock have become gaps."""
    steps = np.diff(times)
    back = steps < 0
    if not back.any() or back.mean() > _SHUFFLED:
        order = np.argsort(times, kind="stable")
        return order, times[order], 0
    steps[back] = _LONG_GAP * np.mean(steps[(steps >= 0) & (steps <= 1.5 * np.median(steps))])
    return np.arange(len(times)), np.cumsum([0, *steps]), int(back.sum())


def _mean(values: np.ndarray, known: np.ndarray, axis: int) -> np.ndarray:
    count = known.sum(axis, keepdims=True, dtype=np.float32)
    return np.asarray(values.sum(axis, keepdims=True) / np.maximum(count, 1))


class Series:
    """`tilts` is (t, R, 2, n) arcsec with NaN where unknown, at rising `times`.

    Each frame loses each region's tip-tilt, and with it any step of the zero point. Each tilt loses its own mean, and
    with it any static aberration.
    """

    def __init__(self, tilts: np.ndarray, times: np.ndarray) -> None:
        known = np.isfinite(tilts)
        values = np.where(known, tilts, 0).astype(np.float32)
        for _ in range(1 if known.all() else _CENTRING_ROUNDS):
            for axis in (3, 0):
                values -= _mean(values, known, axis) * known
        self._values, self._known = values.reshape(len(times), -1), known.reshape(len(times), -1)
        steps = np.diff(times)
        usual = np.median(steps)
        self._numbers = np.cumsum([0, *np.maximum(np.round(steps / usual), 1)]) if usual else np.arange(len(times))
        self.period = float((times[-1] - times[0]) / self._numbers[-1])
        """Seconds from one frame to the next, gaps aside."""

    def __len__(self) -> int:
        return len(self._values)

    def _pairs(self, lag: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the rows of frames, and of those that came `lag` frames earlier."""
        later = np.minimum(np.searchsorted(self._numbers, self._numbers + lag), len(self) - 1)
        earlier = np.flatnonzero(self._numbers[later] == self._numbers + lag)
        most = min(_MOST_FRAMES, int(_MOST_PRODUCTS / self._values.shape[1] ** 2) + 1)
        earlier = earlier[:: len(earlier) // most + 1]
        return later[earlier], earlier

    def has(self, lag: int) -> bool:
        """Tell whether many of the frames have another `lag` frames later."""
        return bool(np.isin(self._numbers + lag, self._numbers).mean() > 1 / 4)

    def covariance(self, lag: int = 0) -> np.ndarray:
        """Return the mean product of each tilt with each one `lag` frames earlier."""
        later, earlier = self._pairs(lag)
        products = _products(self._values[later], self._known[later], self._values[earlier], self._known[earlier])
        # Each tilt's mean has taken one frame's worth of its variance.
        return products * (len(self) / (len(self) - 1))

    def changes(self, lag: int) -> np.ndarray:
        """Return the covariance of how the tilts change over `lag` frames."""
        later, earlier = self._pairs(lag)
        known = self._known[later] & self._known[earlier]
        changes = (self._values[later] - self._values[earlier]) * known
        return _products(changes, known, changes, known)

    def independent_frames(self, patterns: np.ndarray) -> float:
        """Return how many frames of unrelated air would tell as much about `patterns`, (tilts, k)."""
        return self._independent((self._values @ patterns[:, :: patterns.shape[1] // _MOST_PATTERNS + 1]).T)

    def outliers(self) -> np.ndarray:
        """Return (tilts,) bool: those that vary far more than the others, by more than chance would make them."""
        variances = np.sum(self._values**2, axis=0) / np.maximum(self._known.sum(axis=0), 1)
        calmer = np.flatnonzero(variances <= np.quantile(variances, 0.9))
        frames = self._independent(self._values[:, calmer[:: len(calmer) // _MOST_PATTERNS + 1]].T)
        return np.asarray(variances > np.median(variances) * (_EDGE_VARIANCE + _SIGMAS * np.sqrt(2 / frames)))

    def _independent(self, amounts: np.ndarray) -> float:
        length = 2 ** (2 * len(self)).bit_length()
        autocorrelation = fft.irfft(np.sum(np.abs(fft.rfft(amounts, length)) ** 2, axis=0), length)[: len(self)]
        before_first_zero = autocorrelation[: np.argmax(autocorrelation <= 0)]
        return float(len(self) / max(2 * before_first_zero.sum() / max(autocorrelation[0], 1e-30) - 1, 1))


def _products(first: np.ndarray, first_known: np.ndarray, second: np.ndarray, second_known: np.ndarray) -> np.ndarray:
    """Each mean is over the frames in which both tilts are known, so that flags do not bias it."""
    if first_known.all() and second_known.all():
        return np.asarray(first.T @ second / len(first))
    counts = first_known.T.astype(np.float32) @ second_known.astype(np.float32)
    return np.asarray(first.T @ second / np.maximum(counts, 1))
