"""The compiled code behind every backend: interpolation, flags and refinement."""

from dataclasses import asdict
from typing import Any

import numpy as np

from wfs_server import _native
from wfs_server.algorithms.intensity import common_scale
from wfs_server.algorithms.smoothing import smooth
from wfs_server.backends import tables
from wfs_server.flags import Flag
from wfs_server.measurement import ROWS, Measurement
from wfs_server.plan import Plan, WindowCalibration

_MISMATCH_CODES = {"sdf": 0, "adf": 1, "adf2": 2, "cfi": 3, "cff": 3}
NO_DISTANCES = np.empty(0, np.float32)
_NONE = np.empty(0)


def _contiguous(arrays: dict[str, tuple[np.ndarray, str]], calibration: WindowCalibration | None) -> dict[str, Any]:
    """`arrays` and those of `calibration`, each in the type that the kernels take."""
    arrays = arrays | {
        "dark": (calibration.dark if calibration else _NONE, "f4"),
        "gain": (calibration.gain if calibration else _NONE, "f4"),
        "repairs": (calibration.repairs if calibration else _NONE, "i4"),
    }
    return {name: np.ascontiguousarray(array, dtype) for name, (array, dtype) in arrays.items()}


def _square_tables(plan: Plan, side: int, reference: np.ndarray) -> dict[str, Any]:
    """`SquareTables` of kernels/cpu/meter.hpp."""
    if plan.calibration and not plan.cell_calibration:
        raise ValueError("a plan with a calibration and a refine_window needs a cell_calibration")
    reference, extents = tables.square_of(reference, plan.window, side, plan.clear_reach)
    phases, fits = tables.refinement_tables(reference, extents, plan.method.subtract_plane)
    arrays = {"shared": (extents, "i4"), "phases": (phases, "i2"), "fits": (fits, "f4")}
    return _contiguous(arrays, plan.calibration and plan.cell_calibration)


def _window_flags(plan: Plan) -> np.ndarray:
    flags = np.zeros(len(plan.origins), np.uint16)
    for flag, chosen in ((Flag.MASKED, plan.masked), (Flag.FIELD_STOP, plan.at_the_stop)):
        if chosen is not None:
            flags[np.asarray(chosen, bool)] |= flag.value
    return flags


def native_meter(plan: Plan, simd: str | None = None, workers: _native.Workers | None = None) -> _native.Meter:
    """With `simd`, a meter that searches on that instruction set. Without, one that finishes another's search."""
    method, count = plan.method, len(plan.origins)
    reference, taps = plan.smoothed_reference, plan.taps
    level, unit = common_scale(reference)
    scaled = (reference - level) / unit
    unsmoothed = scaled if plan.reference is None else (plan.reference - level) / unit

    settings = _native.Settings()
    values = asdict(plan.limits) | {
        "window": plan.window,
        "search": plan.search,
        "mismatch": _MISMATCH_CODES[method.mismatch],
        "least_squares": method.subpixel.endswith("ls"),
        "two_dimensional": method.subpixel.startswith("2"),
        "normalize": method.normalize,
        "subtract_plane": method.subtract_plane,
        "refine": method.refine,
        "referenced": plan.reference is not None,
        "allows_for_seeing": plan.allows_for_seeing,
        "plate_scale": plan.plate_scale,
        "level": level,
        "unit": unit,
        "quartic": tables.quartic(scaled),
        "noise": tables.noise_share(unsmoothed, scaled, plan.window, method.subtract_plane),
        "scene_quartic": tables.quartic(unsmoothed),
        "noise_passed": np.sum(taps**2) ** 2,
        "noise_shared": np.sum(taps**2) * (taps[1:] @ taps[:-1]),
        "gradient_passed": tables.gradient_passed(scaled, plan.window, taps) if plan.reach else 1.0,
    }
    for name, value in values.items():
        setattr(settings, name, value)

    standing = standing_rms = _NONE
    if plan.standing is not None:
        patterns = smooth(np.pad(plan.standing, [(0, 0)] + [(plan.reach,) * 2] * 2, mode="reflect"), taps.astype("f4"))
        standing = tables.standing(patterns, scaled, method)
        standing_rms = tables.standing_rms(patterns)
        settings.contrast = tables.contrast(reference, plan.window)
        settings.own_pull = tables.own_pull(standing, scaled, plan.window, method.subtract_plane)
    phases = fits = _NONE
    if method.refine:
        extents = tables.shared_extents(plan.window, plan.search, plan.window, plan.search)
        phases, fits = tables.refinement_tables(scaled, extents, method.subtract_plane)
    shift_flags = tables.one_way_shifts(scaled, plan.window) * Flag.NO_BOWL.value
    if plan.beyond_stop is not None:
        shift_flags = np.where(plan.beyond_stop, Flag.FIELD_STOP.value, shift_flags)
    arrays = {
        "origins": (plan.origins, "i4"),
        "offsets": (np.zeros((2, count)) if plan.offsets is None else plan.offsets, "f4"),
        "window_flags": (_window_flags(plan), "u2"),
        "standing": (standing, "f4"),
        "standing_rms": (standing_rms, "f4"),
        "reference": (reference, "f8"),
        "shift_flags": (shift_flags, "u2"),
        "rivals": (tables.rivals(scaled, plan.window) if plan.limits.min_correlation else _NONE, "f4"),
        "phases": (phases, "i2"),
        "fits": (fits, "f4"),
    }
    contiguous = _contiguous(arrays, plan.calibration)
    meter = _native.Meter(settings, simd or _native.instruction_sets()[0], simd is not None, workers, **contiguous)
    if plan.reach:
        meter.smooth_with(**_contiguous({"taps": (taps[plan.reach :], "f4")}, plan.padded.calibration))
    if plan.refine_window and plan.refines_on_a_square:
        meter.refine_on(plan.refine_window > plan.window, **_square_tables(plan, plan.refine_window, scaled))
    return meter


class Finisher:
    """Takes minima that another backend has found through the code that the cpu backend ends with."""

    def __init__(self, plan: Plan, workers: _native.Workers | None = None) -> None:
        self.native = native_meter(plan, workers=workers)
        self._finish = self.native.finish
        self._count = len(plan.origins)

    def __call__(
        self, frame: np.ndarray, minima: np.ndarray, distances: np.ndarray = NO_DISTANCES, sums: np.ndarray = _NONE
    ) -> Measurement:
        rows, flags = np.empty((ROWS, self._count), np.float32), np.empty(self._count, np.uint16)
        return Measurement(rows, flags, self._finish(frame, minima, distances, sums, rows, flags))
