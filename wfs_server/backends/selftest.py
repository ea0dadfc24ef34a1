"""Known frames that a backend must measure as the oracle does before it is trusted."""

import time
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from wfs_server.algorithms.search import oracle_shifts
from wfs_server.backends.interface import Backend, Limits, Plan, WindowCalibration
from wfs_server.errors import BackendError

TOLERANCE = 0.001
"""px."""
WINDOWS = 6
"""Different windows in a known frame. They repeat across the geometry, which keeps the oracle quick."""


class KnownFrame(NamedTuple):
    plan: Plan
    frame: np.ndarray
    shifts: np.ndarray
    """The oracle's, (2, n)."""


def _texture(window: int, search: int, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Shifted windows and their reference, in 8-bit counts."""
    side = window + 2 * search
    fy, fx = np.fft.fftfreq(2 * side)[:, None], np.fft.rfftfreq(2 * side)
    spectrum = np.fft.rfft2(random.normal(size=(2 * side, 2 * side))) * np.exp(-((np.hypot(fx, fy) / 0.2) ** 2))
    spectrum /= np.fft.irfft2(spectrum).std()
    shifts = random.uniform(-1, 1, (2, WINDOWS, 1, 1)) * (min(search, window // 4) - 0.7)
    moved = np.fft.irfft2(spectrum * np.exp(-2j * np.pi * (fx * shifts[0] + fy * shifts[1])))
    reference = np.round(256 * (128 + 20 * np.fft.irfft2(spectrum)[:side, :side])) / 256
    return 128 + 20 * moved[:, search : side - search, search : side - search], reference


def known_frames(plan: Plan) -> list[KnownFrame]:
    """In the plan's geometry: a frame of each pixel type, and one that needs calibration."""
    random, method = np.random.default_rng(2010), replace(plan.method, refine=False)
    windows, reference = _texture(plan.window, plan.search, random)
    bare = replace(plan, method=method, reference=reference, offsets=None, masked=None, calibration=None)
    bare = replace(bare, limits=Limits(min_correlation=0))
    which = np.arange(len(plan.origins)) % WINDOWS
    dark, gain = random.uniform(0, 9, windows.shape).astype("f4"), random.uniform(0.9, 1.1, windows.shape).astype("f4")
    calibration = WindowCalibration(dark=dark[which], gain=gain[which], repairs=np.empty((0, 6), "i4"))

    known = []
    # With no intensity matching, every type must be on the reference's level.
    cases = [("u2", 256 if method.normalize else 1, False), ("u1", 1, False), ("f4", 1, False), ("u2", 1, True)]
    for dtype, scale, calibrated in cases:
        images = np.clip(scale * (windows + random.normal(0, 2, windows.shape)), 0, 255 * scale).astype(dtype)
        frame = np.zeros(plan.shape, dtype)
        for (x, y), index in zip(plan.origins, which, strict=True):
            frame[y : y + plan.window, x : x + plan.window] = images[index]
        shifts = oracle_shifts((images - dark) * gain if calibrated else images, reference, method)
        known.append(
            KnownFrame(replace(bare, calibration=calibration) if calibrated else bare, frame, shifts[:, which])
        )
    return known


def verify(backend: Backend, known: list[KnownFrame], repeats: int = 9) -> float:
    """Seconds per frame, or BackendError if `backend` disagrees with the oracle."""
    meters = {id(case.plan): case.plan for case in known}
    built = {key: backend.meter(plan) for key, plan in meters.items()}
    for plan, frame, expected in known:
        result = built[id(plan)].measure(frame)
        error = np.abs(result.shifts - expected)[:, result.valid]
        failed = f"{backend.description} failed its self-test on {frame.dtype} pixels"
        # A covariance of small windows may rightly find no bowl.
        if plan.method.differences and not result.valid.all():
            raise BackendError(f"{failed}: it flags good windows")
        if not np.all(error <= TOLERANCE):
            raise BackendError(f"{failed}: it is {error.max():.3g} px from the oracle")
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        built[id(known[0].plan)].measure(known[0].frame)
        times.append(time.perf_counter() - start)
    return float(np.median(times))
