"""Learns what stands still in each window, such as dust or fringes, from frames between which the scene has moved.

A window is a pattern P that stays, and a scene S that moves by s. Take away the reference, moved by the measured
shift, and what is left is P + E·exp(−i k·s) at each frequency k, where E is the reference's error. Two frames of one
window differ by the second term alone. So many such pairs give E by least squares, and then P.

A pattern pulls the measured shifts toward itself, so the scene seems to change more than its shifts explain. That
comes out as a negative copy of the scene in P, which is then projected out.

A window's edge blurs its spectrum, so the fit errs in proportion to E. Where the pattern is most of the reference, E is
smaller with no reference taken away at all. Both fits are therefore made.
"""

import zlib
from collections import deque
from typing import NamedTuple

import numpy as np

from wfs_server.algorithms.spline import sampling_matrix
from wfs_server.backends.numpy import calibrated_windows
from wfs_server.sensor.calibration import Calibration
from wfs_server.sensor.pattern import (
    MOSTLY,
    comb_part,
    held_share,
    overlap,
    part_in,
    pixel_pattern,
    relative,
    slopes,
    typical_share,
)
from wfs_server.sensor.region import Region
from wfs_server.sensor.supervisor.motion import Shifts, motion_between

_MEMORY = 0.8
"""The least that each pair of frames keeps of those before it."""
_REMEMBERED = 40
"""A sensor with few windows keeps more, so that the sums hold about so many moves."""
_FEWEST = 12
"""Each half must hold so many moves before it is believed."""
_AGREEMENT = 0.4
"""Two halves of the pairs must show the same pattern with this correlation, or it is noise."""
_RIDGE = 1e-3
"""Where the moves say under this part of what they say at a typical frequency, nothing is taken to stand still."""
_NEAR = 1.5
"""Px. Longer moves count for less, because they carry much of the scene out of the window, or leap a fringe."""
_ENOUGH_MOTION = 1.0
"""Px², summed over the cells, that each half must have seen before it may overrule what is known."""
_GONE = 0.4
"""It has gone if both halves find less than this part of it."""
_OTHER_SKY = 1.5
"""The sums start afresh when haze has changed the contrast by this factor, as their errors go with it."""
_PLAIN_SHARE = 0.25
"""A pattern that holds this part of the match can be told from the scene in one frame, and so must show in it."""
_STILL_THERE = 0.6
"""A frame shows nearly all of a plain pattern. Once it has gone, the scene that was learnt with it still shows."""
_TRACE_SHARE = 0.02
"""Even a pattern that is most of the reference shows this much in the first fit. A smooth spot fools the second."""
_COMMON_SHARE = 0.03
"""A pattern that holds less than this part of the typical match is not worth the frame loop's time."""
_LONE_SHARE = 0.25
"""Unless it holds this part of some window's, from which it can pull a tilt by half a pixel."""
_CHANGED = 0.2
"""The part of itself by which a pattern has to change before the frame loop's tables are made anew."""


class _Look(NamedTuple):
    """One frame's windows, and what the reference leaves of them."""

    windows: np.ndarray
    shifts: Shifts
    gain: float
    """The typical window's contrast, as a part of the reference's."""
    rest: np.ndarray
    """(2, n, N, N/2 + 1): the spectra of the windows less the moved reference, and of the windows as they are."""
    turns: np.ndarray
    """(n, N, N/2 + 1): what each window's shift and contrast multiply the scene's spectrum by."""


def _look_at(region: Region, frame: np.ndarray, windows: np.ndarray) -> _Look:
    assert region.reference
    measurement = region.plain_meter.measure(frame)
    x, y = measurement.shifts
    image, side, search = region.reference.image, region.geometry.window, region.geometry.search
    across, down = (sampling_matrix(len(image), -shift)[:, search:-search] for shift in (x, y))
    moved = relative(down @ image @ across.swapaxes(1, 2))
    moved -= comb_part(moved)
    gains = np.sum(windows * moved, axis=(1, 2)) / np.maximum(np.sum(moved**2, axis=(1, 2)), 1e-30)
    turn_x = np.exp(-2j * np.pi * np.outer(x, np.fft.rfftfreq(side)))
    turn_y = np.exp(-2j * np.pi * np.outer(y, np.fft.fftfreq(side)))
    turns = (gains[:, None] * turn_y).astype(np.complex64)[:, :, None] * turn_x.astype(np.complex64)[:, None]
    rest = np.fft.rfft2(np.array([windows - gains[:, None, None] * moved, windows]))
    gain = float(np.median(gains[measurement.valid])) if measurement.valid_count else np.nan
    return _Look(windows, Shifts.of(measurement, region.plan.plate_scale, None), gain, rest, turns)


