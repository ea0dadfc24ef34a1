"""What kernels/cuda/search.cu is compiled with, and the arguments that stay the same from frame to frame."""

from collections.abc import Sequence

import numpy as np

from wfs_server.algorithms.intensity import common_scale
from wfs_server.algorithms.search import prepared_windows
from wfs_server.plan import Plan
from wfs_server.resources import shipped

_NORMALIZE, _PLANE, _CALIBRATED = 1, 2, 4
_PATCH = 4


def kernel_source() -> str:
    """Bare NVRTC includes no files, so they are joined here."""
    folder = shipped("kernels") / "cuda"
    return "".join((folder / name).read_text(encoding="utf-8") for name in ("reduce.cu", "search.cu"))


def block_threads(window: int) -> int:
    """About five pixels for each. A small window takes one warp, so that many share a multiprocessor."""
    return 32 if window <= 16 else 128 if window <= 32 else 256


def compile_options(window: int, search: int, mismatch: str, reach: int = 0) -> tuple[str, ...]:
    defines = {"WINDOW": window, "SEARCH": search, "SQUARES": int(mismatch == "sdf"), "THREADS": block_threads(window)}
    defines["REACH"] = reach
    return ("--std=c++17", *(f"-D{name}={value}" for name, value in defines.items()))


def _calibration_tables(plans: Sequence[Plan]) -> dict[str, np.ndarray]:
    """With no calibration these are never read."""
    parts = [plan.calibration for plan in plans if plan.calibration]
    if not parts:
        return dict.fromkeys(("dark", "gain"), np.zeros(1, "f4")) | dict.fromkeys(
            ("first_repair", "repairs"), np.zeros(1, "i4")
        )
    if len(parts) < len(plans):
        raise ValueError("regions that share a launch must all be calibrated, or none")
    count = len(plans[0].origins)
    windows = np.concatenate([part.repairs[:, 0] + number * count for number, part in enumerate(parts)])
    return {
        "dark": np.concatenate([part.dark for part in parts]).astype("f4"),
        "gain": np.concatenate([part.gain for part in parts]).astype("f4"),
        "first_repair": np.searchsorted(windows, np.arange(len(plans) * count + 1)).astype("i4"),
        "repairs": np.append(np.concatenate([part.repairs[:, 1:] for part in parts]), 0).astype("i4"),
    }


def _reference_tables(plan: Plan) -> dict[str, np.ndarray]:
    assert plan.reference is not None
    side, across = plan.window, plan.window // _PATCH
    exact = prepared_windows(plan.smoothed_reference, side, plan.method).reshape(-1, side, side)
    covered = exact[:, : across * _PATCH, : across * _PATCH]
    patches = covered.reshape(-1, across, _PATCH, across, _PATCH).sum(axis=(2, 4)).reshape(len(exact), -1).T
    level, unit = common_scale(plan.smoothed_reference)
    error = np.finfo("f4").eps * max(exact.max(), -exact.min(), 8)
    scales = np.array([level, level - float(np.float32(level)), 1 / unit, error, *plan.taps], "f4")
    return {"matched": exact.astype("f4"), "exact": exact, "patches": patches.astype("f4"), "scales": scales}


def tables(plans: Sequence[Plan]) -> dict[str, np.ndarray]:
    """The kernel's arrays on the card for one or more regions, in the order of its parameters."""
    of_each = [_reference_tables(plan) for plan in plans]
    calibration = _calibration_tables([plan.padded for plan in plans])
    return calibration | {name: np.array([each[name] for each in of_each]) for name in of_each[0]}


def scalars(plan: Plan) -> dict[str, np.generic]:
    """The kernel's last parameters, each in exactly its type. They are the same for all regions."""
    method = plan.method
    options = _NORMALIZE * method.normalize | _PLANE * method.subtract_plane | _CALIBRATED * bool(plan.calibration)
    return {"subapertures": np.int32(len(plan.origins)), "options": np.int32(options)}
