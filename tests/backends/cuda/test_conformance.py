"""The cuda backend against the oracle: emulated on the host, and with `-m gpu` on a card."""

import numpy as np
import pytest

from tests.backends.cases import (
    EDGE_SIZES,
    KINDS,
    assert_conforms,
    assert_smoothing_conforms,
    make_case,
    random_calibration,
    stacked,
)
from tests.scenes import SCENES, real_sky, rms
from tests.stand_ins import config_of
from wfs_server import Sensor
from wfs_server.algorithms.search import Method
from wfs_server.plan import Limits

pytestmark = pytest.mark.slow


@pytest.mark.heavy
@pytest.mark.parametrize(("window", "search"), EDGE_SIZES)
def test_edge_sizes_agree_with_the_oracle(backend, window, search):
    for mismatch in ["sdf", "adf2"] if window in (8, 9, 24, 64) else ["sdf"]:
        for kind, bits, dtype in [("scene", 8, "u1"), ("extremes", 16, "u2"), ("scene", 12, "f4")]:
            images, reference = make_case(kind, window, search, bits, count=2)
            method = Method(mismatch=mismatch, normalize=kind == "scene")
            assert_conforms(backend, *stacked(images.astype(dtype), reference, method))


@pytest.mark.parametrize("scene", SCENES)
@pytest.mark.parametrize("mismatch", ["sdf", "adf2"])
def test_a_sensor_on_a_real_scene_agrees_with_the_oracle_and_the_truth(backend, scene, mismatch):
    config, sky = config_of(sensor={"mismatch": mismatch, "backend": "cpu"}), real_sky(scene)
    sensor, shifts = Sensor(config), np.random.default_rng(0).uniform(-6.5, 6.5, (2, 85))
    sensor.set_reference(sky.frame(config, noise=0.005))
    frame = sky.frame(config, shifts, noise=0.005, seed=1)
    result = assert_conforms(backend, sensor.setup.regions[0].plan, frame)
    assert result.valid.all()
    assert rms(result.shifts - shifts) < 0.04


@pytest.mark.parametrize("mismatch", ["sdf", "adf2"])
@pytest.mark.parametrize("kind", KINDS)
def test_hard_inputs_give_the_minimum_of_a_full_search(backend, kind, mismatch):
    for seed, (normalize, plane, dtype) in enumerate(
        [(1, 0, "u2"), (0, 0, "u2"), (1, 1, "u2"), (0, 1, "f4"), (1, 0, "f4")]
    ):
        images, reference = make_case(kind, 9, 3, 16, seed, count=8)
        method = Method(mismatch=mismatch, normalize=bool(normalize), subtract_plane=bool(plane))
        assert_conforms(backend, *stacked(images.astype(dtype), reference, method))


@pytest.mark.parametrize("dtype", ["u1", "u2", "f4"])
def test_calibration_saturation_and_refinement_agree_with_the_oracle(backend, dtype):
    images, reference = make_case("scene", 17, 5, 8, count=9)
    images[2, 5:9], images[3, 0, 0] = 255, 255
    for calibration in (None, random_calibration(9, 17)):
        limits = Limits(full_scale=255, saturated_fraction=0.01)
        plan, frame = stacked(
            images.astype(dtype), reference, Method(refine=True), calibration=calibration, limits=limits
        )
        assert assert_conforms(backend, plan, frame).valid.any()


def test_images_that_are_not_finite_or_are_flat_get_flags(backend):
    images, reference = make_case("scene", 9, 3, count=4)
    images = images.astype("f4")
    images[0, 0, 0], images[1, 4, 4], images[2] = np.nan, np.inf, 7
    assert assert_conforms(backend, *stacked(images, reference)).flags[:3].all()


@pytest.mark.parametrize("dtype", ["u2", "f4"])
def test_smoothing_agrees_with_the_oracle(backend, dtype):
    assert_smoothing_conforms(backend, 13, 3, 1.2, dtype)
