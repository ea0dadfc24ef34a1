"""A dark or a flat from frames, whether they come from a file or from the camera."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import islice

import numpy as np

from wfs_server.calibration.judging import judge_flat
from wfs_server.config import Config
from wfs_server.errors import UnfitCalibrationError
from wfs_server.sensor.calibration import Calibration

_KEPT = 12
"""Frames of a flat that are also looked at one by one."""


def mean_of(frames: Iterable[np.ndarray], kept: list[np.ndarray] | None = None) -> np.ndarray:
    """float32. Copies of the first few frames go into `kept`."""
    total, count = np.zeros(()), 0
    for frame in frames:
        total, count = total + frame, count + 1
        if kept is not None and count <= _KEPT:
            kept.append(np.array(frame))
    if not count:
        raise UnfitCalibrationError("there are no frames to average.")
    return np.asarray(total / count, np.float32)


def with_dark(calibration: Calibration, frames: Iterable[np.ndarray], config: Config) -> Calibration:
    """`calibration` with the mean of `frames` as its dark, or InputError if they are plainly lit."""
    return calibration.with_image("dark", mean_of(frames), config)


def with_flat(
    calibration: Calibration,
    frames: Iterable[np.ndarray],
    config: Config,
    *,
    scene: Sequence[np.ndarray] = (),
    earlier: Sequence[np.ndarray] = (),
    later: Iterable[np.ndarray] = (),
    force: bool = False,
) -> Calibration:
    """`calibration` with the mean of `frames` as its flat.

    It is tried on `scene`, a few frames of the Sun, and on each of `earlier`, which are frames from other times.
    `later` is read once the flat is made, to try it beside the one in force.
    Raises InputError, unless forced, if it is badly exposed or shows the scene.
    """
    kept: list[np.ndarray] = []
    # Normalising often leaves NaN where there is no light.
    flat = np.nan_to_num(mean_of(frames, kept), posinf=0, neginf=0)
    if force:
        changed = replace(calibration, flat=flat)
        changed.check(config)
        return changed
    changed = calibration.with_image("flat", flat, config)
    judge_flat(changed, calibration, config, kept, [scene, *([frame] for frame in earlier)], islice(later, _KEPT))
    return changed
