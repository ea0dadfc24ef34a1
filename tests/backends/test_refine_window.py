from dataclasses import replace

import numpy as np
import pytest

from tests.gauss_newton import gauss_newton_step_on_square
from tests.scenes import random_sky, rms
from wfs_server.algorithms.search import Method
from wfs_server.backends.cpu import CpuBackend, Pool, instruction_sets
from wfs_server.backends.numpy import NumpyBackend
from wfs_server.plan import Limits, Plan, WindowCalibration

BACKENDS = {"numpy": NumpyBackend(), "threads": CpuBackend(pool=Pool(2))} | {
    n: CpuBackend(n) for n in instruction_sets()
}
LEVEL = 2000


def case(side, window=14, search=3, count=200, noise=0.005, plane=False):
    """A plan, cells that fill its frame when stacked, and their shifts, which reach the end of the search."""
    random, cell = np.random.default_rng(side), window + 2 * search
    shifts = random.uniform(0.6 - search, search - 0.6, (2, count))
    cells = LEVEL * (random_sky().views(cell, shifts) + random.normal(0, noise, (count, cell, cell)))
    plan = Plan(
        method=Method(refine=True, subtract_plane=plane),
        window=window,
        search=search,
        shape=(count * cell, cell),
        origins=np.stack([np.zeros(count, int), np.arange(count) * cell], axis=1) + search,
        reference=LEVEL * random_sky().view(cell),
        limits=Limits(full_scale=4095),
        refine_window=side,
    )
    return plan, cells, shifts


def measure(plan, cells, backend=None, dtype="f4", **changes):
    frame = cells.reshape(plan.shape).astype(dtype)
    return (backend or CpuBackend()).meter(replace(plan, **changes)).measure(frame)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(
    ("window", "search", "side", "plane"),
    [(14, 3, 18, False), (14, 3, 20, True), (14, 3, 19, False), (24, 4, 15, True), (25, 8, 41, False)],
)
def test_the_kernel_takes_the_oracles_step(backend, window, search, side, plane):
    plan, cells, _ = case(side, window, search, count=30, plane=plane)
    start = measure(plan, cells, method=Method(subtract_plane=plane))
    expected = gauss_newton_step_on_square(cells, plan.reference, start.shifts, window, side, plane)
    assert start.valid.all()
    assert rms(measure(plan, cells, BACKENDS[backend]).shifts - expected) < 0.002


@pytest.mark.parametrize("side", [8, 11, 17, 18, 20])
def test_noise_free_shifts_are_right_to_the_end_of_the_search(side):
    plan, cells, shifts = case(side, noise=0)
    result = measure(plan, cells)
    assert result.valid.all()
    assert np.abs(result.shifts - shifts).max() < 0.02
    assert rms(result.shifts - shifts) < 0.004


@pytest.mark.parametrize("side", [11, 17, 18, 20])
def test_sigma_predicts_the_error(side):
    plan, cells, shifts = case(side, count=600)
    result = measure(plan, cells, dtype="u2")
    assert rms(((result.shifts - shifts) / result.sigma)[:, result.valid]) == pytest.approx(1, abs=0.1)


def test_a_square_of_the_windows_side_changes_nothing():
    plan, cells, _ = case(14)
    np.testing.assert_array_equal(measure(plan, cells).shifts, measure(plan, cells, refine_window=None).shifts)


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf, 1e30, 4095, 3500, 0])
def test_a_spoilt_pixel_beside_the_window_leaves_the_windows_result(value):
    plan, cells, shifts = case(20)
    near = np.abs(shifts[0]) < 0.8
    assert near.sum() > 30
    cells[:, 10, 2] = value
    result, window = measure(plan, cells), measure(plan, cells, refine_window=None)
    assert result.valid.all()
    # A window that is cut from its cell may be summed in another order, which moves a shift by some 1e-6 px.
    np.testing.assert_allclose(result.shifts[:, near], window.shifts[:, near], rtol=0, atol=3e-5)
    assert rms(result.shifts - shifts) <= rms(window.shifts - shifts)


def test_a_barely_saturated_pixel_beside_the_window_is_not_fitted():
    plan, cells, _ = case(20)
    outside = np.pad(np.zeros((14, 14), bool), 3, constant_values=True)
    limits = Limits(full_scale=1.04 * LEVEL, saturated_fraction=1)
    cells = np.minimum(cells, limits.full_scale)
    clipped = ((cells >= limits.full_scale) & outside)[:, 4:-4].any(axis=1)[:, [2, 17]].all(axis=1)
    result, window = (measure(plan, cells, limits=limits, refine_window=side) for side in (20, None))
    assert clipped.sum() > 10
    np.testing.assert_array_equal(result.shifts[:, clipped], window.shifts[:, clipped])


def test_the_square_stays_inside_a_known_field_stop():
    plan, cells, shifts = case(24, window=12, search=6)
    stop = np.pad(np.ones((18, 18)), 3)
    beyond = np.pad(np.zeros((7, 7), bool), 3, constant_values=True)
    shifts /= 20
    cells = LEVEL * (random_sky().views(24, shifts) + np.random.default_rng(0).normal(0, 0.005, cells.shape)) * stop
    plan = replace(plan, reference=plan.reference * np.where(stop, 1, 0.9), beyond_stop=beyond)
    result, window = measure(plan, cells), measure(plan, cells, refine_window=None)
    assert result.valid.all()
    assert rms(result.shifts - shifts) < 0.85 * rms(window.shifts - shifts)


def test_the_square_is_calibrated_and_repaired():
    plan, cells, _ = case(20)
    random = np.random.default_rng(1)
    dark, gain = random.uniform(0, 200, cells.shape).astype("f4"), random.uniform(0.8, 1.2, cells.shape).astype("f4")
    raw = cells / gain + dark
    raw[:, 10, 2] = 4095
    cells[:, 10, 2] = (cells[:, 9, 2] + cells[:, 11, 2] + cells[:, 10, 1] + cells[:, 10, 3]) / 4
    repairs = np.array([[number, 202, 182, 222, 201, 203] for number in range(len(cells))])
    inner = np.s_[:, 3:-3, 3:-3]
    result = measure(
        plan,
        raw,
        calibration=WindowCalibration(dark=dark[inner], gain=gain[inner], repairs=repairs[:0]),
        cell_calibration=WindowCalibration(dark=dark, gain=gain, repairs=repairs),
    )
    assert result.shifts == pytest.approx(measure(plan, cells).shifts, abs=1e-4)


@pytest.mark.parametrize("side", [8, 9, 25, 40])
def test_a_stop_that_leaves_no_margin_gives_no_wrong_shift_in_a_wide_search(side):
    plan, cells, shifts = case(side, window=10, search=15, count=60, noise=0)
    beyond = np.zeros((31, 31), bool)
    beyond[15, 16] = True
    result = measure(plan, cells, beyond_stop=beyond)
    assert result.valid.sum() > 20
    assert np.median(np.abs(result.shifts - shifts)[:, result.valid]) < 0.05


def test_a_cell_that_leaves_the_frame_is_refused():
    plan, cells, _ = case(18, count=2)
    with pytest.raises(ValueError, match="outside the frame"):
        measure(plan, cells, origins=plan.origins - 1)
    with pytest.raises(ValueError, match="holds every window"):
        measure(plan, cells, origins=plan.origins + 1)
