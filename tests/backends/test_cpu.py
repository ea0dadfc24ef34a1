from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.backends.cases import (
    EDGE_SIZES,
    KINDS,
    assert_conforms,
    assert_smoothing_conforms,
    make_case,
    random_calibration,
    stacked,
)
from tests.scenes import SCENES, real_sky
from wfs_server.algorithms.search import Method
from wfs_server.backends.cpu import CpuBackend, Pool, instruction_sets
from wfs_server.plan import Limits

pytestmark = pytest.mark.slow


@pytest.fixture(params=["avx512", "avx512bw", "avx2", "portable"], scope="module")
def backend(request):
    if request.param not in instruction_sets():
        pytest.skip(f"this processor has no {request.param}")
    return CpuBackend(request.param)


@pytest.mark.parametrize("mismatch", ["sdf", "adf2"])
@pytest.mark.parametrize(("window", "search"), EDGE_SIZES)
def test_edge_sizes_agree_with_the_oracle(backend, mismatch, window, search):
    for kind, bits in [("scene", 8), ("extremes", 16)]:
        images, reference = make_case(kind, window, search, bits, count=2 if window * search > 500 else 5)
        assert_conforms(backend, *stacked(images, reference, Method(mismatch=mismatch, normalize=kind == "scene")))


@pytest.mark.parametrize("scene", SCENES)
@pytest.mark.parametrize("mismatch", ["sdf", "adf2"])
@pytest.mark.parametrize("normalize", [True, False])
def test_real_scenes_at_16_bits_agree_with_the_oracle(backend, scene, mismatch, normalize):
    sky, random = real_sky(scene), np.random.default_rng(0)
    images = sky.views(24, random.uniform(-7, 7, (2, 85))) + random.normal(0, 0.005, (85, 24, 24))
    method = Method(mismatch=mismatch, normalize=normalize)
    result = assert_conforms(backend, *stacked((images * 50_000).astype("u2"), sky.view(40) * 50_000, method))
    assert result.valid.all()


@settings(max_examples=250)
@given(
    kind=st.sampled_from(KINDS),
    window=st.integers(8, 36),
    search=st.integers(1, 9),
    bits=st.sampled_from([8, 10, 12, 16]),
    seed=st.integers(0, 1 << 20),
    method=st.builds(
        Method,
        mismatch=st.sampled_from(["sdf", "adf", "adf2"]),
        normalize=st.booleans(),
        subtract_plane=st.booleans(),
        subpixel=st.sampled_from(["2qi", "2ls", "1qi", "1ls"]),
    ),
)
def test_the_pruned_search_finds_the_minimum_of_a_full_search(backend, kind, window, search, bits, seed, method):
    assert_conforms(backend, *stacked(*make_case(kind, window, search, bits, seed), method))


@pytest.mark.parametrize("dtype", ["u1", "u2", "f4"])
@pytest.mark.parametrize("refine", [False, True])
def test_calibration_and_saturation_agree_with_the_oracle(backend, dtype, refine):
    images, reference = make_case("scene", 21, 5, 8, count=9)
    images[2, 5:9], images[3, 0, 0] = 255, 255
    limits = Limits(full_scale=255, saturated_fraction=0.01)
    plan, frame = stacked(
        images, reference, Method(refine=refine), calibration=random_calibration(9, 21), limits=limits
    )
    assert assert_conforms(backend, plan, frame.astype(dtype)).valid.any()


def test_worker_threads_give_the_same_bits():
    plan, frame = stacked(*make_case("scene", 20, 3, count=301))
    expected, meter = CpuBackend().meter(plan).measure(frame), CpuBackend(pool=Pool(3)).meter(plan)
    assert expected.valid.sum() > 100
    for _ in range(200):
        np.testing.assert_array_equal(meter.measure(frame).shifts, expected.shifts)


def test_two_threads_may_share_a_meter():
    plan, frame = stacked(*make_case("scene", 24, 8, count=40))
    meter, frames = CpuBackend().meter(plan), [frame, np.roll(frame, 24, axis=0)]
    expected = [meter.measure(f).shifts for f in frames]
    assert not np.array_equal(*expected)
    with ThreadPoolExecutor(2) as pool:
        found = list(pool.map(lambda frame: [meter.measure(frame).shifts for _ in range(200)], frames))
    np.testing.assert_array_equal(found, [[shifts] * 200 for shifts in expected])


def test_a_frame_too_small_for_its_windows_is_refused():
    plan, frame = stacked(*make_case("scene", 16, 2))
    with pytest.raises(ValueError, match="holds every window"):
        CpuBackend().meter(plan).measure(frame[:-1])


def test_a_kernel_leaves_long_double_arithmetic_working(backend):
    # GCC may move small vectors through MMX registers, which fills the x87 stack. NumPy's FFT then gives NaN.
    for kind in KINDS:
        plan, frame = stacked(*make_case(kind, 24, 8), limits=Limits())
        backend.meter(plan).measure(frame)
        assert np.longdouble(3) * np.longdouble(5) == 15


@pytest.mark.parametrize("dtype", ["u1", "u2", "f4"])
@pytest.mark.parametrize(
    "size", [(24, 8, 1.2), (9, 2, 0.4), (13, 2, 1.2), (21, 4, 1.6), (31, 8, 3.2), (64, 6, 3)], ids=str
)
def test_smoothing_agrees_with_the_oracle(backend, size, dtype):
    assert_smoothing_conforms(backend, *size, dtype, "adf2" if dtype == "u1" else "sdf")
