"""`estimate_seeing` against HCIPy's phase screens. Run it with -s for the figures."""

import numpy as np
import pytest

from tests.phase_screens import ARCSEC, blown, layer_tilts, spoilt, through_a_loop, zernike_slopes
from tests.stand_ins import config_of
from wfs_server import Sensor, estimate_seeing, load_config
from wfs_server.errors import InputError
from wfs_server.seeing.estimate import Atmosphere
from wfs_server.simulator.simulator import Simulator

pytestmark = pytest.mark.slow

CONFIG, TIMES = config_of(), np.arange(4000) / 2000
MATRIX = zernike_slopes(CONFIG, 65)
NINE = {
    "sensor": {"window": 16, "search": 4, "plate_scale": 0.31, "refine": True},
    "geometry": {"pitch": 72.0, "centre": [379.5, 359.5]},
    "camera": {"shape": [720, 760]},
}
NINE["sensor"]["regions"] = [[x, y] for y in (-17, 0, 17) for x in (-17, 0, 17)]
HEIGHTS, SHARES = np.array([150.0, 3400.0, 9100.0]), np.array([0.6, 0.25, 0.15])
SEED = 300


@pytest.fixture(scope="module")
def in_open_loop():
    return Atmosphere(CONFIG)


@pytest.mark.parametrize(("speed", "degrees"), [(1.5, 200.0), (5.0, 333.0), (12.0, 65.0), (30.0, 100.0)])
def test_one_layer_gives_r0_the_wind_and_tau0_through_flags_gaps_and_steps(in_open_loop, speed, degrees):
    tilts = spoilt(blown(CONFIG, TIMES, 0.09, speed, degrees, SEED), flagged=0.05)
    tilts[:, :, [3, 40]] = np.nan
    kept = (np.random.default_rng(0).random(4000) > 0.1) & (abs(TIMES - 1.2) > 0.05)
    found = in_open_loop.estimate(tilts[kept], TIMES[kept] + 1.7e9)
    print(found.r0 / 0.09, found.wind_speed / speed, found.wind_direction - degrees, found.tau0 * speed / 0.02826)
    assert found.r0 == pytest.approx(0.09, rel=0.08)
    assert found.wind_speed == pytest.approx(speed, rel=0.05)
    assert found.wind_direction == pytest.approx(degrees, abs=5)
    assert found.tau0 == pytest.approx(0.314 * 0.09 / speed, rel=0.1)
    assert found.loop_closed is False
    assert found.heights is found.theta0 is found.r0_ground is None
    assert "low layers" in found.notes[0]


@pytest.mark.parametrize("r0", [0.07, 0.12, 0.2])
@pytest.mark.parametrize("modes", [20, 65, 110])
def test_r0_is_true_in_closed_loop_with_the_matrix_and_unknown_without(in_open_loop, r0, modes):
    matrix = zernike_slopes(CONFIG, modes)
    noisy = blown(CONFIG, TIMES, r0, 10, 20, SEED + 1) + np.random.default_rng(1).normal(0, 0.03, (4000, 2, 85))
    tilts = spoilt(through_a_loop(noisy, matrix), noise=0)[50:]
    found, blind = estimate_seeing(CONFIG, tilts, TIMES[50:], matrix), in_open_loop.estimate(tilts, TIMES[50:])
    print(f"{modes} modes: {found.r0 / r0:.3f}, {found.wind_speed:.2f} m/s, tau0 {found.tau0 * 10 / (0.314 * r0):.3f}")
    assert found.r0 == pytest.approx(r0, rel=0.1)
    assert found.wind_speed == pytest.approx(10, rel=0.05)
    assert found.loop_closed
    assert blind.r0 is blind.tau0 is None
    assert "seems closed" in blind.notes[0]


def assert_profile(found, r0):
    cn2 = r0 ** (-5 / 3) * SHARES / (0.423 * (2 * np.pi / 500e-9) ** 2)
    theta0 = 0.314 * r0 / np.sum(SHARES * HEIGHTS ** (5 / 3)) ** 0.6 / ARCSEC
    layers = np.histogram(found.heights, [0, 1500, 6000, 30_000], weights=found.strengths)[0]
    print(found.r0 / r0, found.r0_ground / r0 * SHARES[0] ** 0.6, layers / cn2, found.theta0 / theta0)
    assert found.r0 == pytest.approx(r0, rel=0.05)
    assert found.r0_ground == pytest.approx(r0 * SHARES[0] ** -0.6, rel=0.05)
    assert layers == pytest.approx(cn2, rel=0.15, abs=0)
    assert found.theta0 == pytest.approx(theta0, rel=0.1)


