"""What the kernel in kernels/cuda is compiled with, and the arguments that stay the same from frame to frame."""

from collections.abc import Sequence

import numpy as np

from wfs_server.algorithms.intensity import common_scale
from wfs_server.algorithms.search import prepared_windows
from wfs_server.backends import tables
from wfs_server.plan import MAX_SIDE, Plan, WindowCalibration
from wfs_server.resources import shipped

_FILES = ("reduce", "parameters", "window", "search", "sums", "measure")
_PATCH = 4
_INDEPENDENT = 1e-8
"""`kIndependent` in kernels/cpu/misfit.hpp."""
_UNREAD = np.zeros(1)


def kernel_source() -> str:
    """Bare NVRTC includes no files, so they are joined here."""
    return "".join((shipped("kernels") / "cuda" / f"{name}.cu").read_text(encoding="utf-8") for name in _FILES)


def block_threads(window: int) -> int:
    """About five pixels for each. A small window takes one warp, so that many share a multiprocessor."""
    return 32 if window <= 16 else 128 if window <= 32 else 256


def compile_options(window: int, search: int, mismatch: str, reach: int = 0, cells: bool = False) -> tuple[str, ...]:
    defines = {"WINDOW": window, "SEARCH": search, "SQUARES": int(mismatch == "sdf"), "THREADS": block_threads(window)}
    defines |= {"REACH": reach, "CELLS": int(cells)}
    return ("--std=c++17", *(f"-D{name}={value}" for name, value in defines.items()))


def reads_cells(plan: Plan) -> bool:
    """Tell whether the card reads whole cells, to refine on a square of them."""
    return plan.refines_on_a_square and plan.window + 2 * plan.search <= MAX_SIDE


def takes_the_sums(plan: Plan) -> bool:
    """Tell whether the card does all the work on pixels. It cannot where a cell overfills a block's memory."""
    return reads_cells(plan) or not plan.refines_on_a_square


def margin(plan: Plan) -> int:
    """Return the px around each window that the card reads."""
    return plan.search if reads_cells(plan) else plan.reach


def options_of(plan: Plan) -> tuple[str, ...]:
    """Return the `compile_options` of the kernel that measures `plan`."""
    return compile_options(plan.window, plan.search, plan.method.mismatch, plan.reach, reads_cells(plan))


def _as_read(plan: Plan) -> WindowCalibration:
    calibration = plan.cell_calibration if reads_cells(plan) else plan.padded.calibration
    if calibration is None:
        raise ValueError("a plan with a calibration and a refine_window needs a cell_calibration")
    return calibration


def calibration_tables(plans: Sequence[Plan]) -> dict[str, np.ndarray]:
    """Return the kernel's first arrays for one or more regions, in the order of its parameters."""
    own = [plan.calibration for plan in plans if plan.calibration]
    if not own:
        kinds = {"dark": "f4", "gain": "f4", "first_repair": "i4", "repairs": "i4"}
        return {name: _UNREAD.astype(kind) for name, kind in kinds.items()}
    if len(own) < len(plans):
        raise ValueError("regions that share a launch must all be calibrated, or none")
    parts, count = [_as_read(plan) for plan in plans], len(plans[0].origins)
    # Each window has two lists: one for all that is read, and one for itself if it is cut from its cell.
    lists, rows = [], []
    for region, (part, of_windows) in enumerate(zip(parts, own, strict=True)):
        for second, repairs in enumerate([part.repairs, of_windows.repairs][: 1 + reads_cells(plans[0])]):
            lists.append(2 * (region * count + repairs[:, 0]) + second)
            rows.append(repairs[:, 1:])
    numbers = np.concatenate(lists)
    order = np.argsort(numbers, kind="stable")
    return {
        "dark": np.concatenate([part.dark for part in parts]).astype("f4"),
        "gain": np.concatenate([part.gain for part in parts]).astype("f4"),
        "first_repair": np.searchsorted(numbers[order], np.arange(2 * len(plans) * count + 1)).astype("i4"),
        "repairs": np.append(np.concatenate(rows)[order], 0).astype("i4"),
    }


