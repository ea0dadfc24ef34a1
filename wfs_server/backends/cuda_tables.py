"""What the kernel in kernels/cuda is compiled with, and the arguments that stay the same from frame to frame."""

from collections.abc import Sequence

import numpy as np

from wfs_server.algorithms.intensity import common_scale
from wfs_server.algorithms.search import prepared_windows
from wfs_server.backends.reference_tables import window_sums
from wfs_server.backends.refinement_tables import phase_tables, square_of
from wfs_server.plan import MAX_SIDE, Plan
from wfs_server.resources import shipped

_FILES = ("reduce", "parameters", "window", "search", "sums", "measure")
_BIN = 4
_INDEPENDENT = 1e-8
"""`kIndependent` in kernels/cpu/misfit.hpp."""
_UNREAD = np.zeros(1)


def kernel_source() -> str:
    """Bare NVRTC includes no files, so they are joined here."""
    return "".join((shipped("kernels") / "cuda" / f"{name}.cu").read_text(encoding="utf-8") for name in _FILES)


def block_threads(window: int) -> int:
    """About five pixels for each. A small window takes one warp, so that many share a multiprocessor."""
    return 32 if window <= 16 else 128 if window <= 32 else 256


def compile_options(window: int, search: int, mismatch: str, radius: int = 0, cells: bool = False) -> tuple[str, ...]:
    defines = {"WINDOW": window, "SEARCH": search, "IS_SDF": int(mismatch == "sdf"), "THREADS": block_threads(window)}
    defines |= {"RADIUS": radius, "CELLS": int(cells)}
    return ("--std=c++17", *(f"-D{name}={value}" for name, value in defines.items()))


def reads_cells(plan: Plan) -> bool:
    """Tell whether the card reads whole cells, to refine on a square of them."""
    return plan.refines_on_a_square and plan.window + 2 * plan.search <= MAX_SIDE


def sums_on_card(plan: Plan) -> bool:
    """Tell whether the card does all the work on pixels. It cannot where a cell overfills a block's memory."""
    return reads_cells(plan) or not plan.refines_on_a_square


def margin(plan: Plan) -> int:
    """Return the px around each window that the card reads."""
    return plan.search if reads_cells(plan) else plan.smoothing_radius


def options_of(plan: Plan) -> tuple[str, ...]:
    """Return the `compile_options` of the kernel that measures `plan`."""
    return compile_options(plan.window, plan.search, plan.method.mismatch, plan.smoothing_radius, reads_cells(plan))


def calibration_tables(plans: Sequence[Plan]) -> dict[str, np.ndarray]:
    """Return the kernel's first arrays for one or more regions, in the order of its parameters."""
    own = [plan.calibration for plan in plans if plan.calibration]
    if not own:
        kinds = {"dark": "f4", "gain": "f4", "first_repair": "i4", "repairs": "i4"}
        return {name: _UNREAD.astype(kind) for name, kind in kinds.items()}
    if len(own) < len(plans):
        raise ValueError("regions that share a launch must all be calibrated, or none")
    as_read = [read for plan in plans if (read := plan.calibration_with_margin(margin(plan)))]
    count = len(plans[0].origins)
    # Each window has two lists: one for all that is read, and one for itself if it is cut from its cell.
    lists, rows = [], []
    for region, (read, of_windows) in enumerate(zip(as_read, own, strict=True)):
        for second, repairs in enumerate([read.repairs, of_windows.repairs][: 1 + reads_cells(plans[0])]):
            lists.append(2 * (region * count + repairs[:, 0]) + second)
            rows.append(repairs[:, 1:])
    numbers = np.concatenate(lists)
    order = np.argsort(numbers, kind="stable")
    return {
        "dark": np.concatenate([read.dark for read in as_read]).astype("f4"),
        "gain": np.concatenate([read.gain for read in as_read]).astype("f4"),
        "first_repair": np.searchsorted(numbers[order], np.arange(2 * len(plans) * count + 1)).astype("i4"),
        "repairs": np.append(np.concatenate(rows)[order], 0).astype("i4"),
    }


def search_tables(plan: Plan) -> dict[str, np.ndarray]:
    """Return one region's arrays for the search."""
    assert plan.reference is not None
    side, across = plan.window, plan.window // _BIN
    exact = prepared_windows(plan.smoothed_reference, side, plan.method).reshape(-1, side, side)
    covered = exact[:, : across * _BIN, : across * _BIN]
    binned = covered.reshape(-1, across, _BIN, across, _BIN).sum(axis=(2, 4)).reshape(len(exact), -1).T
    level, unit = common_scale(plan.smoothed_reference)
    error = np.finfo("f4").eps * max(exact.max(), -exact.min(), 8)
    scales = np.array([level, level - float(np.float32(level)), 1 / unit, error, *plan.taps], "f4")
    return {"matched": exact.astype("f4"), "exact": exact, "binned": binned.astype("f4"), "scales": scales}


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
    normal = window_sums(terms.astype(float)[:, None] * terms, np.ones(window)).transpose(2, 3, 0, 1)
    ridge = _INDEPENDENT * normal[..., :1, :1] + 1e-30
    return np.linalg.inv(normal + ridge * np.eye(len(terms)))


def sum_tables(plan: Plan) -> dict[str, np.ndarray]:
    """Return one region's arrays for the sums that follow the search."""
    scaled, extents = plan.scaled_reference, _UNREAD
    phases = [phase_tables(scaled) if plan.method.refine else _UNREAD]
    if plan.refine_window and reads_cells(plan):
        square, extents = square_of(scaled, plan.window, plan.refine_window, plan.clear_margin)
        phases.append(phase_tables(square))
    terms = _misfit_terms(scaled, plan.method.subtract_plane)
    inverses = _inverses(terms, plan.window)
    return {"phases": np.array(phases, "f4"), "extents": extents.astype("i4"), "terms": terms, "inverses": inverses}


def scalars(plan: Plan) -> dict[str, np.generic]:
    """The kernel's numbers, each in exactly its type. They are the same for all regions."""
    method = plan.method
    bits = (
        method.normalize,
        method.subtract_plane,
        plan.calibration is not None,
        method.refine and sums_on_card(plan),
        method.subpixel.endswith("ls"),
        method.subpixel.startswith("2"),
        method.mismatch == "adf2",
    )
    options = sum(is_set << place for place, is_set in enumerate(bits))
    return {"subapertures": np.int32(len(plan.origins)), "options": np.int32(options)}
