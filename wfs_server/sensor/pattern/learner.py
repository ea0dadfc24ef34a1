"""Proposes what stands still in a region's windows, and adopts it once later frames agree better without it."""

import zlib
from collections import deque
from dataclasses import replace

import numpy as np

from wfs_server.sensor.calibration import Calibration
from wfs_server.sensor.motion import motion_between
from wfs_server.sensor.pattern import measures
from wfs_server.sensor.pattern.estimate import PatternEstimator, WindowSample, sample_of
from wfs_server.sensor.pattern.measures import DOMINANT, SKY_CHANGE, pattern_fraction, projection_on, relative
from wfs_server.sensor.pattern.residual import MAX_UNEXPLAINED, residuals, smooth_power, striped_power, strongest_wave
from wfs_server.sensor.reference.builder import Reference
from wfs_server.sensor.region import Region
from wfs_server.sensor.stops.shadow import sample_cells
from wfs_server.sensor.supervisor.life_cycle import SCENE_STABLE_S, Learner, Look, Trial, Verdict

MIN_RESPONSE = 0.9
"""A pattern that leaves less of the true tilts is warned of, as dirt of a third of the granulation's contrast is."""
_SIGMAS = 1.5
"""A candidate passes once its advantage is so many standard errors. A copy of the scene falls short by several."""
_MAX_WINDOW_PAIRS = 96
"""It is dropped if so many pairs of windows have not shown that."""
_STRONG_FRACTION = 0.25
"""A pattern that holds this fraction of a match can pull its tilt by half a pixel, and shows in a single frame."""
_MIN_PRESENCE = 0.6
"""A frame shows nearly all of a plain pattern. Once it has gone, the scene that was learnt with it still shows."""
_FAINT_FRACTION = 0.03
"""A pattern that holds less of the typical match, and is plain in no window, is not worth the frame loop's time."""
_MIN_CHANGE = 0.2
"""The fraction of itself by which a pattern has to change to be tried, or for the frame loop's tables to be remade."""
_PAIRS = 8
"""What is unexplained is the median over so many pairs of frames, so that one jump of the scene does not count."""


def _differs(pattern: np.ndarray, other: np.ndarray) -> bool:
    return bool(np.linalg.norm(pattern - other) > _MIN_CHANGE * np.linalg.norm(pattern))


def _moves(first: WindowSample, second: WindowSample) -> np.ndarray | None:
    """Return the (2, n) px by which the scene has moved, NaN where unknown, or None if it has not."""
    moves = motion_between(first.shifts, second.shifts)
    return motion_between(first.raw_shifts, second.raw_shifts) if moves is None else moves


def _misfits(pattern: np.ndarray, first: WindowSample, second: WindowSample, moves: np.ndarray) -> np.ndarray:
    """Return the `residuals` of some windows whose `moves` are known, with `pattern` taken out of both."""
    some = sample_cells(np.isfinite(moves[0]))
    return residuals(first.windows[some] - pattern[some], second.windows[some] - pattern[some], moves[:, some])


