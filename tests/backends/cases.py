"""Inputs and checks that every backend's conformance tests share."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from tests.backends.flag_rules import assert_flags_as_stated
from tests.scenes import random_sky
from wfs_server.algorithms.search import Method, oracle_shifts
from wfs_server.backends.numpy import NumpyBackend
from wfs_server.plan import Limits, Plan, WindowCalibration

EDGE_SIZES = [(8, 1), (9, 3), (15, 2), (16, 8), (17, 5), (20, 3), (24, 8), (31, 4), (33, 2), (8, 16), (63, 1), (64, 16)]
KINDS = ["scene", "noise", "periodic", "ties", "extremes", "hot", "faint"]


def stacked(images, reference, method=None, **options):
    """A plan and a frame in which the windows lie one below another, at an odd column."""
    count, window, _ = images.shape
    frame = np.pad(images.reshape(-1, window), ((0, 0), (3, 0)))
    plan = Plan(
        method=method or Method(),
        window=window,
        search=(len(reference) - window) // 2,
        shape=frame.shape,
        origins=np.stack([np.full(count, 3), np.arange(count) * window], axis=1),
        reference=np.asarray(reference, float),
        **{"limits": Limits(min_correlation=0)} | options,
    )
    return plan, frame


def make_case(kind, window, search, bits=12, seed=0, count=5):
    """Integer windows and their reference, with jumps across the whole range and beyond it."""
    random, side, top = np.random.default_rng(seed), window + 2 * search, 2**bits - 1
    shifts = random.uniform(-search - 1, search + 1, (2, count))
    corners = random.integers(0, 2 * search + 1, (count, 2))
    if kind in ("scene", "noise", "hot", "faint"):
        sky = random_sky(seed % 3, 0.002 if kind == "faint" else 0.1)
        reference, images = sky.view(side) / 2, sky.views(window, shifts) / 2
        images += random.normal(0, 0.0002 if kind == "faint" else 0.005, images.shape)
        if kind == "noise":
            images = random.uniform(0, 1, images.shape)
        if kind == "hot":
            images[:, 0, 0] = images[:, window // 2, 1] = 1
    else:
        period = {"periodic": random.integers(2, 9, 2), "ties": (side, side), "extremes": (side, side)}[kind]
        tile = random.uniform(0, 1, period) if kind == "periodic" else random.integers(0, 2, period) * 1.0
        reference = np.tile(tile, (side, side))[:side, :side]
        images = np.array([reference[y : y + window, x : x + window] for x, y in corners])
        if kind == "ties":
            # Midway between two shifts, so that both match equally well.
            images = (images + np.array([reference[y : y + window, :window] for _, y in corners])) / 2
        if kind == "extremes":
            images[0] = 1 - images[0]
        top -= top % 2 * (kind == "ties")
    return np.round(np.clip(images, 0, 1) * top).astype("u1" if bits == 8 else "u2"), np.round(reference * top)


def random_calibration(count, window, seed=0):
    random = np.random.default_rng(seed)
    cells = np.sort(random.integers(0, count, 6))
    repairs = np.column_stack([cells, np.arange(6) * 7, random.integers(45, window**2, (6, 4))])
    dark, gain = random.uniform(0, 9, (count, window, window)), random.normal(1, 0.01, (count, window, window))
    return WindowCalibration(dark=dark.astype("f4"), gain=gain.astype("f4"), repairs=repairs.astype("i4"))


def assert_conforms(backend, plan, frame):
    """The same whole-pixel minimum as the full NumPy search, the stated flags, and shifts within 0.001 px."""
    oracle, meter = NumpyBackend().meter(plan), backend.meter(plan)
    expected, found = oracle.search(frame), meter.search(frame)
    searched = (expected["variance"] > 0) & (expected["saturated"] < plan.limits.saturated_fraction * plan.window**2)
    np.testing.assert_array_equal(found["index"][searched], expected["index"][searched])
    np.testing.assert_array_equal(found["saturated"], expected["saturated"])
    np.testing.assert_allclose(found["mean"], expected["mean"], rtol=1e-5)
    wanted, result = oracle.measure(frame), meter.measure(frame)
    assert_flags_as_stated(plan, frame, expected, result.flags)
    np.testing.assert_array_equal(result.flags, wanted.flags)
    np.testing.assert_allclose(result.shifts, wanted.shifts, atol=0.001, rtol=0, equal_nan=False)
    if plan.calibration is None and not plan.method.refine:
        windows = np.array([frame[y : y + plan.window, x : x + plan.window] for x, y in plan.origins[result.valid]])
        if len(windows):
            plain = oracle_shifts(windows, plan.reference, plan.method)
            plain -= 0 if plan.offsets is None else plan.offsets[:, result.valid]
            np.testing.assert_allclose(result.shifts[:, result.valid], plain, atol=0.001, rtol=0, equal_nan=False)
    return result


def assert_smoothing_conforms(backend, window, search, smoothing, dtype, mismatch="sdf"):
    """With a calibration, bad pixels and a saturated margin; and against SciPy's Gaussian on whole cells."""
    random, side, sky = np.random.default_rng(0), window + 2 * search, random_sky(0, 0.1)
    shifts = random.uniform(-0.4, 0.4, (2, 6)) * search
    cells = np.round(120 * (sky.views(side, shifts) + random.normal(0, 0.005, (6, side, side)))).astype(dtype)
    cells[5, search - 1, search] = 255
    reference, method = 120 * sky.view(side), Method(mismatch=mismatch, smoothing=smoothing)
    plan, frame = stacked(cells, reference, method, limits=Limits(full_scale=255))
    plan = replace(plan, window=window, search=search, origins=plan.origins + search)
    bad = np.zeros(cells.shape, bool)
    bad[0, search - 1, search + 2] = bad[1, side // 2, side // 2] = True
    dark, gain = (random.normal(mean, 0.003, cells.shape).astype("f4") for mean in (0, 1))
    whole = WindowCalibration.of(dark, gain, bad)
    calibrated = replace(plan, calibration=whole.middle(window), cell_calibration=whole)
    for each in (plan, calibrated, replace(calibrated, method=replace(method, refine=True))):
        oracle, meter = NumpyBackend().meter(each), backend.meter(each)
        assert meter.search(frame)["saturated"].tolist() == [0, 0, 0, 0, 0, 1]
        wanted, result = oracle.measure(frame), meter.measure(frame)
        assert result.valid[:5].all()
        np.testing.assert_allclose(result.shifts[:, :5], wanted.shifts[:, :5], atol=0.001, rtol=0)
        np.testing.assert_allclose(result.sigma[:, :5], wanted.sigma[:, :5], rtol=0.02)
    blurred = ndimage.gaussian_filter(
        cells.astype(float), (0, smoothing, smoothing), radius=(0, plan.smoothing_radius, plan.smoothing_radius)
    )
    plain = oracle_shifts(blurred[:5, search:-search, search:-search], plan.smoothed_reference, method)
    np.testing.assert_allclose(backend.meter(plan).measure(frame).shifts[:, :5], plain, atol=0.001, rtol=0)
