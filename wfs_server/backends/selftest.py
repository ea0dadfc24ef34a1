"""Known frames that a backend must measure as the oracle does before it is trusted."""

import time
from dataclasses import dataclass, replace

import numpy as np

from wfs_server.algorithms.search import oracle_shifts
from wfs_server.backends.interface import Backend, Limits, Plan
from wfs_server.errors import BackendError

TOLERANCE = 0.001
"""px."""
_WINDOWS = 6


@dataclass(frozen=True, kw_only=True)
class KnownFrames:
    plan: Plan
    frames: list[np.ndarray]
    shifts: list[np.ndarray]
    """The oracle's, (2, n) for each frame."""


def known_frames(plan: Plan) -> KnownFrames:
    """A frame of each pixel type in the plan's geometry. A few windows repeat, which keeps the oracle quick."""
    side, search = plan.window + 2 * plan.search, plan.search
    random = np.random.default_rng(2010)
    fy, fx = np.fft.fftfreq(2 * side)[:, None], np.fft.rfftfreq(2 * side)
    spectrum = np.fft.rfft2(random.normal(size=(2 * side, 2 * side))) * np.exp(-((np.hypot(fx, fy) / 0.2) ** 2))
    spectrum /= np.fft.irfft2(spectrum).std()
    shifts = random.uniform(-1, 1, (2, _WINDOWS, 1, 1)) * (min(search, plan.window // 4) - 0.7)
    moved = np.fft.irfft2(spectrum * np.exp(-2j * np.pi * (fx * shifts[0] + fy * shifts[1])))
    windows = 128 + 20 * moved[:, search : side - search, search : side - search]
    reference = np.round(256 * (128 + 20 * np.fft.irfft2(spectrum)[:side, :side])) / 256

    method = replace(plan.method, refine=False)
    which = np.arange(len(plan.origins)) % _WINDOWS
    frames, expected = [], []
    # With no intensity matching, every type must be on the reference's level.
    for dtype, gain in (("u2", 256 if method.normalize else 1), ("u1", 1), ("f4", 1)):
        images = np.clip(gain * (windows + random.normal(0, 2, windows.shape)), 0, 255 * gain).astype(dtype)
        frame = np.zeros(plan.shape, dtype)
        for (x, y), index in zip(plan.origins, which, strict=True):
            frame[y : y + plan.window, x : x + plan.window] = images[index]
        frames.append(frame)
        expected.append(oracle_shifts(images, reference, method)[:, which])
    bare = Plan(
        method=method,
        window=plan.window,
        search=search,
        shape=plan.shape,
        origins=plan.origins,
        reference=reference,
        limits=Limits(min_correlation=0),
    )
    return KnownFrames(plan=bare, frames=frames, shifts=expected)


def verify(backend: Backend, known: KnownFrames, repeats: int = 9) -> float:
    """Seconds per frame, or BackendError if `backend` disagrees with the oracle."""
    meter = backend.meter(known.plan)
    for frame, expected in zip(known.frames, known.shifts, strict=True):
        result = meter.measure(frame)
        error = np.abs(result.shifts - expected)[:, result.valid]
        # A covariance of small windows may rightly find no bowl.
        if not result.valid.all() and (known.plan.method.differences or not result.valid.any()):
            raise BackendError(f"{backend.description} failed its self-test: it flags good {frame.dtype} windows")
        if not np.all(error <= TOLERANCE):
            raise BackendError(
                f"{backend.description} failed its self-test: it is {error.max():.3g} px from the oracle on "
                f"{frame.dtype} pixels"
            )
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        meter.measure(known.frames[0])
        times.append(time.perf_counter() - start)
    return float(np.median(times))
