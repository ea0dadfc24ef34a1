"""What kernels/cuda/search.cu is compiled with, and the arguments that stay the same from frame to frame."""

import numpy as np

from wfs_server.algorithms.intensity import FLAT, common_scale, ramp, subtract_mean, subtract_plane
from wfs_server.algorithms.mismatch import shifted_windows
from wfs_server.backends.interface import Plan
from wfs_server.resources import shipped

_NORMALIZE, _PLANE, _CALIBRATED = 1, 2, 4
_SHIFTS_PER_WARP = 4


def kernel_source() -> str:
    return (shipped("kernels") / "cuda" / "search.cu").read_text(encoding="utf-8")


def block_threads(search: int) -> int:
    return 32 * max(-(-(2 * search + 1) // _SHIFTS_PER_WARP), 2)


def compile_options(window: int, search: int, mismatch: str) -> tuple[str, ...]:
    defines = {"WINDOW": window, "SEARCH": search, "SQUARES": int(mismatch == "sdf"), "THREADS": block_threads(search)}
    return ("--std=c++17", *(f"-D{name}={value}" for name, value in defines.items()))


def option_bits(plan: Plan) -> int:
    method = plan.method
    return _NORMALIZE * method.normalize | _PLANE * method.subtract_plane | _CALIBRATED * (plan.calibration is not None)


def calibration_tables(plan: Plan) -> dict[str, np.ndarray]:
    """With no calibration these are never read."""
    if plan.calibration is None:
        return {"dark": np.zeros(1, "f4"), "gain": np.zeros(1, "f4")} | dict.fromkeys(
            ("repair_of", "repairs"), np.zeros(1, "i4")
        )
    repairs = plan.calibration.repairs
    repair_of = np.full((len(plan.origins), plan.window**2), -1, "i4")
    repair_of[repairs[:, 0], repairs[:, 1]] = np.arange(len(repairs))
    return {
        "dark": plan.calibration.dark.astype("f4"),
        "gain": plan.calibration.gain.astype("f4"),
        "repair_of": repair_of,
        "repairs": np.append(repairs[:, 2:], 0).astype("i4"),
    }


class ReferenceTables:
    def __init__(self, plan: Plan) -> None:
        assert plan.reference is not None
        reference, method = plan.reference, plan.method
        self.level, self.unit = common_scale(reference)
        windows = shifted_windows(reference, plan.window).reshape(-1, plan.window, plan.window)
        x, means = ramp(plan.window), windows.mean(axis=(1, 2))
        slopes = [subtract_mean(windows).mean(axis=axis) @ x / (x @ x) * method.subtract_plane for axis in (1, 2)]
        power = np.mean((subtract_plane if method.subtract_plane else subtract_mean)(windows) ** 2, axis=(1, 2))
        power[power <= FLAT * np.mean(windows**2, axis=(1, 2))] = 0
        gains = 1 / (
            np.sqrt(np.where(power > 0, power, np.inf)) if method.normalize else np.full_like(power, self.unit)
        )
        levels = means if method.normalize or method.subtract_plane else np.full_like(means, self.level)
        matchings = np.stack([levels, *slopes, gains], axis=1)
        scaled = (reference - self.level) / self.unit
        self.error = float(4e-7 * np.abs(scaled).max() * gains.max() * self.unit)

        step = 2.0 ** np.ceil(np.log2(np.ptp(reference) / 65535 or 1))
        steps = (reference - reference.min()) / step
        exact = bool(np.all(steps == np.round(steps)))
        self.packed = exact and method.mismatch == "sdf" and not method.subtract_plane and plan.calibration is None
        """Whether integer frames can use the packed kernels, which are exact."""
        pairs = np.zeros((len(steps), len(steps) // 2 * 2 + 2), "<u2")
        pairs[:, : len(steps)] = steps
        sums = shifted_windows(steps, plan.window).sum(axis=(2, 3)).ravel()
        self.arrays = {
            "reference": reference.astype("f8"),
            "matchings": matchings,
            "scaled": scaled.astype("f4"),
            "scaled_matchings": ((matchings - [self.level, 0, 0, 0]) * self.unit ** np.array([-1.0, -1, -1, 1])).astype(
                "f4"
            ),
            "levels": pairs.view("<u4"),
            "moments": np.stack([sums, gains * step, power * gains**2, (means - levels) * gains], axis=1),
        }
