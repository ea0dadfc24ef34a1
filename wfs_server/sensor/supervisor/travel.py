"""Moves the lock point beyond the search range, at the pace at which the image follows, with one zero point."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from wfs_server.errors import UnusableFrameError
from wfs_server.findings import Finding, FindingKind
from wfs_server.sensor.reference.trial import TrialShifts
from wfs_server.sensor.region import Region
from wfs_server.sensor.setup import Setup
from wfs_server.sensor.supervisor.life_cycle import Learner, Look, Trial, Verdict

_SLACK = 0.3
"""The fraction of the search's reach by which the image may lag, or lie off the middle. The rest is for the seeing."""
_PATIENCE_S = 2.0
"""An image that has held the lock point back for so long does not follow it. A tip-tilt loop needs milliseconds."""
_SHOWN_S = 30.0
"""How long the finding stands after that."""


def _slack(region: Region) -> float:
    """Return the px by which the image may lag, or lie off the middle."""
    return _SLACK * region.geometry.reach


class Recentring(Learner[Region]):
    """Takes a reference that is centred on the image, once that has followed the lock point away from the middle."""

    def is_due(self, region: Region) -> bool:
        """Tell whether it has use for frames."""
        has_moved = region.reference is not None and region.lock_point != region.reference.centre
        return has_moved and bool(np.abs(region.lock_point_offset).max() > _slack(region))

    def propose(self, subject: Region, look: Look) -> Trial[Region] | None:
        lag = np.divide(look.measurement.tip_tilt, subject.config.sensor.plate_scale)
        if not (self.is_due(subject) and look.measurement.valid_count) or np.abs(lag).max() > _slack(subject):
            return None
        try:
            image = subject.builder([look.frame]).first()
        except UnusableFrameError:
            return None
        step: np.ndarray | None = None

        def judge(region: Region, later: Look) -> Verdict:
            nonlocal step
            if region.reference and self.is_due(region):
                old = TrialShifts(region, region.reference.image, [later.frame])
                new = TrialShifts(region, image, [later.frame])
                step = new.step_from(old) if new.valid_count else None
            return Verdict.DROP if step is None else Verdict.ADOPT

        def adopt(region: Region) -> Region:
            assert step is not None
            moved = region.with_same_zero_point(image, step)
            assert moved.reference
            x, y = (-moved.reference.zero_point * region.config.sensor.plate_scale).tolist()
            return replace(moved, reference=replace(moved.reference, centre=(x, y), shadow=region.shadow))

        return Trial(adopt, judge)


class Move(NamedTuple):
    """Where the lock point is to go."""

    target: tuple[float, float]
    """Arcsec from the zero point."""
    rate: float
    """Arcsec/s."""
    zero_point_count: int


@dataclass
class _Progress:
    """How the image has followed the lock point in one move."""

    move: Move | None
    moved_at: float
    is_held: bool = False
    held_s: float = 0.0
    travelled: float = 0.0
    """The px since `held_s` was last cleared."""


class Travel:
    """Any thread may set `move`, which replaces the one under way. The supervisor does the rest."""

    def __init__(self) -> None:
        self.move: Move | None = None
        self.findings: list[Finding] = []
        self._progress = _Progress(None, -math.inf)
        self._stopped_at = -math.inf

    def observe(self, setup: Setup, is_tracking: bool, now: float, elapsed: float) -> bool:
        """Take in the passing of time, and tell whether the lock point is on its way."""
        move = self.move
        if move is not self._progress.move:
            self._progress = _Progress(move, now)
        if move or now - self._stopped_at > _SHOWN_S:
            self.findings = []
        if move is None:
            return False
        if self._progress.is_held or not is_tracking:
            self._progress.held_s += elapsed
        if setup.zero_point_count != move.zero_point_count:
            self._stop(move, setup, now, "the zero point has changed. Ask again.")
        elif self._progress.held_s > _PATIENCE_S:
            self._stop(move, setup, now, "the image does not follow it. Close the tip-tilt loop, and ask again.")
        elif setup.lock_point == move.target:
            self._end(move)
        return self.move is not None

    def _end(self, move: Move) -> None:
        if self.move is move:
            self.move = None

    def _stop(self, move: Move, setup: Setup, now: float, cause: str) -> None:
        (x, y), (to_x, to_y) = setup.lock_point, move.target
        text = f"The lock point has stopped at ({x:.2f}, {y:.2f}) on its way to ({to_x:g}, {to_y:g}): {cause}"
        self.findings = [Finding(FindingKind.NOT_FOLLOWED, text, {"x_arcsec": x, "y_arcsec": y})]
        self._stopped_at = now
        self._end(move)

    def advanced(self, setup: Setup, look: Look) -> Setup:
        """Return `setup` with the lock point as far on as the time and the image allow."""
        move, progress = self.move, self._progress
        if move is None or move is not progress.move or setup.zero_point_count != move.zero_point_count:
            return setup
        scale = setup.config.sensor.plate_scale
        slack = _slack(setup.regions[0])
        elapsed = max(look.now - progress.moved_at, 0)
        progress.moved_at = look.now
        way = np.subtract(move.target, setup.lock_point)
        length = min(move.rate * elapsed, slack * scale)
        has_arrived = np.hypot(*way) <= length
        point = np.array(move.target) if has_arrived else setup.lock_point + way * length / np.hypot(*way)

        def moved(region: Region) -> Region:
            # A region that has taken a zero point of its own lies that much behind.
            x, y = (point + np.subtract(region.lock_point, setup.lock_point)).tolist()
            return replace(region, lock_point=(x, y)) if region.reference else region

        regions = tuple(map(moved, setup.regions))
        lag = -np.dot(look.measurement.tip_tilt, way) / max(np.hypot(*way), 1e-30) / scale
        leaves_the_range = any(np.abs(region.lock_point_offset).max() > setup.geometry.reach for region in regions)
        progress.is_held = bool(lag > slack or leaves_the_range or not look.measurement.valid_count or not slack)
        if progress.is_held:
            return setup
        progress.travelled += length / scale
        if progress.travelled > slack:
            progress.held_s = progress.travelled = 0.0
        return replace(setup, regions=regions)