class _Half:
    """Sums over every other pair of frames."""

    def __init__(self) -> None:
        self.motion = 0.0
        """Px², summed over the cells."""
        self.pairs = 0
        self.moves = 0
        self._sums: list[np.ndarray] = []

    def add(self, first: _Look, second: _Look, moves: np.ndarray) -> None:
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
        self.motion = kept * self.motion + float(lengths.sum())
        self.pairs += 1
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
    a, b = slopes(first), slopes(second)
    shared = overlap(a, b).sum()
    if not shared > _AGREEMENT * np.sqrt(overlap(a, a).sum() * overlap(b, b).sum()):
        return None
    # Wiener's factor takes out what the halves do not share.
    scene = mean - (first + second) / 2 * (4 * shared / overlap(a + b, a + b).sum())
    moving = slopes(scene)
    amounts = overlap(slopes(mean), moving) / np.maximum(overlap(moving, moving), 1e-30)
    return np.asarray(mean - amounts[:, None, None] * scene, np.float32)


def _is_missing(pattern: np.ndarray, windows: np.ndarray) -> bool:
    """Tell whether `pattern` would be plain to see in `windows`, and is not there."""
    return bool(typical_share(pattern, windows) > _PLAIN_SHARE and part_in(pattern, windows) < _STILL_THERE)


class PatternLearner:
    """Is given the frames of one region, and says what stands still in its windows."""

    def __init__(self) -> None:
        self.has_seen_motion = False
        self.response = 1.0
        """The part of a small shift that is measured, along the worse axis."""
        self._reference: object = None
        self._calibration = Calibration()
        self._smooth: np.ndarray | None = None
        """What the motion has shown, however faint. Haze can make it matter from one frame to the next."""
        self._restart()

    def _restart(self) -> None:
        self._halves = [_Half(), _Half()]
        self._marks: deque[int] = deque(maxlen=4 * _REMEMBERED)
        self._earlier: _Look | None = None
        self._gain = np.nan
        """That of the first look in the sums."""

    def _add(self, region: Region, frame: np.ndarray, windows: np.ndarray) -> bool:
        """Take in a frame, and tell whether it has completed a pair."""
        if region.reference is not self._reference:
            self._reference = region.reference
            self._restart()
        # A replay brings the same noise again, on which the two halves would then agree.
        if (mark := zlib.crc32(windows.tobytes())) in self._marks:
            return False
        self._marks.append(mark)
        look = _look_at(region, frame, windows)
        if look.gain > _OTHER_SKY * self._gain or self._gain > _OTHER_SKY * look.gain:
            self._restart()
        if np.isnan(self._gain):
            self._gain = look.gain
        moves = self._earlier and motion_between(self._earlier.shifts, look.shifts)
        if self._earlier is None or moves is None:
            # A frame that has not moved leaves the earlier one waiting, for a scene that creeps.
            if self._earlier is None or not np.isfinite(look.shifts.values + self._earlier.shifts.values).any():
                self._earlier = look
            return False
        self._halves[0].add(self._earlier, look, moves)
        self._halves.reverse()
        self._earlier = None
        self.has_seen_motion = True
        return True

    def _estimate(self, known: np.ndarray, windows: np.ndarray) -> np.ndarray:
        """Return the pattern that the pairs show, or the `known` one if they can neither confirm nor deny it."""
        if not all(half.moves >= _FEWEST for half in self._halves):
            return known
        informed = all(half.motion >= _ENOUGH_MOTION and half.pairs > 1 for half in self._halves)
        if known.any() and not informed:
            return known
        ((first, first_bare), first_mean), ((second, second_bare), second_mean) = map(_Half.estimate, self._halves)
        mean = (first_mean + second_mean) / 2
        found = _agreed(first, second, mean)
        if found is None:
            return np.zeros_like(known) if max(part_in(known, first), part_in(known, second)) < _GONE else known
        if typical_share(found, windows) > _TRACE_SHARE:
            bare = _agreed(first_bare, second_bare, mean)
            if bare is not None and typical_share(bare, windows) > MOSTLY:
                found = bare
        seen = first_mean.any(axis=(1, 2), keepdims=True) & second_mean.any(axis=(1, 2), keepdims=True)
        return np.where(seen, found, known)

    def learn(self, region: Region, frame: np.ndarray) -> np.ndarray | None:
        """Take in a frame, and return the pattern that `region` should have."""
        lit = region.usable(frame)
        if not lit.any():
            return region.standing
        windows = relative(calibrated_windows(region.plan, frame)[0])
        if self._smooth is None or not region.calibration.has_images_of(self._calibration):
            self._smooth, self._calibration = np.zeros_like(windows), region.calibration
            self._restart()
        without_combs = windows - comb_part(windows)
        if _is_missing(self._smooth[lit], without_combs[lit]):
            # The sums still hold it, and would bring it back.
            self._smooth = np.zeros_like(windows)
            self._restart()
        if region.reference and self._add(region, frame, without_combs):
            self._smooth = self._estimate(self._smooth, without_combs)
        if _is_missing(self._smooth[lit], without_combs[lit]):
            self._smooth = np.zeros_like(windows)
        pattern = self._smooth.copy()
        pattern[lit] += pixel_pattern(windows[lit])
        self.response = 1 - typical_share(pattern[lit], windows[lit])
        if 1 - self.response < _COMMON_SHARE and held_share(pattern[lit], windows[lit]).max() < _LONE_SHARE:
            return None
        if region.standing is None:
            return pattern
        change = np.linalg.norm((pattern - region.standing)[lit])
        return pattern if change > _CHANGED * np.linalg.norm(pattern[lit]) else region.standing
