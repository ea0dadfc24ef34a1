"""Proposes what stands still in a region's windows, and believes it once later frames agree better without it."""

import zlib
from collections import deque
from dataclasses import replace

import numpy as np

from wfs_server.backends.numpy import calibrated_windows
from wfs_server.sensor.calibration import Calibration
from wfs_server.sensor.motion import motion_between
from wfs_server.sensor.pattern.estimate import PatternEstimator, View, view_of
from wfs_server.sensor.pattern.measures import (
    MOSTLY,
    OTHER_SKY,
    combs_in,
    held_share,
    hold,
    pixel_pattern,
    projection_on,
    relative,
    typical_share,
)
from wfs_server.sensor.pattern.residual import MAX_UNEXPLAINED, residuals, smooth_power, striped_power, strongest_wave
from wfs_server.sensor.reference.builder import Reference, middle_of
from wfs_server.sensor.region import Region
from wfs_server.sensor.stops.shadow import some_of
from wfs_server.sensor.supervisor.life_cycle import SAME_SUN_S, Learner, Look, Trial, Verdict

MIN_RESPONSE = 0.9
"""A pattern that leaves less of the true tilts is warned of, as dirt of a third of the granulation's contrast is."""
_SIGMAS = 1.5
"""A candidate passes once its advantage is so many standard errors. A copy of the scene falls short by several."""
_ENOUGH = 96
"""It is dropped if so many pairs of windows have not shown that."""
_PLAIN_SHARE = 0.25
"""A pattern that holds this fraction of a match can pull its tilt by half a pixel, and shows in a single frame."""
_STILL_THERE = 0.6
"""A frame shows nearly all of a plain pattern. Once it has gone, the scene that was learnt with it still shows."""
_COMMON_SHARE = 0.03
"""A pattern that holds less of the typical match, and is plain in no window, is not worth the frame loop's time."""
_CHANGED = 0.2
"""The fraction of itself by which a pattern has to change to be tried, or for the frame loop's tables to be remade."""
_PAIRS = 8
"""What is unexplained is the median over so many pairs of frames, so that one jump of the scene does not count."""


def _differs(pattern: np.ndarray, other: np.ndarray) -> bool:
    return bool(np.linalg.norm(pattern - other) > _CHANGED * np.linalg.norm(pattern))


def _moves(first: View, second: View) -> np.ndarray | None:
    """Return the (2, n) px by which the scene has moved, NaN where unknown, or None if it has not."""
    moves = motion_between(first.shifts, second.shifts)
    return motion_between(first.bare_shifts, second.bare_shifts) if moves is None else moves


def _misfits(pattern: np.ndarray, first: View, second: View, moves: np.ndarray) -> np.ndarray:
    """Return the `residuals` of some windows whose `moves` are known, with `pattern` taken out of both views."""
    some = some_of(np.isfinite(moves[0]))
    return residuals(first.windows[some] - pattern[some], second.windows[some] - pattern[some], moves[:, some])


