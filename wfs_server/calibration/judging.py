"""Whether a flat shows the Sun.

A pattern that every field of a flat shares is either dirt, which is what a flat is for, or a Sun that stood still.
They look alike. But the Sun jitters from frame to frame, and a flat that holds it makes other frames match worse.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from wfs_server.algorithms.mismatch import middle
from wfs_server.algorithms.spline import resample
from wfs_server.calibration.trial_sensor import trial_sensor
from wfs_server.config import Config
from wfs_server.errors import UnfitCalibrationError, UnusableFrameError
from wfs_server.flags import Flag
from wfs_server.sensor.calibration import Calibration
from wfs_server.sensor.geometry import Geometry
from wfs_server.sensor.pattern.measures import relative
from wfs_server.sensor.pattern.residual import smooth_power

_MIN_PATTERN = 0.003
"""Rms contrast. A fainter pattern takes under 1% from the response on granulation of 3%."""
_JITTER = 3.0
"""The frames move if they differ along the pattern's gradient by so many times the power along a like pattern."""
_MIN_JITTER_SAMPLES = 12
"""Of a cell in a frame. With these, noise alone reaches `_JITTER` less than once in two hundred times."""
_GOOD_MATCH, _CLEAN_MATCH = 0.8, 0.9
_FAR_WORSE = 3.0
"""A flat may raise the mismatch by this factor. Even the noise of a single frame only doubles it."""
Effect = Literal["better", "worse", "none"]
_MAX_CELLS = 64
_REMEDY = "Defocus the Sun or keep the telescope moving, and take it again. If the pattern is dirt, pass --force."


def _middle_region(config: Config) -> int:
    """Return the number of the region nearest the middle of the field."""
    return int(np.hypot(*np.transpose(config.sensor.regions)).argmin())


