"""Estimates what stands still in each window, such as dust or fringes, from frames between which the scene has moved.

A window is a pattern P that stays, and a scene S that moves by s. Take away the reference, moved by the measured
shift, and what is left is P + E·exp(−i k·s) at each frequency k, where E is the reference's error. Two frames of one
window differ by the second term alone. So many such pairs give E by least squares, and then P.

A pattern pulls the measured shifts toward itself, so the scene seems to change more than its shifts explain. That
comes out as a negative copy of the scene in P, which is then projected out.

A window's edge blurs its spectrum, so the fit errs in proportion to E. Where the pattern is most of the reference, E is
smaller with no reference taken away at all. Both fits are therefore made.
"""

from typing import NamedTuple

import numpy as np

from wfs_server.algorithms.spline import sampling_matrix
from wfs_server.sensor.motion import MIN_SHIFTS, Shifts, motion_between
from wfs_server.sensor.pattern.measures import (
    DOMINANT,
    gradients,
    mean_product,
    nyquist_part,
    pattern_fraction,
    relative,
)
from wfs_server.sensor.region import Region
from wfs_server.sensor.supervisor.life_cycle import Look

_MEMORY = 0.8
"""The least that each pair of frames keeps of those before it."""
_REMEMBERED_MOVES = 40
"""A sensor with few windows keeps more, so that the sums hold about so many moves."""
_MIN_CORRELATION = 0.4
"""Two halves of the pairs must show the same pattern with this correlation, or it is noise."""
_RIDGE = 1e-3
"""Where the moves say under this fraction of what they say at a typical frequency, nothing is taken to stand still."""
_SHORT_MOVE = 1.5
"""Px. Longer moves count for less, because they carry much of the scene out of the window, or leap a fringe."""
_TRACE_FRACTION = 0.02
"""Even a pattern that is most of the reference shows this much in the first fit. A smooth spot fools the second."""


class WindowSample(NamedTuple):
    """One frame's windows, and what the reference leaves of them."""

    time: float
    windows: np.ndarray
    shifts: Shifts
    raw_shifts: Shifts
    """The same with the pattern left in. A false pattern that is the scene itself hides all motion from the others."""
    mismatch: float
    """One less the typical correlation, with the pattern left in."""
    gain: float
    """The typical window's contrast, as a fraction of the reference's."""
    spectra: np.ndarray
    """(2, n, N, N/2 + 1): the spectra of the windows less the moved reference, and of the windows as they are."""
    phase_ramps: np.ndarray
    """(n, N, N/2 + 1): what each window's shift and contrast multiply the scene's spectrum by."""


def sample_of(region: Region, look: Look, windows: np.ndarray) -> WindowSample:
    """Return the sample of a frame, whose `relative` windows are given without their Nyquist part."""
    assert region.reference
    measurement = region.plain_meter.measure(look.frame)
    x, y = measurement.shifts
    image, side, search = region.reference.image, region.geometry.window, region.geometry.search
    across, down = (sampling_matrix(len(image), -shift)[:, search:-search] for shift in (x, y))
    moved = relative(down @ image @ across.swapaxes(1, 2))
    moved -= nyquist_part(moved)
    gains = np.sum(windows * moved, axis=(1, 2)) / np.maximum(np.sum(moved**2, axis=(1, 2)), 1e-30)
    ramp_x = np.exp(-2j * np.pi * np.outer(x, np.fft.rfftfreq(side)))
    ramp_y = np.exp(-2j * np.pi * np.outer(y, np.fft.fftfreq(side)))
    phase_ramps = (gains[:, None] * ramp_y).astype(np.complex64)[:, :, None] * ramp_x.astype(np.complex64)[:, None]
    spectra = np.fft.rfft2(np.array([windows - gains[:, None, None] * moved, windows]))
    gain = float(np.median(gains[measurement.valid])) if measurement.valid_count else np.nan
    raw = measurement if region.standing is None else region.raw_meter.measure(look.frame)
    mismatch = 1 - float(np.median(raw.correlation))
    return WindowSample(look.now, windows, Shifts.of(measurement), Shifts.of(raw), mismatch, gain, spectra, phase_ramps)


class _PairSums(NamedTuple):
    """Sums over pairs of frames: the normal equations of the reference's error, and each window's totals."""

    products: np.ndarray
    weights: np.ndarray
    counts: np.ndarray
    spectra: np.ndarray
    phase_ramps: np.ndarray
    windows: np.ndarray