class PatternLearner(Learner[Region]):
    """Is given the frames of one region, and says what stands still in its windows."""

    def __init__(self) -> None:
        self.has_seen_motion = self.is_strong = self._seems_gone = self._is_retried = self._tries_stripes = False
        self.response = 1.0
        """The fraction of a small shift that is measured, along the worse axis."""
        self.unexplained: deque[float] = deque([0.0] * _PAIRS, _PAIRS)
        """For the latest pairs of frames: the power of the stripes by which they differ, beside the scene's."""
        self._believed = np.zeros(0)
        """What has passed its trial, however faint. Haze can make it matter from one frame to the next."""
        self._calibration, self._least_mismatch = Calibration(), np.inf
        self._reference: Reference | None = None
        self._estimator, self._has_news = PatternEstimator(), False
        self._views: deque[tuple[float, View]] = deque(maxlen=2)
        self._checksums: deque[int] = deque(maxlen=4 * _ENOUGH)

    @property
    def doubts(self) -> tuple[bool, bool]:
        """Whether the latest frame seems to lack what is believed, and whether it holds something else."""
        return self._seems_gone, self.unexplained[-1] > MAX_UNEXPLAINED

    def _believe(self, pattern: np.ndarray, region: Region) -> Region:
        self._believed = pattern
        return region

    def _is_the_scene(self, candidate: np.ndarray, region: Region) -> bool:
        """Tell whether a candidate is much of the reference, and what moves is something that came later."""
        assert region.reference
        middle = relative(middle_of(region.reference.image, region.geometry.search)[None])
        is_much = projection_on(np.broadcast_to(middle, candidate.shape), candidate) > _PLAIN_SHARE
        return is_much and self._views[-1][1].mismatch > 2 * self._least_mismatch

    def propose(self, subject: Region, look: Look) -> Trial[Region] | None:
        if not self._has_news:
            return None
        self._has_news, candidate = False, self._estimator.estimate(self._believed)
        # Strong fringes hold the shifts, which then show too little motion for an estimate.
        windows = self._views[-1][1].windows
        self._tries_stripes = not (self._tries_stripes or self._believed.any())
        if self._tries_stripes and striped_power(windows) > MOSTLY * np.mean(windows**2):
            candidate = strongest_wave(windows)
        self._is_retried = bool(self._believed.any()) and (self._seems_gone or not self._is_retried)
        if candidate is None or self._is_retried or not _differs(candidate, self._believed):
            # In turn with its successors, what is believed is tried against nothing.
            if not self._believed.any():
                return None
            candidate = np.zeros_like(self._believed)
        if self._is_the_scene(candidate, subject):
            return None
        # It takes proof to begin or strengthen a belief, and to end one that costs no tilts.
        is_harmless = not candidate.any() and self.response > MIN_RESPONSE and not self._seems_gone
        is_stronger = np.linalg.norm(candidate) > (1 + _CHANGED) * np.linalg.norm(self._believed)
        sigmas = _SIGMAS if is_harmless or is_stronger else 0
        advantages: list[np.ndarray] = []

        def judge(_: Region, __: Look) -> Verdict:
            first, second = self._views[0][1], self._views[-1][1]
            if (moves := _moves(first, second)) is None:
                return Verdict.PENDING
            moves[:, (candidate == self._believed).all(axis=(1, 2))] = np.nan
            if np.isnan(moves).all():
                return Verdict.DROP
            old, new = (_misfits(pattern, first, second, moves) for pattern in (self._believed, candidate))
            before, after = smooth_power(old), smooth_power(new)
            advantages.append((before - after) / np.maximum(np.mean(old**2 + new**2, axis=(1, 2)), 1e-30))
            every = np.concatenate(advantages)
            # The floor on the spread stands for how little a few windows say about it.
            error = (every.std() + 0.3 / len(every)) / np.sqrt(len(every))
            # A pattern that moves can help by chance, but it leaves most of the misfit.
            leaves_most = after.mean() > max(before.mean() / 2, MAX_UNEXPLAINED * smooth_power(second.windows).mean())
            if every.mean() < -error or (leaves_most and candidate.any()):
                return Verdict.DROP
            pairs = 3 if candidate.any() and max(self.unexplained) > MAX_UNEXPLAINED else 1
            if len(advantages) >= pairs and every.mean() > sigmas * error:
                return Verdict.ADOPT
            return Verdict.DROP if len(every) >= _ENOUGH else Verdict.PENDING

        return Trial(lambda region: self._believe(candidate, region), judge)

    def _take_in(self, region: Region, look: Look, windows: np.ndarray) -> None:
        assert region.reference
        view = view_of(region, look.frame, windows)
        before, now = self._reference, region.reference
        if before is None or now.zero_point_id is not before.zero_point_id or now.centre != before.centre:
            self._views.clear()
        if region.reference is not self._reference:
            self._least_mismatch = np.inf
        self._least_mismatch = min(self._least_mismatch, view.mismatch)
        self._views.append((look.now, view))
        then, earlier = self._views[0]
        moves, unexplained = view.shifts.values - earlier.shifts.values, 0.0
        if abs(look.now - then) < SAME_SUN_S and np.isfinite(moves).any():
            # A pull goes with the scene's gradients, whose power is a third of granulation's or less.
            whole = np.median(hold(windows[np.isfinite(moves[0])]).min(axis=0))
            unexplained = striped_power(_misfits(self._believed, earlier, view, moves)) / max(3 * whole, 1e-30)
        gains = view.gain, self._estimator.gain
        has_changed = unexplained > max(MAX_UNEXPLAINED, 3 * max(self.unexplained))
        if has_changed or region.reference is not self._reference or np.max(gains) > OTHER_SKY * np.min(gains):
            self._estimator, self._reference = PatternEstimator(), region.reference
        self.unexplained.append(unexplained)
        self._has_news |= self._estimator.add(view)
        self.has_seen_motion |= self._has_news
        self.step(region, look)

    def inspect(self, region: Region, look: Look) -> Region:
        """Take in a frame, and return `region` with the pattern that the frame loop should know of."""
        lit = region.usable(look.frame)
        if not lit.any():
            return region
        windows = relative(calibrated_windows(region.plan, look.frame)[0])
        smooth = windows - combs_in(windows)
        is_stale = not (self._believed.size and region.calibration.has_images_of(self._calibration))
        believed = np.zeros_like(smooth[lit]) if is_stale else self._believed[lit]
        self._seems_gone = bool(believed.any() and projection_on(believed, smooth[lit]) < _STILL_THERE)
        if is_stale or (self._seems_gone and typical_share(believed, smooth[lit]) > _PLAIN_SHARE):
            # The sums still hold it, and would bring it back.
            self._believed, self._calibration = np.zeros_like(windows), region.calibration
            self._estimator, self.trial = PatternEstimator(), None
        # A replay brings the same noise again, on which the two halves of an estimate would then agree.
        if region.reference and (checksum := zlib.crc32(smooth.tobytes())) not in self._checksums:
            self._checksums.append(checksum)
            self._take_in(region, look, smooth)
        pattern = self._believed.copy()
        pattern[lit] += pixel_pattern(windows[lit])
        self.response = 1 - typical_share(pattern[lit], windows[lit])
        self.is_strong = self.response < (1 - _COMMON_SHARE if self.is_strong else MIN_RESPONSE)
        if 1 - self.response < _COMMON_SHARE and held_share(pattern[lit], windows[lit]).max() < _PLAIN_SHARE:
            return region if region.standing is None else replace(region, standing=None)
        is_known = region.standing is not None and not _differs(pattern[lit], region.standing[lit])
        return region if is_known else replace(region, standing=pattern)
