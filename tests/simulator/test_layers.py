"""Layers at heights, against Kolmogorov's theory and through a sensor with nine regions."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import special

from tests.figures import assert_figure
from tests.scenes import rms
from tests.stand_ins import config_of
from wfs_server import Sensor
from wfs_server.cli.scoring import Score
from wfs_server.config import load_config
from wfs_server.config.reader import with_changes
from wfs_server.controller.controller import ground_layer
from wfs_server.errors import ConfigError
from wfs_server.protocol import mirror
from wfs_server.protocol.frames import Truth
from wfs_server.simulator.adaptive import AdaptiveOptics
from wfs_server.simulator.layers import Layer
from wfs_server.simulator.lenslets import Lenslets
from wfs_server.simulator.simulator import Simulator

ARCSEC = np.pi / 648_000
GROUND_ALONE = {"layer_heights": [0.0], "layer_strengths": [], "layer_winds": []}


def wide_field(count=19, **simulator):
    changes = {"geometry": {"count": count}, "modes": {"zernike": 0}, "simulator": simulator}
    return with_changes(load_config("wide-field"), changes, "the test")


def measured_and_true(config, frames):
    """Each (frames, 2, 9, n) arcsec, with the zero point of the first frame. Flagged tilts are NaN."""
    simulator, sensor = Simulator(config), Sensor(config)
    exposures = [simulator.expose(0.37 * number) for number in range(frames)]
    sensor.set_reference(exposures[0].pixels)
    results = [sensor.process(exposure.pixels) for exposure in exposures]
    measured = np.array([np.where(m.valid, m.tilts, np.nan) for m in results]).reshape(frames, 2, 9, -1)
    true = np.array([exposure.true_tilts for exposure in exposures]).reshape(measured.shape)
    assert np.isnan(measured).mean() < 0.01
    return measured, true - true[0].mean(axis=2, keepdims=True)


def between_directions(tilts):
    return tilts - tilts.mean(axis=2, keepdims=True)


def test_each_of_nine_regions_follows_its_own_direction_under_two_layers():
    measured, true = map(between_directions, measured_and_true(wide_field(), 12))
    true[np.isnan(measured)] = np.nan
    slopes = np.nansum(measured * true, axis=(0, 1, 3)) / np.nansum(true**2, axis=(0, 1, 3))
    print(f"slopes from {slopes.min():.2f} to {slopes.max():.2f}")
    assert slopes == pytest.approx(np.full(9, 0.98), abs=0.05)
    assert_figure((np.nanstd(true), np.nanstd(measured - true)), (0.09, 0.02))


def test_under_a_ground_layer_alone_all_regions_agree_to_the_noise():
    measured, true = measured_and_true(wide_field(**GROUND_ALONE, r0=0.25), 6)
    noise, _ = measured_and_true(wide_field(**GROUND_ALONE, r0=1000.0), 6)
    assert np.ptp(true, axis=2).max() == 0
    assert np.nanstd(between_directions(measured)) == pytest.approx(np.nanstd(between_directions(noise)), rel=0.3)


def kolmogorov_variance(r0, diameter, apart):
    """Arcsec² of the difference between the x Z-tilts of two circles that lie `apart`, (x, y) m."""
    f = np.geomspace(1e-3, 300, 4000)
    z, turn = np.pi * diameter * f, 2 * np.pi * f * np.hypot(*apart)
    tilt = 0.0229 * r0 ** (-5 / 3) * f ** (-11 / 3) * (500e-9 * f * 8 * special.jv(2, z) / z**2) ** 2
    unshared = 1 - special.j0(turn) + np.cos(2 * np.arctan2(apart[1], apart[0])) * special.jv(2, turn)
    return 2 * np.pi * np.trapezoid(tilt * unshared * f, f) / ARCSEC**2


def test_tilts_part_with_angle_as_kolmogorovs_theory_says():
    layers = {"layer_heights": [0.0, 4000.0], "layer_strengths": [3.0, 1.0], "wind_speed": 9.0, "r0": 0.1}
    config = config_of(geometry={"count": 37}, simulator=layers)
    layer = Layer(config, Lenslets(config), 1)
    warps = np.array([layer.warp(layer.screen(1.37 * number))[0] for number in range(60)])
    circle = 0.0955 * np.sqrt(2 * np.sqrt(3) / np.pi)
    for px in (4, 12, 30):
        metres = 4000 * px * 0.41 * ARCSEC
        along, across = warps[..., px:] - warps[..., :-px], warps[..., px:, :] - warps[..., :-px, :]
        expected = [kolmogorov_variance(0.1 * 4**0.6, circle, apart) for apart in ((metres, 0), (0, metres))]
        assert [np.mean(along**2), np.mean(across**2)] == pytest.approx(expected, rel=0.12)


def test_the_layers_together_have_the_configs_r0():
    simulator = Simulator(wide_field(7))
    screens, lag = np.array([simulator.wavefront(1.37 * number) for number in range(300)]), 10
    expected = 6.88 * (lag * simulator.lenslets.optics.step / 0.15) ** (5 / 3) * (4 - 2 ** (5 / 3))
    second_differences = screens[:, 2 * lag :] - 2 * screens[:, lag:-lag] + screens[:, : -2 * lag]
    assert np.mean(second_differences**2) == pytest.approx(expected, rel=0.12)


def test_a_direction_sees_what_the_lenslet_displaced_by_minus_height_times_angle_sees():
    height = 0.0955 / (17 * 0.21 * ARCSEC)
    simulator = Simulator(wide_field(7, **GROUND_ALONE | {"layer_heights": [height]}))
    tilts = simulator.expose(0.2).true_tilts.reshape(2, 3, 3, 7)
    # Lenslets 2, 3 and 4 are the middle row.
    assert tilts[:, :, 1:, 3:5] == pytest.approx(tilts[:, :, :-1, 2:4], abs=0.003)
    assert rms(tilts[:, :, 1:] - tilts[:, :, :-1]) > 0.05


def test_a_mirror_moves_all_directions_alike_and_a_given_wavefront_replaces_all_layers():
    simulator = Simulator(with_changes(wide_field(7), {"mirror": {"delay_frames": 0}}, "the test"))
    optics = AdaptiveOptics(simulator)
    flat = bytes(4 * len(optics.describe(mirror.Describe())["actuators"]))
    optics.move(mirror.Move(dm=flat, tip_tilt=(0.3, -0.2)))
    moved = optics.expose().true_tilts - simulator.expose(0).true_tilts
    assert moved == pytest.approx(np.tile([[0.3], [-0.2]], 63), abs=1e-4)
    assert not simulator.expose(0, 0 * simulator.wavefront(0)).true_tilts.any()


def test_the_default_stop_lights_a_row_of_regions_and_keeps_off_the_neighbours():
    config = config_of(
        sensor={"window": 16, "search": 4, "regions": [[-18, 0], [0, 0], [18, 0]]},
        geometry={"layout": "list", "centres": [[39.5, 19.5], [39.5, 43.5], [99.5, 19.5], [99.5, 43.5]]},
        camera={"shape": [64, 140]},
        simulator={"illumination": "flat"},
    )
    assert Simulator(config).expose(0).pixels[8:56, 10:130] / 4095 == pytest.approx(np.full((48, 120), 0.45), rel=0.03)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"layer_strengths": [1.0]}, "layer_strengths.*one entry for each layer"),
        ({"layer_winds": [[1.0, 0.0]]}, "layer_winds.*one entry for each layer"),
        ({"layer_heights": [0.0, -1.0]}, "layer_heights"),
        ({"layer_heights": [50_000.0, 0.0], "stop_size": 250.0}, r"layer_heights\[0\].*too high"),
    ],
)
def test_bad_layers_are_named(keys, words):
    with pytest.raises(ConfigError, match=words):
        Simulator(wide_field(7, **keys))


def slopes_of(tilts, valid):
    return SimpleNamespace(frame=0, run="a", zero_point=1, regions=2, tilts=np.array(tilts), valid=np.array(valid))


def test_the_controller_takes_the_mean_of_the_valid_regions():
    tilts, valid = ground_layer(slopes_of([[1.0, 2, 0, 3, 0, 0]] * 2, [True, True, False, True, False, False]))
    assert tilts.tolist() == [[1.75, 2.5, 0]] * 2
    assert valid.tolist() == [True, True, False]


def test_the_score_allows_each_region_its_own_zero_point():
    score = Score()
    score.add_truth(Truth(0, np.zeros((2, 4))))
    score.add(slopes_of([[1.1, 0.9, -3.1, -2.9]] * 2, [True] * 4))
    assert score.rms == pytest.approx(0.1)
