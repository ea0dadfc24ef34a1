"""The mean of frames, with or without those whose light is unlike the rest."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from wfs_server.errors import UnfitCalibrationError

KEPT = 12
"""Frames that are also looked at one by one."""
_DARK_SPREAD, _FLAT_SPREAD = 1.1, 1.3
"""The factor within which the light of alike frames lies. That of a flat also changes with the sky."""
_NO_LIGHT = 0.005
"""Of full scale. A dark's level may be near zero, and a change of less than this is no light."""
_WHITE = 0.99
"""Of full scale. A frame is white if its mean is above this."""
_MOST_GROUPS = 8
"""Each holds a sum and some frames. Further frames join the nearest, or are left out if none is near."""
_NO_FRAMES = "there are no frames to average."


class Average(NamedTuple):
    image: np.ndarray
    """float32."""
    kept: list[np.ndarray]
    """Copies of the first few of the frames in it."""
    left_out: int


@dataclass
class _Group:
    """Frames of about one level."""

    level: float
    is_white: bool
    total: np.ndarray = field(default_factory=lambda: np.zeros(()))
    count: int = 0
    kept: list[np.ndarray] = field(default_factory=list)

    def distance(self, level: float, is_white: bool) -> float:
        return abs(level - self.level) if is_white == self.is_white else np.inf

    def add(self, frame: np.ndarray) -> None:
        self.total, self.count = self.total + frame, self.count + 1
        if self.count <= KEPT:
            self.kept.append(np.array(frame))


def mean_of(frames: Iterable[np.ndarray]) -> np.ndarray:
    """Return the mean of all `frames`, as float32."""
    total, count = np.zeros(()), 0
    for frame in frames:
        total, count = total + frame, count + 1
    if not count:
        raise UnfitCalibrationError(_NO_FRAMES)
    return np.asarray(total / count, np.float32)


def mean_of_alike(frames: Iterable[np.ndarray], full_scale: float, *, is_dark: bool) -> Average:
    """Return the mean of the frames of a dark or a flat whose light is like the middle one's."""
    groups: list[_Group] = []
    floor = _NO_LIGHT * full_scale if is_dark else 1e-30
    reach = np.log(_DARK_SPREAD if is_dark else _FLAT_SPREAD)
    offered = 0
    for frame in frames:
        offered += 1
        finite = np.isfinite(frame)
        mean = float(np.mean(frame, where=finite, dtype=float)) if finite.any() else 0.0
        # A logarithm that passes smoothly through zero, where a step of `floor` counts as `reach`.
        level = float(np.arcsinh(mean / floor * reach))
        is_white = mean > _WHITE * full_scale
        nearest = min(groups, key=lambda group: group.distance(level, is_white), default=None)
        if nearest is None or (nearest.distance(level, is_white) > reach / 2 and len(groups) < _MOST_GROUPS):
            groups.append(nearest := _Group(level, is_white))
        if nearest.distance(level, is_white) <= reach:
            nearest.add(frame)
    if not groups:
        raise UnfitCalibrationError(_NO_FRAMES)
    ranked = sorted(groups, key=lambda group: group.level)
    counts = np.cumsum([group.count for group in ranked])
    middle = ranked[int(np.searchsorted(counts, counts[-1] / 2))]
    alike = [group for group in groups if middle.distance(group.level, group.is_white) <= reach]
    count = sum(group.count for group in alike)
    image = np.asarray(sum(group.total for group in alike) / count, np.float32)
    return Average(image, max(alike, key=lambda group: group.count).kept, offered - count)