def test_nine_regions_give_three_layers_from_a_hundred_frames_and_those_aloft_in_closed_loop():
    config, random = config_of(**NINE), np.random.default_rng(SEED)
    layers = [
        layer_tilts(config, random.uniform(0, 15, (100, 2)), 0.1 * share**-0.6, height, SEED + number)
        for number, (height, share) in enumerate(zip(HEIGHTS, SHARES, strict=True))
    ]
    tilts, atmosphere = np.sum(layers, axis=0), Atmosphere(config)
    found = atmosphere.estimate(spoilt(tilts, 9), np.arange(100) / 10)
    assert_profile(found, 0.1)
    assert found.tau0 is found.wind_speed is None
    assert any("too slow for tau0" in note for note in found.notes)

    corrected = tilts.reshape(100, 2, 9, 85).mean(axis=2).reshape(100, -1) @ (MATRIX @ np.linalg.pinv(MATRIX))
    closed = atmosphere.estimate(spoilt(tilts - np.tile(corrected.reshape(100, 2, 85), 9), 9), np.arange(100) / 10)
    assert closed.r0 is None
    assert closed.theta0 == pytest.approx(found.theta0, rel=0.05)


def test_the_profile_comes_back_from_rendered_frames():
    air = {"optics": "fast", "r0": 0.12, "layer_heights": HEIGHTS.tolist(), "layer_strengths": SHARES.tolist()}
    simulator = Simulator(config := config_of(**NINE, simulator=air))
    sensor = Sensor(config)
    simulator.turbulence = 0
    sensor.set_reference(simulator.expose(0).pixels)
    simulator.turbulence, times = 1, 0.17 * np.arange(100)
    measurements = [sensor.process(simulator.expose(time).pixels) for time in times]
    assert_profile(estimate_seeing(config, [np.where(m.valid, m.tilts, np.nan) for m in measurements], times), 0.12)


def test_the_dkist_like_sensor_gives_r0_in_open_loop():
    config = load_config("dkist")
    config = config_of(**config.model_dump(exclude_defaults=True) | {"seeing": {}})
    assert estimate_seeing(config, spoilt(blown(config, TIMES[::8], 0.1, 15, 10)), TIMES[::8]).r0 == pytest.approx(
        0.1, rel=0.05
    )


@pytest.mark.parametrize(
    ("frames", "scale", "words"),
    [(0, 1, "Too few frames"), (10, 1, "Too few frames"), (40, 1, "Too few frames"), (4000, 0, "no turbulence")],
)
def test_too_little_gives_no_figure_and_says_why(in_open_loop, frames, scale, words):
    found = in_open_loop.estimate(spoilt(scale * blown(CONFIG, TIMES[:frames], 0.1, 5, 0)), TIMES[:frames])
    assert found.r0 is found.tau0 is found.wind_speed is None
    assert words in found.notes[0]


def test_a_matrix_that_makes_every_pattern_gives_no_r0_in_closed_loop():
    tilts = through_a_loop(blown(CONFIG, TIMES, 0.1, 10, 0), np.eye(170))[50:]
    found = estimate_seeing(CONFIG, tilts, TIMES[50:], np.eye(170))
    assert found.r0 is None
    assert "really controls" in found.notes[0]


@pytest.mark.parametrize(
    ("tilts", "times", "matrix", "words"),
    [
        (np.zeros((30, 85, 2)), np.arange(30), None, r"\(t, 2, 85\)"),
        (np.zeros((30, 2, 85)), np.full(30, np.nan), None, "NaN"),
        (np.zeros((30, 2, 85)), np.arange(30), MATRIX.T, "Transpose"),
        ("tilts", np.arange(30), None, "numbers"),
    ],
)
def test_bad_input_is_named(tilts, times, matrix, words):
    with pytest.raises(InputError, match=words):
        estimate_seeing(CONFIG, tilts, times, matrix)
