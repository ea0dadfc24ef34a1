"""The numpy backend: the oracle's full search. It is slow, and the only one with CFI and CFF."""

from dataclasses import replace

import numpy as np

from wfs_server.algorithms import search
from wfs_server.algorithms.intensity import match_intensity, subtract_background
from wfs_server.algorithms.noise import white_variance
from wfs_server.algorithms.smoothing import smooth
from wfs_server.backends.interface import MINIMUM, Backend, Meter
from wfs_server.backends.native import NO_DISTANCES, Finisher
from wfs_server.measurement import Measurement
from wfs_server.plan import Plan


def calibrated_windows(plan: Plan, frame: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every window after calibration, (n, N, N) float32, and how many of its good pixels are saturated."""
    views = np.lib.stride_tricks.sliding_window_view(frame, (plan.window, plan.window))
    windows = views[plan.origins[:, 1], plan.origins[:, 0]].astype(np.float32).reshape(len(plan.origins), -1)
    saturated = windows >= (plan.full_scale(frame.dtype) or np.nan)
    if calibration := plan.calibration:
        windows = (windows - calibration.dark.reshape(windows.shape)) * calibration.gain.reshape(windows.shape)
        cell, pixel, *sources = calibration.repairs.T
        a, b, c, d = (windows[cell, source] for source in sources)
        windows[cell, pixel] = ((a + b) + (c + d)) * np.float32(0.25)
        saturated[cell, pixel] = False
    return windows.reshape(-1, plan.window, plan.window), saturated.sum(axis=1)


class NumpyMeter(Meter):
    def __init__(self, plan: Plan) -> None:
        self._finish = Finisher(plan)
        assert plan.reference is not None
        self._plan, self._reference = plan, plan.smoothed_reference
        radius = plan.smoothing_radius
        calibration = plan.calibration_with_margin(radius)
        side, origins = plan.window + 2 * radius, plan.origins - radius
        self._padded = replace(plan, window=side, origins=origins, calibration=calibration)
        self._windows = np.ascontiguousarray(search.prepared_windows(self._reference, plan.window, plan.method))
        self._norms = np.sqrt(np.einsum("jiyx,jiyx->ji", self._windows, self._windows))

    def _search(self, frame: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        method = self._plan.method
        minima = np.zeros(len(self._plan.origins), MINIMUM)
        with np.errstate(invalid="ignore", over="ignore"):
            raw, minima["saturated"] = calibrated_windows(self._padded, frame)
            finite = np.isfinite(raw).all(axis=(1, 2))
        padded = np.where(finite[:, None, None], raw, 0).astype(float)
        radius = self._plan.smoothing_radius
        pixels = smooth(padded, self._plan.taps) if radius else padded
        minima["mean"] = np.where(finite, pixels.mean(axis=(1, 2)), np.nan)
        g = search.prepare(pixels, self._reference, method)
        minima["variance"] = g.var(axis=(1, 2)) * match_intensity(pixels, method.subtract_plane).any(axis=(1, 2))
        minima["noise"] = white_variance(g)
        if radius:
            detail = subtract_background(pixels, method.subtract_plane).var(axis=(1, 2))
            squared_gains = minima["variance"] / np.where(detail > 0, detail, np.inf)
            minima["noise"] = squared_gains * white_variance(padded[:, radius:-radius, radius:-radius])
        c = search.mismatch_maps(g, self._windows, method)
        row, column = search.whole_pixel_minimum(c)
        minima["index"] = row * c.shape[2] + column
        minima["values"] = search.neighbourhoods(c, *np.clip([row, column], 1, c.shape[2] - 2))
        return minima, g

    def search(self, frame: np.ndarray) -> np.ndarray:
        return self._search(frame)[0]

    def measure(self, frame: np.ndarray) -> Measurement:
        return self._finish(frame, *self.match(frame))

    def match(self, frame: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The minima and the distances that a `Finisher` takes."""
        minima, g = self._search(frame)
        if self._plan.method.differences:
            return minima, NO_DISTANCES
        # A covariance does not show how good its match is. The SDF of matched windows does.
        span = len(self._windows)
        row, column = np.clip(np.divmod(minima["index"], span), 1, span - 2)
        norms = np.sqrt(np.einsum("nyx,nyx->n", g, g))
        distances = np.empty((len(g), 9), np.float32)
        for k in range(9):
            at = row + k // 3 - 1, column + k % 3 - 1
            products = np.einsum("nyx,nyx->n", g, self._windows[at])
            distances[:, k] = 2 - 2 * products / np.maximum(norms * self._norms[at], 1e-300)
        return minima, distances


class NumpyBackend(Backend):
    name = description = "numpy"

    def meter(self, plan: Plan) -> NumpyMeter:
        return NumpyMeter(plan)
