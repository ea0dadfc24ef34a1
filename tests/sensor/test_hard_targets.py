"""Faint scenes, the limb, a penumbra in changing blur, and smoothing."""

import numpy as np
import pytest
from scipy import ndimage

from tests.figures import sweep
from tests.hcipy_frames import HALF_LIT, footage, scene_spectrum
from tests.lenslet_frames import Bench
from tests.scenes import Sky, random_sky, real_scene, rms
from tests.stand_ins import config_of
from tests.trust.watching import watch
from wfs_server import Flag, Sensor, estimate_seeing, measure_shifts
from wfs_server.errors import ConfigError
from wfs_server.simulator.scene import generate_granulation

NOISE = 0.007


def near_the_limb(seed):
    """Granulation that is squeezed to a quarter along x, on a slope of 0.9% for each arcsec."""
    scene = generate_granulation(100, seed)
    side = len(scene.image) // 4
    squeezed = scene.image[:side, : 4 * side].reshape(side, side, 4).mean(axis=2)
    return (1 + 0.45 * (squeezed - 1)) * (1 - 0.009 * scene.scale * (np.arange(side) - side / 2)), scene.scale


def faint_sensor(sky, **keys):
    config = config_of(sensor={"backend": "cpu", **keys}, flags={"min_lock": 0})
    sensor = Sensor(config)
    sensor.set_reference(sky.frame(config, noise=NOISE))
    return sensor, lambda shifts, seed: sensor.setup.meter.measure(sky.frame(config, shifts, noise=NOISE, seed=seed))


def beyond(random, search):
    shifts = random.uniform(-search - 3, search + 3, (2, 85))
    outside = random.choice([-1, 1], 85) * (search + random.uniform(1, 4, 85))
    shifts[random.integers(0, 2, 85), np.arange(85)] = outside
    return shifts


@pytest.mark.slow
@pytest.mark.parametrize("smoothing", [0, 1.2])
@pytest.mark.parametrize("seed", sweep(0, 1, 2))
@pytest.mark.parametrize("target", ["limb", "faint"])
def test_noise_withholds_no_good_tilt_and_lets_no_far_image_pass(target, seed, smoothing):
    sky = Sky(*near_the_limb(seed)) if target == "limb" else random_sky(seed, 0.01)
    _, measure = faint_sensor(sky, smoothing=smoothing)
    random = np.random.default_rng(seed)
    shifts = random.uniform(-2, 2, (2, 85))
    near = measure(shifts, 1)
    assert near.valid.mean() > 0.95
    assert np.abs(near.shifts - shifts)[:, near.valid].max() < 1
    assert np.mean([measure(beyond(random, 8), 2 + number).valid for number in range(6)]) < 0.005


@pytest.mark.parametrize("seed", range(3))
def test_a_difference_in_blur_is_no_tilt(seed):
    """A dark edge at one side of the window spreads inward as the seeing gets worse."""
    edge = 0.75 + 0.25 * np.tanh((np.arange(60) - 19) / 2.0)
    scene = random_sky(seed).view(60) * edge
    blurred = ndimage.gaussian_filter(scene, 1.0)[None, 18:42, 18:42]
    plain, refined = (measure_shifts(blurred, scene[10:50, 10:50], refine=on) for on in (False, True))
    assert refined.valid.all()
    assert np.hypot(*plain.shifts) > 0.05
    assert np.hypot(*refined.shifts) < np.hypot(*plain.shifts) / 3


@pytest.mark.slow
@pytest.mark.parametrize("r0", sweep(0.06, None, 0.1))
@pytest.mark.parametrize(("target", "smoothing"), [("limb", 0), ("limb", 1.2), ("granulation", 1.2)])
def test_sigma_stays_true(target, smoothing, r0):
    on_the_disc = target == "granulation"
    spectrum = scene_spectrum(*real_scene(target), (3, -6), 0.03) if on_the_disc else scene_spectrum(*near_the_limb(5))
    frames, truth = footage(spectrum, r0, 12, 41, electrons=40_000 if on_the_disc else 20_000)
    sensor = Sensor(config_of(sensor={"refine": True, "smoothing": smoothing}))
    sensor.set_reference(frames[0])
    found = [sensor.setup.meter.measure(frame, new_frame=False) for frame in frames[1:]]
    flagged = np.array([[m.flags, m.flags] for m in found]) != 0
    errors = np.ma.array([m.tilts for m in found] - truth[1:], mask=flagged)[..., ~HALF_LIT]
    sigma = np.ma.array([m.sigma for m in found], mask=flagged)[..., ~HALF_LIT]
    assert 1 / 1.4 < np.sqrt(errors.var(0, ddof=1).mean() / (sigma**2).mean()) < 1.4


@pytest.mark.parametrize("smoothing", [-0.1, 4.1, float("nan")])
def test_a_smoothing_that_is_negative_or_too_wide_is_refused(smoothing):
    with pytest.raises(ConfigError, match=r"sensor\.smoothing"):
        config_of(sensor={"smoothing": smoothing})


def test_smoothing_changes_while_running_and_keeps_the_zero_point():
    sensor, measure = faint_sensor(random_sky(0, 0.02), refine=True)
    shifts = np.random.default_rng(0).uniform(-3, 3, (2, 85))
    before = measure(shifts, 1)
    sensor.change(lambda setup: setup.with_settings({"smoothing": 1.2}))
    after = measure(shifts, 1)
    assert sensor.setup.counts == (1, 1)
    assert after.mean_correlation > before.mean_correlation + 0.02
    assert np.abs(np.mean(after.shifts - before.shifts, axis=1)).max() < 0.015
    assert rms(after.shifts - shifts) < 0.07


@pytest.mark.parametrize(("window", "search"), [(20, 3), (16, 4), (14, 7)])
def test_smoothing_keeps_clear_of_a_field_stop(window, search):
    bench = Bench(stop=26)
    frames, truth = bench.cube(16, 0.5)
    tables = bench.tables(window, search)
    tables["sensor"] |= {"smoothing": 2.0}
    watched = watch(config_of(**tables), frames)
    assert np.mean(watched.flags[8:] == 0) > 0.85
    assert not watched.wrong(truth)[8:].any()


@pytest.mark.slow
def test_smoothing_does_not_hide_dust_or_pass_it_for_the_sun():
    bench = Bench(seed=3)
    bench.field = bench.field * (1 - 0.15 * np.exp(-((bench.axis - 3) ** 2 + bench.axis[:, None] ** 2) / 4))
    frames, truth = bench.cube(40, 0.7)
    frames[20:32] = bench.flats(12)
    tables = bench.tables(20, 5)
    tables["sensor"] |= {"smoothing": 1.2}
    watched = watch(config_of(**tables), frames, step=0.25)
    assert "standing_pattern" in watched.kinds[19]
    assert watched.flags[20:32].all()
    assert np.mean(watched.flags[32:] & Flag.STANDING != 0) < 0.2
    assert watched.wrong(truth)[10:].mean() < 0.01


def test_the_seeing_says_that_it_does_not_allow_for_smoothing():
    tilts = np.random.default_rng(0).normal(0, 0.3, (200, 2, 85))
    for smoothing in (0, 1.2):
        notes = estimate_seeing(config_of(sensor={"smoothing": smoothing}), tilts, np.arange(200) / 100).notes
        assert any("sensor.smoothing" in note for note in notes) == bool(smoothing)
