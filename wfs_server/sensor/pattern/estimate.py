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
from wfs_server.sensor.motion import FEWEST, Shifts, motion_between
from wfs_server.sensor.pattern.measures import (
    MOSTLY,
    combs_in,
    gradients,
    overlap,
    relative,
    typical_share,
)
from wfs_server.sensor.region import Region

_MEMORY = 0.8
"""The least that each pair of frames keeps of those before it."""
_REMEMBERED = 40
"""A sensor with few windows keeps more, so that the sums hold about so many moves."""
_AGREEMENT = 0.4
"""Two halves of the pairs must show the same pattern with this correlation, or it is noise."""
_RIDGE = 1e-3
"""Where the moves say under this fraction of what they say at a typical frequency, nothing is taken to stand still."""
_NEAR = 1.5
"""Px. Longer moves count for less, because they carry much of the scene out of the window, or leap a fringe."""
_TRACE_SHARE = 0.02
"""Even a pattern that is most of the reference shows this much in the first fit. A smooth spot fools the second."""


class View(NamedTuple):
    """One frame's windows, and what the reference leaves of them."""

    windows: np.ndarray
    shifts: Shifts
    bare_shifts: Shifts
    """The same with the pattern left in. A false pattern that is the scene itself hides all motion from the others."""
    mismatch: float
    """One less the typical correlation, with the pattern left in."""
    gain: float
    """The typical window's contrast, as a fraction of the reference's."""
    rest: np.ndarray
    """(2, n, N, N/2 + 1): the spectra of the windows less the moved reference, and of the windows as they are."""
    turns: np.ndarray
    """(n, N, N/2 + 1): what each window's shift and contrast multiply the scene's spectrum by."""


def view_of(region: Region, frame: np.ndarray, windows: np.ndarray) -> View:
    """Return the view of `frame`, whose `relative` windows are given without their combs."""
    assert region.reference
    measurement = region.plain_meter.measure(frame)
    x, y = measurement.shifts
    image, side, search = region.reference.image, region.geometry.window, region.geometry.search
    across, down = (sampling_matrix(len(image), -shift)[:, search:-search] for shift in (x, y))
    moved = relative(down @ image @ across.swapaxes(1, 2))
    moved -= combs_in(moved)
    gains = np.sum(windows * moved, axis=(1, 2)) / np.maximum(np.sum(moved**2, axis=(1, 2)), 1e-30)
    turn_x = np.exp(-2j * np.pi * np.outer(x, np.fft.rfftfreq(side)))
    turn_y = np.exp(-2j * np.pi * np.outer(y, np.fft.fftfreq(side)))
    turns = (gains[:, None] * turn_y).astype(np.complex64)[:, :, None] * turn_x.astype(np.complex64)[:, None]
    rest = np.fft.rfft2(np.array([windows - gains[:, None, None] * moved, windows]))
    gain = float(np.median(gains[measurement.valid])) if measurement.valid_count else np.nan
    bare = measurement if region.standing is None else region.bare_meter.measure(frame)
    mismatch = 1 - float(np.median(bare.correlation))
    return View(windows, Shifts.of(measurement), Shifts.of(bare), mismatch, gain, rest, turns)


class _Half:
    """Sums over every other pair of frames."""

    def __init__(self) -> None:
        self.moves = 0
        self._sums: list[np.ndarray] = []

    def add(self, first: View, second: View, moves: np.ndarray) -> None:
        both = np.isfinite(moves[0]).astype(np.float32)[:, None, None]
        lengths = np.asarray(np.nansum(moves**2, axis=0), np.float32)
        nearness = 1 / (1 + lengths / _NEAR**2) ** 2
        turned = both * (second.turns - first.turns)
        weighted = nearness[:, None, None] * turned.conj()
        sums = [
            np.sum(weighted * (second.rest - first.rest), axis=1, keepdims=True),
            np.sum(weighted * turned, axis=0).real,
            2 * both,
            both * (first.rest + second.rest),
            both * (first.turns + second.turns),
            both * (first.windows + second.windows),
        ]
        count = int(both.sum())
        kept = max(_MEMORY, 1 - count / _REMEMBERED)
        if self._sums:
            sums = [new + kept * old for new, old in zip(sums, self._sums, strict=True)]
        self._sums = sums
        self.moves += count

    def estimate(self) -> tuple[np.ndarray, np.ndarray]:
        """Return both fits of what stands still, with the copy of the scene in them, and the mean windows."""
        products, weights, counts, *totals = self._sums
        rest, turns, mean = (total / np.maximum(counts, 1e-30) for total in totals)
        power = np.maximum(np.sum(np.abs(turns) ** 2, axis=0), 1e-30)
        with_no_pattern = np.sum(turns.conj() * rest, axis=1, keepdims=True) / power
        ridge = _RIDGE * weights.mean()
        error = (products + ridge * with_no_pattern) / (weights + ridge)
        return np.fft.irfft2(rest - error * turns, mean.shape[1:]), mean


def _agreed(first: np.ndarray, second: np.ndarray, mean: np.ndarray) -> np.ndarray | None:
    """Return the pattern that the fits of two halves share, free of the scene, or None if they show only noise."""
    a, b = gradients(first), gradients(second)
    shared = overlap(a, b).sum()
    if not shared > _AGREEMENT * np.sqrt(overlap(a, a).sum() * overlap(b, b).sum()):
        return None
    # Wiener's factor takes out what the halves do not share.
    scene = mean - (first + second) / 2 * (4 * shared / overlap(a + b, a + b).sum())
    moving = gradients(scene)
    amounts = overlap(gradients(mean), moving) / np.maximum(overlap(moving, moving), 1e-30)
    return np.asarray(mean - amounts[:, None, None] * scene, np.float32)


class PatternEstimator:
    """Sums the pairs of one region's frames that were measured against one reference."""

    def __init__(self) -> None:
        self._halves = [_Half(), _Half()]
        self._earlier: View | None = None
        self.gain = np.nan
        """That of the first view in the sums."""

    def add(self, view: View) -> bool:
        """Take in a frame, and tell whether it has completed a pair."""
        if np.isnan(self.gain):
            self.gain = view.gain
        moves = self._earlier and motion_between(self._earlier.shifts, view.shifts)
        if self._earlier is None or moves is None:
            # A frame that has not moved leaves the earlier one waiting, for a scene that creeps.
            if self._earlier is None or not np.isfinite(view.shifts.values + self._earlier.shifts.values).any():
                self._earlier = view
            return False
        self._halves[0].add(self._earlier, view, moves)
        self._halves.reverse()
        self._earlier = None
        return True

    def estimate(self, known: np.ndarray) -> np.ndarray | None:
        """Return the pattern that the pairs show, or None. Windows that they do not show keep the `known` one."""
        if not all(half.moves >= FEWEST for half in self._halves):
            return None
        ((first, first_bare), first_mean), ((second, second_bare), second_mean) = map(_Half.estimate, self._halves)
        mean = (first_mean + second_mean) / 2
        found = _agreed(first, second, mean)
        if found is None:
            return None
        if typical_share(found, mean) > _TRACE_SHARE:
            bare = _agreed(first_bare, second_bare, mean)
            if bare is not None and typical_share(bare, mean) > MOSTLY:
                found = bare
        seen = first_mean.any(axis=(1, 2), keepdims=True) & second_mean.any(axis=(1, 2), keepdims=True)
        return np.where(seen, found, known)
