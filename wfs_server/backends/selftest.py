"""Known frames that a backend must measure as the oracle does before it is trusted."""

import math
import mmap
import timeit
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from wfs_server.algorithms.mismatch import middle
from wfs_server.algorithms.search import oracle_shifts
from wfs_server.algorithms.smoothing import smooth
from wfs_server.backends.combined import CombinedMeter
from wfs_server.backends.interface import Backend, Meter
from wfs_server.backends.numpy import NumpyBackend
from wfs_server.errors import BackendError
from wfs_server.plan import Limits, Plan, WindowCalibration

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
    """Shifted cells and their reference, in 8-bit counts."""
    side = window + 2 * search
    fy, fx = np.fft.fftfreq(2 * side)[:, None], np.fft.rfftfreq(2 * side)
    spectrum = np.fft.rfft2(random.normal(size=(2 * side, 2 * side))) * np.exp(-((np.hypot(fx, fy) / 0.2) ** 2))
    spectrum /= np.fft.irfft2(spectrum).std()
    shifts = random.uniform(-1, 1, (2, WINDOWS, 1, 1)) * (min(search, window // 4) - 0.7)
    moved = np.fft.irfft2(spectrum * np.exp(-2j * np.pi * (fx * shifts[0] + fy * shifts[1])))
    reference = np.round(256 * (128 + 20 * np.fft.irfft2(spectrum)[:side, :side])) / 256
    return 128 + 20 * moved[:, :side, :side], reference


def _paint(plan: Plan, images: np.ndarray) -> np.ndarray:
    """A frame with the images, in turn, centred on the windows."""
    frame, side = np.zeros(plan.shape, images.dtype), images.shape[-1]
    for number, (x, y) in enumerate(plan.origins - (side - plan.window) // 2):
        frame[y : y + side, x : x + side] = images[number % WINDOWS]
    return frame


def known_frames(plan: Plan) -> list[KnownFrame]:
    """In the plan's geometry: a frame of each pixel type, and last one that needs calibration."""
    random, method = np.random.default_rng(2010), replace(plan.method, refine=False)
    cells, reference = _texture(plan.window, plan.search, random)
    windows = middle(cells, plan.window + 2 * plan.smoothing_radius)
    bare = replace(plan, method=method, reference=reference, offsets=None, masked=None, calibration=None)
    bare = replace(bare, limits=Limits(min_correlation=0))
    which = np.arange(len(plan.origins)) % WINDOWS
    dark, gain = random.uniform(0, 9, cells.shape).astype("f4"), random.uniform(0.9, 1.1, cells.shape).astype("f4")
    few = WindowCalibration(dark=dark, gain=gain, repairs=np.empty((0, 6), "i4"))
    read = few.middle(windows.shape[-1])
    every = replace(few, dark=dark[which], gain=gain[which])
    calibrating = replace(bare, calibration=every.middle(plan.window), cell_calibration=every)

    known = []
    # With no intensity matching, every type must be on the reference's level.
    cases = [("u2", 256 if method.normalize else 1, False), ("u1", 1, False), ("f4", 1, False), ("u2", 1, True)]
    for dtype, scale, calibrated in cases:
        images = np.clip(scale * (windows + random.normal(0, 2, windows.shape)), 0, 255 * scale).astype(dtype)
        pixels = (images - read.dark) * read.gain if calibrated else images
        shifts = oracle_shifts(smooth(pixels, plan.taps), bare.smoothed_reference, method)
        known.append(KnownFrame(calibrating if calibrated else bare, _paint(plan, images), shifts[:, which]))
    return known


def _as_it_will_run(plan: Plan, calibrated: KnownFrame) -> tuple[Plan, np.ndarray]:
    """The plan and the frame to time: refined as configured, and calibrated, as a dark may come after the choice."""
    if not plan.method.refine:
        return calibrated.plan, calibrated.frame
    timed = replace(calibrated.plan, method=plan.method)
    if not timed.refines_on_a_square:
        return timed, calibrated.frame
    cells, reference = _texture(plan.window, plan.search, np.random.default_rng(0))
    return replace(timed, reference=reference), _paint(plan, cells.astype("u2"))


def _check_refinement(backend: Backend, meter: Meter, plan: Plan, frame: np.ndarray) -> None:
    """Compare the first windows of a calibrated `plan` with those of the numpy backend."""
    assert plan.calibration
    assert plan.cell_calibration
    windows, cells = (
        replace(each, dark=each.dark[:WINDOWS], gain=each.gain[:WINDOWS])
        for each in (plan.calibration, plan.cell_calibration)
    )
    few = replace(plan, origins=plan.origins[:WINDOWS], calibration=windows, cell_calibration=cells)
    expected = NumpyBackend().meter(few).measure(frame).shifts
    if not np.all(np.abs(meter.measure(frame).shifts[:, : expected.shape[1]] - expected) <= TOLERANCE):
        raise BackendError(f"{backend.description} failed its self-test: its refinement is not the oracle's.")


def page_aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Return memory like a camera's, which a device can be given access to."""
    return np.ndarray(shape, dtype, mmap.mmap(-1, math.prod(shape) * dtype.itemsize))


def _as_the_loop(meters: list[Meter], plan: Plan) -> Meter:
    """Call `meters` as the frame loop does, which for cuda is through its own launch and buffers."""
    return CombinedMeter(meters, plan.shape, len(plan.origins), None)


def _check(backend: Backend, meter: Meter, case: KnownFrame, how: str) -> None:
    failed = f"{backend.description} failed its self-test on {case.frame.dtype} pixels {how}"
    try:
        result = meter.measure(case.frame)
    except BackendError as error:
        raise error.at(failed) from error
    errors = np.abs(result.shifts - case.shifts)[:, result.valid]
    # A covariance of small windows may rightly find no bowl.
    if case.plan.method.differences and not result.valid.all():
        raise BackendError(f"{failed}: it flags good windows.")
    if not np.all(errors <= TOLERANCE):
        raise BackendError(f"{failed}: it is {errors.max():.3g} px from the oracle.")


def _check_in_place(backend: Backend, meter: Meter, cases: list[KnownFrame]) -> None:
    """One buffer holds each frame in turn, so a device that reads an old one fails."""
    buffer = page_aligned(cases[0].frame.shape, cases[0].frame.dtype)
    with backend.reading_in_place([buffer]):
        for case in cases:
            buffer[:] = case.frame
            _check(backend, meter, case._replace(frame=buffer), "in the camera's memory")


def _check_two_regions(backend: Backend, meter: Meter, case: KnownFrame) -> None:
    """The second has the windows in reverse, and a reference that is moved by a pixel along the diagonal."""
    plan = case.plan
    assert plan.reference is not None
    other = replace(plan, origins=plan.origins[::-1], reference=np.roll(plan.reference, (1, 1), (0, 1)))
    shifts = np.hstack([case.shifts, backend.meter(other).measure(case.frame).shifts])
    found = _as_the_loop([meter, backend.meter(other)], plan).measure(case.frame).shifts
    if not np.all(np.abs(found - shifts) <= TOLERANCE):
        raise BackendError(f"{backend.description} failed its self-test: it measures regions wrongly together.")


def verify(backend: Backend, plan: Plan, repeats: int = 9, regions: int = 1) -> float:
    """Seconds for a calibrated frame of `plan` in each region, or BackendError if `backend` is not as the oracle."""
    *plain, calibrated = known_frames(plan)
    meter, calibrating = backend.meter(plain[0].plan), backend.meter(calibrated.plan)
    in_the_loop = _as_the_loop([meter], plan)
    for case in plain:
        _check(backend, in_the_loop, case, "as they come")
    _check(backend, _as_the_loop([calibrating], plan), calibrated, "with a calibration")
    _check(backend, meter, plain[0], "outside the frame loop")
    _check_in_place(backend, in_the_loop, plain[:2])
    if regions > 1 and plan.method.differences:
        _check_two_regions(backend, meter, plain[0])
    timed, frame = _as_it_will_run(plan, calibrated)
    meter = _as_the_loop([calibrating if timed is calibrated.plan else backend.meter(timed)] * regions, plan)
    if plan.method.refine:
        _check_refinement(backend, meter, timed, frame)
    times = timeit.repeat(lambda: meter.measure(frame), number=1, repeat=repeats)
    return float(np.median(times))