def search_tables(plan: Plan) -> dict[str, np.ndarray]:
    """Return one region's arrays for the search."""
    assert plan.reference is not None
    side, across = plan.window, plan.window // _PATCH
    exact = prepared_windows(plan.smoothed_reference, side, plan.method).reshape(-1, side, side)
    covered = exact[:, : across * _PATCH, : across * _PATCH]
    patches = covered.reshape(-1, across, _PATCH, across, _PATCH).sum(axis=(2, 4)).reshape(len(exact), -1).T
    level, unit = common_scale(plan.smoothed_reference)
    error = np.finfo("f4").eps * max(exact.max(), -exact.min(), 8)
    scales = np.array([level, level - float(np.float32(level)), 1 / unit, error, *plan.taps], "f4")
    return {"matched": exact.astype("f4"), "exact": exact, "patches": patches.astype("f4"), "scales": scales}


def _misfit_terms(scene: np.ndarray, plane: bool) -> np.ndarray:
    """Return (9, cell, cell) float32: the terms of kernels/cpu/misfit.hpp, with the scene first."""
    padded, side = np.pad(scene, 1, mode="edge"), len(scene)

    def moved(x: int, y: int) -> np.ndarray:
        return padded[1 + y : 1 + y + side, 1 + x : 1 + x + side]

    slopes = plane * (np.indices(scene.shape) / side - 0.5)
    gradients = moved(1, 0) - moved(-1, 0), moved(0, 1) - moved(0, -1)
    blurs = moved(1, 0) + moved(-1, 0) - 2 * scene, moved(0, 1) + moved(0, -1) - 2 * scene
    diagonal_blur = moved(1, 1) - moved(-1, 1) - moved(1, -1) + moved(-1, -1)
    return np.array([scene, np.ones_like(scene), *slopes, *gradients, *blurs, diagonal_blur], "f4")


def _inverses(terms: np.ndarray, window: int) -> np.ndarray:
    """Return (K, K, 9, 9): the inverse normal matrix of the `terms` in the window at each shift."""
    side = terms.shape[-1]
    from_the_first = np.arange(side) - np.arange(side - window + 1)[:, None]
    inside = ((from_the_first >= 0) & (from_the_first < window)).astype(float)
    normal = (inside @ (terms.astype(float)[:, None] * terms) @ inside.T).transpose(2, 3, 0, 1)
    ridge = _INDEPENDENT * normal[..., :1, :1] + 1e-30
    return np.linalg.inv(normal + ridge * np.eye(len(terms)))


def sum_tables(plan: Plan) -> dict[str, np.ndarray]:
    """Return one region's arrays for the sums that follow the search."""
    level, unit = common_scale(plan.smoothed_reference)
    scaled = (plan.smoothed_reference - level) / unit
    fitted, extents = [tables.phase_tables(scaled) if plan.method.refine else _UNREAD], _UNREAD
    if plan.refine_window and reads_cells(plan):
        square, extents = tables.square_of(scaled, plan.window, plan.refine_window, plan.clear_reach)
        fitted.append(tables.phase_tables(square))
    terms = _misfit_terms(scaled, plan.method.subtract_plane)
    inverses = _inverses(terms, plan.window)
    return {"fitted": np.array(fitted, "f4"), "extents": extents.astype("i4"), "terms": terms, "inverses": inverses}


def scalars(plan: Plan) -> dict[str, np.generic]:
    """The kernel's numbers, each in exactly its type. They are the same for all regions."""
    method = plan.method
    bits = (
        method.normalize,
        method.subtract_plane,
        plan.calibration is not None,
        method.refine and takes_the_sums(plan),
        method.subpixel.endswith("ls"),
        method.subpixel.startswith("2"),
        method.mismatch == "adf2",
    )
    options = sum(is_set << place for place, is_set in enumerate(bits))
    return {"subapertures": np.int32(len(plan.origins)), "options": np.int32(options)}
