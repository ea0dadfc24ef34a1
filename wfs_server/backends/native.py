"""The compiled code behind every backend: interpolation, flags and refinement."""

from dataclasses import asdict

import numpy as np

from wfs_server import _native
from wfs_server.algorithms.intensity import common_scale
from wfs_server.algorithms.smoothing import smooth
from wfs_server.backends import pattern_tables, reference_tables, refinement_tables
from wfs_server.flags import Flag
from wfs_server.measurement import ROWS, Measurement
from wfs_server.plan import Plan

_MISMATCH_CODES = {"sdf": 0, "adf": 1, "adf2": 2, "cfi": 3, "cff": 3}
NO_DISTANCES = np.empty(0, np.float32)
_NO_SUMS = np.empty(0, np.float32)


def _window_flags(plan: Plan) -> np.ndarray:
    flags = np.full(len(plan.origins), Flag.NO_REFERENCE.value if plan.reference is None else 0, np.uint16)
    for flag, chosen in ((Flag.MASKED, plan.masked), (Flag.FIELD_STOP, plan.at_stop_edge)):
        if chosen is not None:
            flags[np.asarray(chosen, bool)] |= flag.value
    return flags


def _settings(plan: Plan, scaled: np.ndarray) -> dict[str, object]:
    """Return `Settings` of kernels/cpu/plan.hpp, for a plan with no standing pattern."""
    method, taps = plan.method, plan.taps
    level, unit = common_scale(plan.smoothed_reference)
    unsmoothed = scaled if plan.reference is None else (plan.reference - level) / unit
    return asdict(plan.limits) | {
        "window": plan.window,
        "search": plan.search,
        "mismatch": _MISMATCH_CODES[method.mismatch],
        "least_squares": method.subpixel.endswith("ls"),
        "two_dimensional": method.subpixel.startswith("2"),
        "normalize": method.normalize,
        "subtract_plane": method.subtract_plane,
        "refine": method.refine,
        "square_is_wider": bool((plan.refine_window or 0) > plan.window),
        "allows_for_seeing": plan.allows_for_seeing,
        "plate_scale": plan.plate_scale,
        "level": level,
        "unit": unit,
        "contrast": 1.0,
        "local_bias": 0.0,
        "quartic": reference_tables.quartic(scaled),
        "noise": reference_tables.noise_fraction(unsmoothed, scaled, plan.window, method.subtract_plane),
        "scene_quartic": reference_tables.quartic(unsmoothed),
        "residual_noise_factor": np.sum(taps**2) ** 2,
        "neighbour_noise_factor": np.sum(taps**2) * (taps[1:] @ taps[:-1]),
        "shift_noise_factor": reference_tables.shift_noise_factor(scaled, plan.window, taps) if len(taps) > 1 else 1.0,
    }


def _tables(plan: Plan, scaled: np.ndarray) -> dict[str, object]:
    """Return `Tables` of kernels/cpu/meter.hpp, for a plan with no standing pattern."""
    plane = plan.method.subtract_plane
    shift_flags = reference_tables.degenerate_shifts(scaled, plan.window) * Flag.NO_BOWL.value
    if plan.beyond_stop is not None:
        shift_flags = np.where(plan.beyond_stop, Flag.FIELD_STOP.value, shift_flags)
    tables: dict[str, object] = {
        "origins": plan.origins,
        "offsets": np.zeros((2, len(plan.origins))) if plan.offsets is None else plan.offsets,
        "window_flags": _window_flags(plan),
        "shift_flags": shift_flags,
        "reference": plan.smoothed_reference,
        "calibration": plan.calibration,
        "calibration_with_margin": plan.calibration_with_margin(plan.margin),
    }
    if plan.limits.min_correlation:
        tables["secondary_minima"] = reference_tables.secondary_minima(scaled, plan.window)
    if plan.smoothing_radius:
        tables["taps"] = plan.taps[plan.smoothing_radius :]
    if plan.method.refine:
        extents = refinement_tables.fitted_extents(plan.window, plan.search, plan.window, plan.search)
        tables["phases"], tables["fits"] = refinement_tables.phases_and_fits(scaled, extents, plane)
    if plan.refine_window and plan.refines_on_a_square:
        square, extents = refinement_tables.square_of(scaled, plan.window, plan.refine_window, plan.clear_margin)
        tables["square_phases"], tables["square_fits"] = refinement_tables.phases_and_fits(square, extents, plane)
        tables["extents"] = extents
    return tables


def native_meter(plan: Plan, simd: str | None = None, workers: _native.Workers | None = None) -> _native.Meter:
    """With `simd`, a meter that searches on that instruction set. Without, one that finishes another's search."""
    scaled, plane = plan.scaled_reference, plan.method.subtract_plane
    settings, tables = _settings(plan, scaled), _tables(plan, scaled)
    if plan.standing is not None:
        margins = [(0, 0)] + [(plan.smoothing_radius,) * 2] * 2
        patterns = smooth(np.pad(plan.standing, margins, mode="reflect"), plan.taps.astype("f4"))
        tables["standing"] = covariances = pattern_tables.covariances(patterns, scaled, plane)
        tables["standing_rms"] = pattern_tables.structured_rms(patterns)
        settings["contrast"] = pattern_tables.contrast(plan.smoothed_reference, plan.window)
        settings["local_bias"] = pattern_tables.local_bias(covariances, scaled, plan.window, plane)
    return _native.Meter(settings, tables, simd or _native.instruction_sets()[0], simd is not None, workers)


class Finisher:
    """Takes minima that another backend has found through the code that the cpu backend ends with."""

    def __init__(self, plan: Plan, workers: _native.Workers | None = None) -> None:
        self.native = native_meter(plan, workers=workers)
        self._count = len(plan.origins)

    def __call__(
        self, frame: np.ndarray, minima: np.ndarray, distances: np.ndarray = NO_DISTANCES, sums: np.ndarray = _NO_SUMS
    ) -> Measurement:
        rows, flags = np.empty((ROWS, self._count), np.float32), np.empty(self._count, np.uint16)
        return Measurement(rows, flags, self.native.finish(frame, minima, distances, sums, rows, flags))