class PatternLearner(Learner[Region]):
    """Is given the frames of one region, and says what stands still in its windows."""

    def __init__(self) -> None:
        self.has_seen_motion = self.is_strong = self._seems_gone = False
        self._is_retried = self._tries_stripes = self._has_new_pair = False
        self.response = 1.0
        """The fraction of a small shift that is measured, along the worse axis."""
        self.unexplained: deque[float] = deque([0.0] * _PAIRS, _PAIRS)
        """For the latest pairs of frames: the power of the stripes by which they differ, beside the scene's."""
        self._adopted = np.zeros(0)
        """What has passed its trial, however faint. Haze can make it matter from one frame to the next."""
        self._calibration = Calibration()
        self._least_mismatch = np.inf
        self._reference: Reference | None = None
        self._estimator = PatternEstimator()
        self._samples: deque[WindowSample] = deque(maxlen=2)
        self._checksums: deque[int] = deque(maxlen=4 * _MAX_WINDOW_PAIRS)

    @property
    def alarms(self) -> tuple[bool, bool]:
        """Whether the latest frame seems to lack the adopted pattern, and whether it holds something else."""
        return self._seems_gone, self.unexplained[-1] > MAX_UNEXPLAINED

    def _adopt(self, pattern: np.ndarray, region: Region) -> Region:
        self._adopted = pattern
        return region

    def _is_the_scene(self, candidate: np.ndarray, region: Region) -> bool:
        """Tell whether a candidate is much of the reference, and what moves is something that came later."""
        middle = relative(region.reference_window[None])
        is_much = projection_on(np.broadcast_to(middle, candidate.shape), candidate) > _STRONG_FRACTION
        return is_much and self._samples[-1].mismatch > 2 * self._least_mismatch

    def propose(self, subject: Region, look: Look) -> Trial[Region] | None:
        if not self._has_new_pair:
            return None
        self._has_new_pair = False
        candidate = self._estimator.estimate(self._adopted)
        # Strong fringes hold the shifts, which then show too little motion for an estimate.
        windows = self._samples[-1].windows
        self._tries_stripes = not (self._tries_stripes or self._adopted.any())
        if self._tries_stripes and striped_power(windows) > DOMINANT * np.mean(windows**2):
            candidate = strongest_wave(windows)
        self._is_retried = bool(self._adopted.any()) and (self._seems_gone or not self._is_retried)
        if candidate is None or self._is_retried or not _differs(candidate, self._adopted):
            # In turn with its successors, the adopted pattern is tried against none.
            if not self._adopted.any():
                return None
            candidate = np.zeros_like(self._adopted)
        return None if self._is_the_scene(candidate, subject) else self._trial_of(candidate)

    def _trial_of(self, candidate: np.ndarray) -> Trial[Region]:
        # It takes proof to adopt or strengthen a pattern, and to drop one that costs no tilts.
        is_harmless = not candidate.any() and self.response > MIN_RESPONSE and not self._seems_gone
        is_stronger = np.linalg.norm(candidate) > (1 + _MIN_CHANGE) * np.linalg.norm(self._adopted)
        sigmas = _SIGMAS if is_harmless or is_stronger else 0
        advantages: list[np.ndarray] = []

        def judge(_: Region, __: Look) -> Verdict:
            first, second = self._samples[0], self._samples[-1]
            if (moves := _moves(first, second)) is None:
                return Verdict.PENDING
            moves[:, (candidate == self._adopted).all(axis=(1, 2))] = np.nan
            if np.isnan(moves).all():
                return Verdict.DROP
            old, new = (_misfits(pattern, first, second, moves) for pattern in (self._adopted, candidate))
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
            return Verdict.DROP if len(every) >= _MAX_WINDOW_PAIRS else Verdict.PENDING

        return Trial(lambda region: self._adopt(candidate, region), judge)

    def _unexplained_between(self, earlier: WindowSample, later: WindowSample) -> float:
        moves = later.shifts.values - earlier.shifts.values
        if abs(later.time - earlier.time) >= SCENE_STABLE_S or not np.isfinite(moves).any():
            return 0.0
        # A pull goes with the scene's gradients, whose power is a third of granulation's or less.
        scene_power = 3 * np.median(measures.curvature(later.windows[np.isfinite(moves[0])]).min(axis=0))
        return striped_power(_misfits(self._adopted, earlier, later, moves)) / max(scene_power, 1e-30)

    def _add_sample(self, region: Region, look: Look, windows: np.ndarray) -> None:
        assert region.reference
        sample = sample_of(region, look, windows)
        before, now = self._reference, region.reference
        if before is None or now.zero_point_id is not before.zero_point_id or now.centre != before.centre:
            self._samples.clear()
        if region.reference is not self._reference:
            self._least_mismatch = np.inf
        self._least_mismatch = min(self._least_mismatch, sample.mismatch)
        self._samples.append(sample)
        unexplained = self._unexplained_between(self._samples[0], sample)
        gains = sample.gain, self._estimator.gain
        has_changed = unexplained > max(MAX_UNEXPLAINED, 3 * max(self.unexplained))
        if has_changed or region.reference is not self._reference or np.max(gains) > SKY_CHANGE * np.min(gains):
            self._estimator = PatternEstimator()
            self._reference = region.reference
        self.unexplained.append(unexplained)
        self._has_new_pair |= self._estimator.add(sample)
        self.has_seen_motion |= self._has_new_pair
        self.step(region, look)

    def inspect(self, region: Region, look: Look) -> Region:
        """Take in a frame, and return `region` with the pattern that the frame loop should know of."""
        lit = region.usable(look.frame)
        if not lit.any():
            return region
        windows = relative(region.windows(look.frame))
        smooth = windows - measures.nyquist_part(windows)
        is_stale = not (self._adopted.size and region.calibration.has_images_of(self._calibration))
        adopted = np.zeros_like(smooth[lit]) if is_stale else self._adopted[lit]
        self._seems_gone = bool(adopted.any() and projection_on(adopted, smooth[lit]) < _MIN_PRESENCE)
        if is_stale or (self._seems_gone and pattern_fraction(adopted, smooth[lit]) > _STRONG_FRACTION):
            # The sums still hold it, and would bring it back.
            self._adopted = np.zeros_like(windows)
            self._calibration = region.calibration
            self._estimator, self.trial = PatternEstimator(), None
        # A replay brings the same noise again, on which the two halves of an estimate would then agree.
        if region.reference and (checksum := zlib.crc32(smooth.tobytes())) not in self._checksums:
            self._checksums.append(checksum)
            self._add_sample(region, look, smooth)
        pattern = self._adopted.copy()
        pattern[lit] += measures.pixel_pattern(windows[lit])
        self.response = 1 - pattern_fraction(pattern[lit], windows[lit])
        self.is_strong = self.response < (1 - _FAINT_FRACTION if self.is_strong else MIN_RESPONSE)
        is_faint = 1 - self.response < _FAINT_FRACTION
        if is_faint and measures.pattern_fractions(pattern[lit], windows[lit]).max() < _STRONG_FRACTION:
            return region if region.standing is None else replace(region, standing=None)
        is_known = region.standing is not None and not _differs(pattern[lit], region.standing[lit])
        return region if is_known else replace(region, standing=pattern)
