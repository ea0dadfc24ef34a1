"""Renewal, weather and seeing, on frames from the simulator."""

import numpy as np
import pytest
from scipy import ndimage

from tests.figures import assert_figure, sweep
from tests.scenes import SCENES, by_scene, random_sky, rms, simulator_keys
from tests.stand_ins import config_of
from wfs_server import Config, Sensor
from wfs_server.errors import UnusableFrameError
from wfs_server.seeing.running import WholeRunR0
from wfs_server.simulator.simulator import Simulator

pytestmark = pytest.mark.slow


def locked(**keys):
    config = config_of(simulator=keys)
    simulator, sensor = Simulator(config), Sensor(config)
    first = simulator.expose(0)
    sensor.set_reference(first.pixels)
    return simulator, sensor, first.true_tilts.mean(axis=1, keepdims=True)


def test_a_hundred_renewals_under_turbulence_keep_the_zero_point(tmp_path):
    simulator, sensor, _ = locked(**simulator_keys("granulation", tmp_path))
    probe = simulator.expose(99).pixels
    means = [sensor.process(probe).shifts.mean(axis=1)]
    for number in range(1, 101):
        sensor.refresh_reference(simulator.expose(0.37 * number).pixels)
        means.append(sensor.process(probe).shifts.mean(axis=1))
    print(f"steps {rms(np.diff(means, axis=0)):.5f} px rms, drift {np.abs(np.array(means) - means[0]).max():.4f} px")
    assert_figure(rms(np.diff(means, axis=0)), by_scene("granulation", 0.00042, 0.00045))
    assert_figure(np.abs(np.array(means) - means[0]).max(), by_scene("granulation", 0.0029, 0.0027))
    assert sensor.setup.counts == (101, 1)


def test_renewal_follows_the_scene_into_an_unrelated_one_and_without_it_all_is_flagged():
    simulator, sensor, _ = locked(evolution_s=100.0)
    stale = Sensor(sensor.config)
    stale.set_reference(simulator.expose(0).pixels)
    for time in range(10, 101, 10):
        sensor.refresh_reference(simulator.expose(time).pixels)
    exposures = [simulator.expose(100 + 0.05 * number) for number in range(1, 21)]
    results = [sensor.process(exposure.pixels) for exposure in exposures]
    errors = np.array([m.shifts - e.true_tilts / 0.41 for m, e in zip(results, exposures, strict=True)])
    print(f"{rms(errors - errors.mean(axis=2, keepdims=True)):.4f} px")
    assert all(m.valid.all() for m in results)
    assert_figure(rms(errors - errors.mean(axis=2, keepdims=True)), 0.031)
    assert not any(stale.process(exposure.pixels).valid.any() for exposure in exposures)


def test_a_renewal_off_centre_keeps_the_whole_search_range():
    config, sky, ones = Config(), random_sky(), np.ones((2, 85))
    sensor = Sensor(config)
    sensor.set_reference(sky.frame(config))
    sensor.refresh_reference(sky.frame(config, 4 * ones, light=0.8))
    assert sensor.process(sky.frame(config, -6.5 * ones)).shifts == pytest.approx(-6.5, abs=0.06)


@pytest.mark.parametrize(
    ("change", "reason"),
    [({"transmission": 0.4}, "cloud"), ({"turbulence": 3.0}, "blur|no lock"), ({"pointing": (6, 0)}, "no lock")],
)
def test_a_candidate_under_cloud_in_blur_or_without_lock_is_refused(change, reason):
    simulator, sensor, _ = locked()
    vars(simulator).update(change)
    with pytest.raises(UnusableFrameError, match=reason):
        sensor.refresh_reference(simulator.expose(1).pixels)
    assert sensor.setup.counts == (1, 1)


def test_even_blur_is_refused_unless_forced():
    config, sky = Config(), random_sky()
    sensor, frame = Sensor(config), sky.frame(config).astype(float)
    sensor.set_reference(frame)
    for x, y in sensor.geometry.origins - 8:
        frame[y : y + 40, x : x + 40] = ndimage.gaussian_filter(frame[y : y + 40, x : x + 40], 1.0)
    with pytest.raises(UnusableFrameError, match="blur"):
        sensor.refresh_reference(frame)
    sensor.refresh_reference(frame, force=True)
    assert sensor.setup.counts == (2, 1)


@pytest.mark.parametrize("scene", sweep(*SCENES))
def test_clouds_the_limb_and_jumps_give_no_valid_tilt_that_is_wrong(scene, tmp_path):
    keys = simulator_keys(scene, tmp_path)
    simulator, sensor, zero = locked(**keys, electrons=10_000.0)
    limb, random = Simulator(config_of(simulator=keys | {"feature": "limb"})), np.random.default_rng(0)
    valid = wrong = flagged = 0
    for number in range(500):
        kind = ["good", "cloud", "jump", "jump", "limb"][number % 5]
        camera = limb if kind == "limb" else simulator
        camera.transmission = 10 ** random.uniform(-1.2, 0) if kind == "cloud" else 1
        camera.pointing = tuple(random.uniform(-1, 1, 2) * {"jump": 5.5, "limb": 8}.get(kind, 0))
        exposure = camera.expose(0.31 * number)
        m = sensor.process(exposure.pixels)
        valid += m.valid_count
        wrong += np.sum(m.valid & ~(np.hypot(*(m.tilts - exposure.true_tilts + zero)) <= 0.41))
        flagged += (85 - m.valid_count) * (kind == "good")
    print(f"{scene}: {wrong} wrong of {valid} valid; {flagged} of 8500 good ones flagged")
    assert_figure(valid, 39_233 / 2)
    assert (wrong, flagged) == (0, 0)


def test_the_limb_gives_no_reference():
    config = config_of(simulator={"feature": "limb"})
    with pytest.raises(UnusableFrameError, match="no structure"):
        Sensor(config).set_reference(Simulator(config).expose(0).pixels)


@pytest.mark.parametrize("r0", sweep(0.1, 0.05, 0.2))
def test_r0_is_the_simulators_in_spite_of_a_static_aberration_and_a_dead_lenslet(r0):
    simulator, sensor, _ = locked(r0=r0, dead=[30], lattice_scatter=0.15, seed=round(100 * r0))
    estimator = WholeRunR0(sensor.config)
    assert estimator.r0 is None
    for batch in range(10):
        estimator.add([sensor.process(simulator.expose(0.05 * (10 * batch + k)).pixels) for k in range(10)])
    print(f"r0 {r0}: {estimator.r0:.4f}")
    assert estimator.r0 == pytest.approx(r0, rel=0.06)
