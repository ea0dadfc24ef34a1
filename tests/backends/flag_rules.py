"""The flags of docs/flags.md, stated in NumPy. Every backend, numpy included, gets its own from the same C++.

A rule gives True where its flag must be set and False where it must not. Close to a limit it gives None.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from wfs_server import Flag
from wfs_server.algorithms.intensity import match_intensity
from wfs_server.algorithms.noise import white_variance
from wfs_server.algorithms.subpixel import interpolate

NEAR = 1.1
"""Within this factor of a limit, single precision may decide either way."""
SCHARR = np.outer([3, 10, 3], [-1, 0, 1])
MIN_GRADIENT_RATIO, MIN_CURVATURE_SHARE, MAX_REACH_PX = 0.03, 0.02, 1.5
MAX_RESIDUAL_PX, MAX_SIGMA_PX, SMALL_WINDOW = 2.236, 0.25, 24


def decided(surely, surely_not):
    return True if surely else False if surely_not else None


def light_flags(plan, frame, number, found):
    limits, flags = plan.limits, 0
    if plan.masked is not None and plan.masked[number]:
        flags |= Flag.MASKED
    if not np.isfinite(found["mean"]):
        return flags | Flag.NOT_FINITE
    if full_scale := min(limits.full_scale, 255 if frame.dtype == "u1" else np.inf):
        flags |= Flag.DARK * bool(found["mean"] < limits.dark_level * full_scale)
        flags |= Flag.SATURATED * bool(found["saturated"] >= limits.saturated_fraction * plan.window**2)
    return flags


def one_way(window):
    """Whether the gradients of a window of the reference all lie along one axis."""
    gradients = np.einsum("yxji,kji->kyx", sliding_window_view(window, (3, 3)), [SCHARR, SCHARR.T]).reshape(2, -1)
    across, along = np.linalg.eigvalsh(np.cov(gradients))
    ratio = across / along if along > 1e-6 * np.mean(gradients**2) else np.nan
    return decided(ratio < MIN_GRADIENT_RATIO / NEAR, ratio > MIN_GRADIENT_RATIO * NEAR)


class Bowl:
    """The paraboloid through the mismatch about its minimum, as an SDF of windows of unit variance."""

    def __init__(self, found, method):
        values = found["values"].astype(float)
        d = (values if method.mismatch == "sdf" else np.pi / 2 * values**2) / found["variance"]
        cross = (d[0, 0] + d[2, 2] - d[0, 2] - d[2, 0]) / 8
        curvature = np.array([[np.diff(d[1], 2)[0] / 2, cross], [cross, np.diff(d[:, 1], 2)[0] / 2]])
        slope = np.array([d[1, 2] - d[1, 0], d[2, 1] - d[0, 1]]) / 2
        self.flattest, self.trace = np.linalg.eigvalsh(curvature)[0], np.trace(curvature)
        floor = -np.linalg.pinv(curvature) @ slope / 2
        self.noise = found["noise"] / found["variance"]
        self.residual = max(d[1, 1] + slope @ floor / 2, 0)
        chosen = interpolate((values if method.mismatch == "adf" else d)[None], method.subpixel)
        self.reach = np.abs([*floor, *chosen.ravel()]).max()

    def is_none(self):
        least = MIN_CURVATURE_SHARE * self.trace
        return decided(
            self.flattest < least / NEAR or self.reach > MAX_REACH_PX * NEAR,
            self.flattest > least * NEAR > 0 and self.reach < MAX_REACH_PX / NEAR,
        )

    def is_poor(self, plan):
        most = min(2 - 2 * plan.limits.min_correlation, self.flattest * MAX_RESIDUAL_PX**2)
        noise = 1.2 * self.residual / (plan.window**2 * self.flattest)
        # Between pixels the true floor lies below the paraboloid's, by less than its curvature.
        # The reference's noise is allowed for too.
        reference = white_variance(
            match_intensity(plan.reference[plan.search : -plan.search, plan.search : -plan.search])
        )
        allowed = min(2 - 2 * plan.limits.min_correlation, most + NEAR * (self.noise + reference))
        return decided(
            self.residual - self.trace > allowed,
            self.residual < most / NEAR and noise < MAX_SIGMA_PX**2 and plan.window >= SMALL_WINDOW,
        )


def repeats(plan, row, column):
    """Whether another part of the reference, off the border and over 2 px away, is the same as the matched one."""
    windows = sliding_window_view(plan.reference, (plan.window,) * 2)
    y, x = np.indices(windows.shape[:2])
    apart = np.maximum(abs(y - row), abs(x - column))
    others = (apart > 2) & (np.minimum(y, x) > 0) & (np.maximum(y, x) < y.max())
    return bool(np.any(others & (windows == windows[row, column]).all(axis=(2, 3)))) or None


def stated_flags(plan, frame, number, found):
    """Each flag that may be set, with its rule's answer. `found` is the window's minimum from the NumPy search."""
    if light := light_flags(plan, frame, number, found):
        return dict.fromkeys(Flag(light), True)
    if not found["variance"] > 0:
        return {Flag.NO_BOWL: True}
    row, column = divmod(int(found["index"]), 2 * plan.search + 1)
    rules = {
        Flag.BORDER: not {row, column}.isdisjoint({0, 2 * plan.search}),
        Flag.FIELD_STOP: plan.beyond_stop is not None and bool(plan.beyond_stop[row, column]),
        Flag.NO_BOWL: one_way(plan.reference[row : row + plan.window, column : column + plan.window]),
    }
    if any(rules.values()):
        return rules
    bowl = Bowl(found, plan.method)
    answers = {rules[Flag.NO_BOWL], bowl.is_none()}
    rules[Flag.NO_BOWL] = decided(True in answers, answers == {False})
    if plan.limits.min_correlation and not rules[Flag.NO_BOWL]:
        judged = rules[Flag.NO_BOWL] is False
        rules[Flag.POOR_MATCH] = bowl.is_poor(plan) if judged else None
        rules[Flag.AMBIGUOUS] = repeats(plan, row, column) if judged else None
    return rules | {Flag.NO_LOCK: None if plan.limits.min_lock else False}


def assert_flags_as_stated(plan, frame, minima, flags):
    for number, (found, bits) in enumerate(zip(minima, flags.tolist(), strict=True)):
        rules = stated_flags(plan, frame, number, found)
        required = sum(flag for flag, answer in rules.items() if answer)
        allowed = sum(flag for flag, answer in rules.items() if answer is not False)
        assert (bits & required, bits & allowed) == (required, bits), f"window {number} has {Flag(bits)!r}: {rules}"