class _HalfFit:
    """Fits every other pair of frames."""

    def __init__(self) -> None:
        self.moves = 0
        self._sums: _PairSums | None = None

    def add(self, first: WindowSample, second: WindowSample, moves: np.ndarray) -> None:
        both = np.isfinite(moves[0]).astype(np.float32)[:, None, None]
        lengths = np.asarray(np.nansum(moves**2, axis=0), np.float32)
        nearness = 1 / (1 + lengths / _SHORT_MOVE**2) ** 2
        ramp_change = both * (second.phase_ramps - first.phase_ramps)
        weighted = nearness[:, None, None] * ramp_change.conj()
        sums = _PairSums(
            products=np.sum(weighted * (second.spectra - first.spectra), axis=1, keepdims=True),
            weights=np.sum(weighted * ramp_change, axis=0).real,
            counts=2 * both,
            spectra=both * (first.spectra + second.spectra),
            phase_ramps=both * (first.phase_ramps + second.phase_ramps),
            windows=both * (first.windows + second.windows),
        )
        count = int(both.sum())
        kept = max(_MEMORY, 1 - count / _REMEMBERED_MOVES)
        if self._sums:
            sums = _PairSums(*(new + kept * old for new, old in zip(sums, self._sums, strict=True)))
        self._sums = sums
        self.moves += count

    def estimate(self) -> tuple[np.ndarray, np.ndarray]:
        """Return both fits of what stands still, with the copy of the scene in them, and the mean windows."""
        sums = self._sums
        assert sums
        counts = np.maximum(sums.counts, 1e-30)
        spectra, ramps = sums.spectra / counts, sums.phase_ramps / counts
        power = np.maximum(np.sum(np.abs(ramps) ** 2, axis=0), 1e-30)
        with_no_pattern = np.sum(ramps.conj() * spectra, axis=1, keepdims=True) / power
        ridge = _RIDGE * sums.weights.mean()
        error = (sums.products + ridge * with_no_pattern) / (sums.weights + ridge)
        return np.fft.irfft2(spectra - error * ramps, sums.windows.shape[1:]), sums.windows / counts


def _shared_pattern(first: np.ndarray, second: np.ndarray, mean: np.ndarray) -> np.ndarray | None:
    """Return the pattern that the fits of two halves share, free of the scene, or None if they show only noise."""
    a, b = gradients(first), gradients(second)
    shared = mean_product(a, b).sum()
    if not shared > _MIN_CORRELATION * np.sqrt(mean_product(a, a).sum() * mean_product(b, b).sum()):
        return None
    # Wiener's factor takes out what the halves do not share.
    scene = mean - (first + second) / 2 * (4 * shared / mean_product(a + b, a + b).sum())
    moving = gradients(scene)
    amounts = mean_product(gradients(mean), moving) / np.maximum(mean_product(moving, moving), 1e-30)
    return np.asarray(mean - amounts[:, None, None] * scene, np.float32)


class PatternEstimator:
    """Sums the pairs of one region's frames that were measured against one reference."""

    def __init__(self) -> None:
        self._halves = [_HalfFit(), _HalfFit()]
        self._earlier: WindowSample | None = None
        self.gain = np.nan
        """That of the first sample in the sums."""

    def add(self, sample: WindowSample) -> bool:
        """Take in a frame, and tell whether it has completed a pair."""
        if np.isnan(self.gain):
            self.gain = sample.gain
        moves = self._earlier and motion_between(self._earlier.shifts, sample.shifts)
        if self._earlier is None or moves is None:
            # A frame that has not moved leaves the earlier one waiting, for a scene that creeps.
            if self._earlier is None or not np.isfinite(sample.shifts.values + self._earlier.shifts.values).any():
                self._earlier = sample
            return False
        self._halves[0].add(self._earlier, sample, moves)
        self._halves.reverse()
        self._earlier = None
        return True

    def estimate(self, known: np.ndarray) -> np.ndarray | None:
        """Return the pattern that the pairs show, or None. Windows that they do not show keep the `known` one."""
        if not all(half.moves >= MIN_SHIFTS for half in self._halves):
            return None
        (first, first_raw), first_mean = self._halves[0].estimate()
        (second, second_raw), second_mean = self._halves[1].estimate()
        mean = (first_mean + second_mean) / 2
        found = _shared_pattern(first, second, mean)
        if found is None:
            return None
        if pattern_fraction(found, mean) > _TRACE_FRACTION:
            raw = _shared_pattern(first_raw, second_raw, mean)
            if raw is not None and pattern_fraction(raw, mean) > DOMINANT:
                found = raw
        seen = first_mean.any(axis=(1, 2), keepdims=True) & second_mean.any(axis=(1, 2), keepdims=True)
        return np.where(seen, found, known)