def _lit_numbers(windows: np.ndarray) -> np.ndarray:
    levels = windows.mean(axis=(1, 2))
    numbers = np.flatnonzero(levels >= 0.5 * np.quantile(levels, 0.75))
    return numbers[:: -(-len(numbers) // _MAX_CELLS)]


def _jitters(frames: Sequence[np.ndarray], geometry: Geometry, numbers: np.ndarray) -> bool:
    if (len(frames) - 1) * len(numbers) < _MIN_JITTER_SAMPLES:
        return False
    windows = np.array([relative(np.nan_to_num(geometry.cut(frame, geometry.window)[numbers])) for frame in frames])
    mean = windows.mean(axis=0)
    gradients = np.array(np.gradient(mean, axis=(1, 2)))

    def power(patterns: np.ndarray) -> float:
        return float(np.sum(np.einsum("tnyx,anyx->tna", windows - mean, patterns) ** 2))

    # Turned about, the gradients keep their spectrum. Granulation that sweeps past projects equally on both.
    by_chance = np.mean([power(np.rot90(gradients, turns, axes=(2, 3))) for turns in (1, 2, 3)])
    return bool(power(gradients) > _JITTER * by_chance)


class _CannotTellError(Exception):
    """The window covers the field stop's edge, which is no fault of the flat's and has its own warning."""


class _Match(NamedTuple):
    correlation: float
    power: float
    """Of the detail in the windows."""
    response: float
    has_moved: bool


def _match(config: Config, calibration: Calibration, frames: Sequence[np.ndarray]) -> _Match | None:
    """None if the frames give no reference."""
    offset = config.sensor.regions[_middle_region(config)]
    sensor = trial_sensor(config, replace(calibration, offsets=None), regions=[offset])
    frames = [sensor.as_frame(frame) for frame in frames]
    try:
        sensor.set_reference(frames[0])
    except UnusableFrameError:
        return None
    correlations, powers, margin = [], [], config.sensor.search
    for frame in frames:
        measurement = sensor.setup.meter.measure(frame)
        sensor.inspect(frame, measurement)
        (region,) = sensor.setup.regions
        if region.plan.beyond_stop is not None and region.plan.beyond_stop[margin, margin]:
            raise _CannotTellError
        windows = np.nan_to_num(middle(region.cells(frame), config.sensor.window))
        numbers = _lit_numbers(windows)
        matched = np.isin(measurement.flags, (0, Flag.STANDING))
        correlations.append(np.median((measurement.correlation * matched)[numbers]))
        powers.append(smooth_power(relative(windows[numbers])).mean())
    (pattern,) = sensor.supervisor.patterns
    return _Match(float(np.median(correlations)), float(np.median(powers)), pattern.response, pattern.has_seen_motion)


def _loses_to(rival: Calibration, calibration: Calibration, config: Config, frames: Sequence[np.ndarray]) -> bool:
    """Tell whether `frames` show a scene that moves, and match far worse with `calibration` than with its `rival`."""
    before = _match(config, rival, frames)
    if before is None or not before.has_moved or before.correlation < _GOOD_MATCH:
        return False
    given = _match(config, calibration, frames)
    return given is None or 1 - given.correlation > _FAR_WORSE * (1 - before.correlation)


def _effect(calibration: Calibration, config: Config, frames: Sequence[np.ndarray]) -> Effect | None:
    """What the flat does to the match of the frames. None if they match neither with it nor without."""
    without, given = (_match(config, each, frames) for each in (replace(calibration, flat=None), calibration))
    if without is None or not without.correlation:
        return "better" if given and given.correlation > _GOOD_MATCH else None
    if given is None:
        return "worse"
    # The same granules cancel, and leave too little to match. Others add to the detail, and stand still.
    matches_worse = given.correlation < min(_GOOD_MATCH, without.correlation - 0.1)
    cancels = given.power < 0.1 * without.power
    adds_detail = given.power > 1.2 * without.power and given.correlation < without.correlation + 0.02
    responds_less = given.response < without.response - 0.15
    if matches_worse or cancels or adds_detail or responds_less:
        return "worse"
    cleaner = given.correlation > max(without.correlation, _CLEAN_MATCH) and given.power < 0.9 * without.power
    return "better" if cleaner else "none"


def judge_flat(
    calibration: Calibration,
    in_force: Calibration,
    config: Config,
    frames: Sequence[np.ndarray],
    scenes: Sequence[Sequence[np.ndarray]],
    later: Iterable[np.ndarray],
) -> None:
    """Raise InputError if the flat shows the Sun. `frames` are some of the flat's own.

    It is tried beside the calibration `in_force` on the `later` frames, or on its own if there are none. Each of
    `scenes` is a few frames of the Sun from one moment. Some may show only the dirt, so it has to worsen them all.
    """
    geometry = Geometry.from_config(config, _middle_region(config))
    windows = geometry.cut(calibration.flat_light(geometry), geometry.window).astype(float)
    numbers = _lit_numbers(windows)
    shared = resample(relative(windows[numbers]), *geometry.remainders[:, numbers]).mean(axis=0)
    contrast = np.sqrt(max(smooth_power(shared[None])[0], 0))
    if contrast < _MIN_PATTERN:
        return
    try:
        loses = _loses_to(in_force, calibration, config, list(later) or frames)
        effects = {_effect(calibration, config, scene) for scene in scenes if len(scene)} - {None}
    except _CannotTellError:
        return
    shown = f"the flat shows the scene: its fields share a pattern of {contrast:.1%} rms"
    if effects == {"worse"}:
        raise UnfitCalibrationError(f"{shown}, and frames match worse with it than without.", _REMEDY)
    if loses:
        raise UnfitCalibrationError(f"{shown}, and later frames match worse with it than they do now.", _REMEDY)
    if "better" not in effects and _jitters(frames, geometry, numbers):
        raise UnfitCalibrationError(f"{shown}, which trembles from frame to frame as dirt does not.", _REMEDY)
