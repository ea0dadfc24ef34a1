"""Patterns that tie many shifts. The cpu backend flags them without settling the ties, and must lose nothing by it."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.backends.cases import KINDS, make_case, stacked
from tests.backends.flag_rules import assert_flags_as_stated
from tests.scenes import random_sky
from wfs_server.algorithms.search import Method
from wfs_server.backends.cpu import CpuBackend, instruction_sets
from wfs_server.backends.numpy import NumpyBackend
from wfs_server.plan import Limits

WINDOW, SEARCH = 24, 8
Y, X = np.indices((WINDOW + 2 * SEARCH,) * 2)
PATTERNS = {
    "checkerboard": 1000 + 2000 * ((X + Y) % 2),
    "stripes": 1000 + 2000 * (X % 2),
    "diagonal stripes": 1000 + 500 * ((X + Y) % 5),
    "dots": 1000 + 2000 * ((X % 4 == 0) & (Y % 4 == 0)),
    "ramp": 1000 + 2 * X + Y,
}


def windows_of(image):
    return np.array([image[y : y + WINDOW, x : x + WINDOW] for x, y in [(8, 8), (9, 8), (3, 6), (14, 11), (0, 5)]])


def compare(images, reference, method):
    """The numpy backend's result, and the flags of each instruction set, whose valid shifts must be the same."""
    plan, frame = stacked(np.round(images).astype("u2"), reference, method, limits=Limits())
    oracle, flags = NumpyBackend().meter(plan), []
    wanted, minima = oracle.measure(frame), oracle.search(frame)
    assert_flags_as_stated(plan, frame, minima, wanted.flags)
    searched = minima["variance"] > 0
    for simd in instruction_sets():
        meter = CpuBackend(simd).meter(plan)
        result = meter.measure(frame)
        np.testing.assert_array_equal(result.valid, wanted.valid)
        np.testing.assert_allclose(result.shifts, wanted.shifts, atol=0.001, rtol=0, equal_nan=False)
        np.testing.assert_array_equal(meter.search(frame)["index"][searched], minima["index"][searched])
        flags.append(result.flags)
    return wanted, flags


@pytest.mark.parametrize("mismatch", ["sdf", "adf2"])
@pytest.mark.parametrize("role", ["frame", "reference", "both"])
@pytest.mark.parametrize("name", PATTERNS)
def test_a_pattern_gets_the_flags_of_the_numpy_backend(name, role, mismatch):
    scene, pattern = random_sky().view(len(X)) * 2000, PATTERNS[name]
    live, reference = {"frame": (pattern, scene), "reference": (scene, pattern), "both": (pattern, pattern)}[role]
    wanted, flags = compare(windows_of(live), reference, Method(mismatch=mismatch))
    assert not wanted.valid.any()
    for found in flags:
        np.testing.assert_array_equal(found, wanted.flags)


@pytest.mark.parametrize("mismatch", ["sdf", "adf2"])
def test_a_good_match_midway_between_pixels_stays_valid_among_noise(mismatch):
    sky, random = random_sky(), np.random.default_rng(0)
    images = random.uniform(1000, 3000, (64, WINDOW, WINDOW))
    # One in each batch, so that the noise beside it forces a full search.
    images[::4] = sky.views(WINDOW, random.integers(-6, 6, (2, 16)) + 0.5) * 2000
    wanted, _ = compare(images, sky.view(len(X)) * 2000, Method(mismatch=mismatch))
    np.testing.assert_array_equal(wanted.correlation > 0.9, np.arange(64) % 4 == 0)


@settings(max_examples=100)
@given(
    kind=st.sampled_from(KINDS),
    window=st.integers(8, 28),
    search=st.integers(1, 8),
    seed=st.integers(0, 1 << 20),
    method=st.builds(
        Method, mismatch=st.sampled_from(["sdf", "adf", "adf2"]), normalize=st.booleans(), subtract_plane=st.booleans()
    ),
)
def test_the_valid_results_are_those_of_a_full_search(kind, window, search, seed, method):
    compare(*make_case(kind, window, search, seed=seed), method)
