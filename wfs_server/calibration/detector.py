"""A dark or a flat from frames, whether they come from a file or from the camera."""

from collections.abc import Callable, Iterable, Sequence
from itertools import islice

import numpy as np

from wfs_server.calibration.averaging import KEPT, mean_of_alike
from wfs_server.calibration.judging import judge_flat
from wfs_server.config import Config
from wfs_server.sensor.calibration import Calibration

Told = Callable[[int], object]
"""Is given the number of frames that were left out, as their light was unlike the rest."""


def left_out_note(count: int) -> str:
    return f"left out {count} frame{'s' * (count != 1)} whose light is unlike the rest."


def with_dark(
    calibration: Calibration, frames: Iterable[np.ndarray], config: Config, *, told: Told = lambda _: None
) -> Calibration:
    """`calibration` with the mean of `frames` as its dark, or InputError if they are plainly lit."""
    average = mean_of_alike(frames, config.camera.full_scale, is_dark=True)
    told(average.left_out)
    return calibration.with_image("dark", average.image, config)


def with_flat(
    calibration: Calibration,
    frames: Iterable[np.ndarray],
    config: Config,
    *,
    scene: Sequence[np.ndarray] = (),
    earlier: Sequence[np.ndarray] = (),
    later: Iterable[np.ndarray] = (),
    force: bool = False,
    told: Told = lambda _: None,
) -> Calibration:
    """`calibration` with the mean of `frames` as its flat.

    It is tried on `scene`, a few frames of the Sun, and on each of `earlier`, which are frames from other times.
    `later` is read once the flat is made, to try it beside the one in force.
    Raises InputError, unless forced, if it is badly exposed or shows the scene.
    """
    image, kept, left_out = mean_of_alike(frames, config.camera.full_scale, is_dark=False)
    told(left_out)
    # Normalising often leaves NaN where there is no light.
    flat = np.nan_to_num(image, posinf=0, neginf=0)
    if force:
        changed = calibration.with_part("flat", flat, config.camera.exposure)
        changed.check(config)
        return changed
    changed = calibration.with_image("flat", flat, config)
    judge_flat(changed, calibration, config, kept, [scene, *([frame] for frame in earlier)], islice(later, KEPT))
    return changed
