"""The card's sums for the refinement and the flags, against the numpy backend, which reads the pixels."""

from dataclasses import replace

import numpy as np
import pytest

from tests.backends.test_refine_window import LEVEL, case
from tests.figures import sweep
from tests.scenes import random_sky
from wfs_server import Flag
from wfs_server.algorithms.search import Method
from wfs_server.backends import cuda_tables
from wfs_server.backends.numpy import NumpyBackend
from wfs_server.plan import WindowCalibration

pytestmark = pytest.mark.slow


def assert_agrees(backend, plan, cells, dtype="u2"):
    frame = cells.reshape(plan.shape).astype(dtype)
    meter, wanted = backend.meter(plan), NumpyBackend().meter(plan).measure(frame)
    found = meter.measure(frame)
    np.testing.assert_array_equal(found.flags, wanted.flags)
    np.testing.assert_allclose(found.shifts, wanted.shifts, atol=0.001, rtol=0)
    np.testing.assert_allclose(found.sigma, wanted.sigma, rtol=0.02)
    if cuda_tables.sums_on_card(plan):
        blind = meter.finisher(np.zeros_like(frame), meter.alone.minima, sums=meter.alone.sums)
        np.testing.assert_array_equal(blind.shifts, found.shifts)
    return found


@pytest.mark.parametrize("side", [14, 18, 20, 11])
@pytest.mark.parametrize(
    "keys", [{}, {"subtract_plane": True, "subpixel": "2ls"}, {"normalize": False, "subpixel": "1qi"}]
)
def test_the_refinement_agrees_and_reads_no_pixel_on_the_cpu(backend, side, keys):
    plan, cells, _ = case(side, count=150)
    assert assert_agrees(backend, replace(plan, method=Method(refine=True, **keys)), cells).valid.mean() > 0.9


@pytest.mark.parametrize("mismatch", sweep("adf2", "adf"))
def test_absolute_differences_are_refined_alike(backend, mismatch):
    plan, cells, _ = case(18, count=100)
    assert assert_agrees(backend, replace(plan, method=Method(mismatch=mismatch, refine=True)), cells).valid.all()


def test_a_position_between_two_nodes_has_the_sums_of_both(backend):
    plan, cells, _ = case(18, count=400)
    assert_agrees(backend, plan, cells)
    meter = backend.meter(plan)
    meter.measure(cells.reshape(plan.shape).astype("u2"))
    assert 2 in meter.alone.sums.reshape(4, 400, -1)[0, :, 2]


def test_bad_saturated_and_lost_pixels_around_the_window(backend):
    plan, cells, _ = case(20, count=60)
    random = np.random.default_rng(1)
    dark, gain = random.uniform(0, 200, cells.shape).astype("f4"), random.uniform(0.8, 1.2, cells.shape).astype("f4")
    bad, raw = random.uniform(size=cells.shape) < 0.01, cells / gain + dark
    raw[bad] = 4095
    raw[:10, 10, 2], raw[10:20, 2, 10], raw[20:25, 0, 0] = 4095, np.nan, 4095
    gain[:10, 10, 2] *= LEVEL / 4095
    whole = WindowCalibration.of(dark, gain, bad)
    plan = replace(plan, calibration=whole.middle(14), cell_calibration=whole)
    assert assert_agrees(backend, plan, raw, "f4").valid.mean() > 0.9


@pytest.mark.parametrize("plane", [False, True])
def test_chance_likenesses_get_the_same_flags(backend, plane):
    plan, cells, _ = case(10, window=10, count=300, plane=plane)
    far = np.random.default_rng(0).uniform(-30, 30, (2, 300))
    cells = cells + LEVEL * (random_sky().views(16, far) - 1) * np.linspace(0, 2, 300)[:, None, None]
    found = assert_agrees(backend, plan, cells)
    meter = backend.meter(plan)
    meter.measure(cells.reshape(plan.shape).astype("u2"))
    meter.alone.sums.reshape(4, 300, -1)[0, :, 1] = 0
    unjudged = meter.finisher(np.zeros(plan.shape, "u2"), meter.alone.minima, sums=meter.alone.sums)
    assert np.sum(unjudged.valid & (found.flags == Flag.POOR_MATCH)) > 5
    assert found.valid.sum() > 30


def test_a_standing_pattern_is_undone_and_flagged_alike(backend):
    plan, cells, _ = case(18, count=100)
    pattern = np.linspace(0, 1.5, 100)[:, None, None] * (random_sky(1).view(20) - 1)
    found = assert_agrees(backend, replace(plan, standing=pattern[:, 3:-3, 3:-3].astype("f4")), cells * (1 + pattern))
    assert found.valid.any()
    assert Flag.STANDING in found.flags


@pytest.mark.heavy
def test_cells_that_overfill_a_block_are_refined_on_the_cpu(backend):
    plan, cells, _ = case(70, window=64, search=5, count=3)
    assert not cuda_tables.sums_on_card(plan)
    assert assert_agrees(backend, plan, cells).valid.all()
