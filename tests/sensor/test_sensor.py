import numpy as np
import pytest

from tests.scenes import random_sky, rms
from tests.stand_ins import config_of
from wfs_server import Config, Flag, Sensor
from wfs_server.errors import UnusableFrameError

SKY, CONFIG = random_sky(), Config()
SHIFTS = np.random.default_rng(0).uniform(-6.5, 6.5, (2, 85))
FLAT, MOVED = SKY.frame(CONFIG), SKY.frame(CONFIG, SHIFTS)


@pytest.fixture
def sensor():
    sensor = Sensor(CONFIG)
    sensor.set_reference(FLAT)
    return sensor


@pytest.mark.parametrize(
    "tables",
    [
        {},
        {"geometry": {"rotation": 2.0}, "sensor": {"window": 21, "search": 5}},
        {"geometry": {"layout": "square", "count": 25, "pitch": 44.3, "rotation": -4.0}},
        {"geometry": {"layout": "list", "centres": [[300.2, 60.7], [50.5, 70], [200.9, 300.4]]}, "camera": {"bits": 8}},
        {"geometry": {"count": 1}, "sensor": {"window": 64, "search": 16}, "camera": {"bits": 16}},
    ],
)
@pytest.mark.parametrize(("refine", "limit"), [(False, 0.025), (True, 0.006)])
def test_flat_wavefront_reads_zero_between_pixel_centres_and_shifts_read_true(tables, refine, limit):
    config = config_of(**tables | {"sensor": tables.get("sensor", {}) | {"refine": refine}})
    sensor, sky = Sensor(config), random_sky(0, 0.1)
    sensor.set_reference(sky.frame(config))
    for shifts in (0 * SHIFTS[:, : sensor.geometry.count], SHIFTS[:, : sensor.geometry.count] / 2):
        result = sensor.process(sky.frame(config, shifts))
        assert result.valid.all()
        assert rms(result.shifts - shifts) < limit
        assert result.tilts == pytest.approx(result.shifts * 0.41)


def test_the_zero_point_is_the_mean_shift_of_a_turbulent_reference_frame():
    sensor, shifts = Sensor(CONFIG), SHIFTS + np.array([[0.7], [-0.4]])
    frame = SKY.frame(CONFIG, shifts, noise=0.005)
    sensor.set_reference(frame)
    result = sensor.process(frame)
    assert result.valid.all()
    assert result.tip_tilt == pytest.approx((0, 0), abs=1e-5)
    assert rms(result.shifts - (shifts - shifts.mean(axis=1, keepdims=True))) < 0.03


def test_a_stack_sets_its_mean_as_the_zero_point():
    sensor = Sensor(CONFIG)
    sensor.set_reference([SKY.frame(CONFIG, np.full((2, 85), shift)) for shift in (0.4, 2.0)])
    assert sensor.process(FLAT).shifts == pytest.approx(-1.2, abs=0.05)


def test_the_first_usable_frame_gives_the_reference():
    sensor = Sensor(CONFIG)
    noise = np.random.default_rng(0).normal(2000, 10, FLAT.shape).astype("u2")
    assert (sensor.process(0 * FLAT).flags == Flag.NO_REFERENCE | Flag.DARK).all()
    for frame in (noise, np.full_like(FLAT, 2000), FLAT):
        assert sensor.reference is None
        assert (sensor.process(frame).flags == Flag.NO_REFERENCE).all()
    assert rms(sensor.process(MOVED).shifts - SHIFTS) < 0.025


def test_an_unusable_frame_is_refused_and_the_old_reference_stays(sensor):
    before = sensor.reference
    with pytest.raises(UnusableFrameError, match="dark"):
        sensor.set_reference(0 * FLAT)
    np.testing.assert_array_equal(sensor.reference, before)


def test_a_measurement_is_the_callers_to_keep(sensor):
    first = sensor.process(MOVED)
    kept = first.shifts.copy()
    sensor.process(0 * FLAT)
    np.testing.assert_array_equal(first.shifts, kept)
    assert first.valid.all()


@pytest.mark.parametrize(
    "convert", [np.asfortranarray, lambda f: f.astype(">u2"), lambda f: f.astype(float), np.ndarray.tolist]
)
def test_any_real_frame_measures_the_same(sensor, convert):
    assert sensor.process(convert(MOVED)).shifts == pytest.approx(sensor.process(MOVED).shifts, abs=1e-5)


def test_a_nan_pixel_flags_its_subaperture_alone(sensor):
    frame = MOVED.astype(float)
    frame[231, 239] = np.nan
    assert np.flatnonzero(sensor.process(frame).flags).tolist() == [42]


def test_a_frame_of_the_wrong_shape_is_named(sensor):
    with pytest.raises(ValueError, match=r"\(480, 464\).*camera.shape = \[464, 480\]"):
        sensor.process(FLAT.T)
