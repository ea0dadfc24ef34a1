"""Series that must give the right figure, or none and a note."""

import numpy as np
import pytest

from tests.figures import sweep
from tests.phase_screens import ARCSEC, blown, layer_tilts, propagated_tilts, spoilt, through_a_loop
from tests.seeing.test_estimate import CONFIG, MATRIX, NINE, TIMES
from tests.stand_ins import config_of
from wfs_server import estimate_seeing
from wfs_server.seeing.estimate import Atmosphere
from wfs_server.seeing.seconds import Frames, Rows, by_second

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def atmosphere():
    return Atmosphere(CONFIG)


def test_a_layer_whose_light_was_propagated_is_found_at_its_height():
    corners = [[x, y] for y in (-17, 17) for x in (-17, 17)]
    config, random = config_of(**NINE | {"sensor": NINE["sensor"] | {"regions": corners}}), np.random.default_rng(5)
    ground = layer_tilts(config, random.uniform(0, 15, (150, 2)), 0.1 * 0.7**-0.6, seed=300)
    aloft = propagated_tilts(config, random.uniform(0, 15, (150, 2)), 0.1 * 0.3**-0.6, 5000, seed=301)
    found = estimate_seeing(config, spoilt(ground + aloft, 4), np.arange(150) / 10)
    share = found.strengths[(found.heights >= 3000) & (found.heights <= 8000)].sum() / found.strengths.sum()
    theta0 = 0.314 * 0.1 / (0.3 * 5000 ** (5 / 3)) ** 0.6 / ARCSEC
    print(f"share {share:.3f}, theta0 {found.theta0 / theta0:.3f} of the truth")
    assert 0.22 < share < 0.38
    assert found.theta0 == pytest.approx(theta0, rel=0.15)


@pytest.mark.parametrize("step", [-0.3, -0.12, -0.003])
def test_a_clock_that_steps_back_changes_no_figure(atmosphere, step):
    tilts, times = spoilt(blown(CONFIG, TIMES, 0.1, 10, 40, 300)), 1.7e9 + TIMES + step * (TIMES > 1.4)
    rows = Rows(atmosphere)
    by_the_second = [rows.add(*second)[1] for second in by_second([Frames(tilts, times, np.arange(len(times)))])]
    direct = atmosphere.estimate(tilts, times)
    assert any("steps back" in note for note in direct.notes)
    for found in (direct, by_the_second[-1]):
        assert found.r0 == pytest.approx(0.1, rel=0.05)
        assert found.wind_speed == pytest.approx(10, rel=0.03)
        assert found.tau0 == pytest.approx(0.00314, rel=0.08)


def test_frames_in_no_order_are_sorted(atmosphere):
    order = np.random.default_rng(0).permutation(len(TIMES))
    found = atmosphere.estimate(blown(CONFIG, TIMES, 0.1, 10, 40, 300)[order], TIMES[order])
    assert found.wind_speed == pytest.approx(10, rel=0.03)


@pytest.mark.parametrize("degrees", [0, 60, 120, 180])
def test_of_two_equal_winds_one_is_named(atmosphere, degrees):
    winds = [(5, 10), (20, 10 + degrees)]
    tilts = sum(blown(CONFIG, TIMES, 0.1 * 0.5**-0.6, *wind, 300 + number) for number, wind in enumerate(winds))
    found = atmosphere.estimate(spoilt(tilts), TIMES)
    named = found.wind_speed * np.exp(1j * np.radians(found.wind_direction))
    assert min(abs(named / (speed * np.exp(1j * np.radians(toward))) - 1) for speed, toward in winds) < 0.2


@pytest.mark.parametrize("start", sweep(2000, 3400))
def test_a_subaperture_that_jumps_is_left_out_and_named(atmosphere, start):
    tilts = spoilt(blown(CONFIG, TIMES, 0.1, 10, 40, 300))
    steady = atmosphere.estimate(tilts, TIMES, with_wind=False)
    tilts[start:, 0, 31] += 3
    found = atmosphere.estimate(tilts, TIMES, with_wind=False)
    assert found.r0 == pytest.approx(steady.r0, rel=0.01)
    assert any(note.endswith("left out: 31.") for note in found.notes)


@pytest.mark.parametrize("speed", [1, 3, 25])
def test_no_subaperture_of_a_sound_sensor_is_left_out(atmosphere, speed):
    for degrees in range(0, 360, 72):
        tilts = spoilt(blown(CONFIG, TIMES[::8], 0.1, speed, degrees, 301))
        assert not any("left out" in note for note in atmosphere.estimate(tilts, TIMES[::8], with_wind=False).notes)


@pytest.mark.parametrize("is_closed", [False, True])
def test_ao_lock_is_the_time_in_closed_loop_and_sensor_lock_the_time_with_tilts(atmosphere, is_closed):
    tilts = blown(CONFIG, TIMES[:2000], 0.1, 10, 40, 300)
    tilts = spoilt(through_a_loop(tilts, MATRIX) if is_closed else tilts)
    tilts[:500] = np.nan
    row, _ = Rows(atmosphere).add(0, Frames(tilts, TIMES[:2000], np.arange(2000)))
    assert row["sensor_lock"] == 0.75
    assert row["AO_LOCK"] == 0.75 * is_closed


@pytest.mark.parametrize("frames", [21, 40, 80])
def test_a_frozen_camera_gives_no_r0_and_no_closed_loop(atmosphere, frames):
    for tilts in np.random.default_rng(frames).normal(0, 0.3, (5, 1, 2, 85)):
        found = atmosphere.estimate(np.repeat(tilts, frames, axis=0), np.arange(frames) / 20)
        assert found.r0 is None
        assert found.loop_closed is None
