"""The fast optics, against the full ones, against Kolmogorov's statistics, and through a sensor."""

import numpy as np
import pytest

from tests.scenes import rms
from tests.stand_ins import config_of
from wfs_server import Sensor
from wfs_server.simulator.simulator import Simulator

SMALL = {"geometry": {"count": 19, "centre": [129.5, 119.5]}, "camera": {"shape": [240, 260]}}
TOUCHING = {
    "sensor": {"window": 14, "search": 3},
    "geometry": {"layout": "square", "count": 25, "pitch": 20.0, "centre": [49.5, 49.5]},
    "camera": {"shape": [100, 100]},
}
REGIONS = {
    "sensor": {"window": 16, "search": 5, "regions": [[x, y] for y in (-17, 17) for x in (-17, 0, 17)]},
    "geometry": {"count": 7, "pitch": 76.0, "centre": [119.5, 109.5]},
    "camera": {"shape": [220, 240]},
}
ALOFT = {"layer_heights": [0.0, 6000.0], "r0": 0.2}


def simulator_of(tables=SMALL, optics="fast", **keys):
    return Simulator(config_of(**tables, simulator={"optics": optics, **keys}))


@pytest.mark.parametrize(
    ("tables", "keys"),
    [
        (SMALL, {}),
        (SMALL, {"feature": "sunspot", "pointing": [0.7, -0.4], "lattice_scatter": 0.3}),
        (SMALL, {"stop_shape": "hexagonal", "stop_size": 52.0, "dirt": 0.05, "vignetting": 0.5, "dead": [3]}),
        (SMALL, {"dark_current": 0.1, "flat_error": 0.1, "fringes": 0.1, "haze": 0.5}),
        (SMALL, {"illumination": "pinhole", "level": 3.0, "drift": [2.0, -4.0]}),
        (SMALL, {"cloud_period_s": 1.0, "cloud_transmission": 0.05}),
        (SMALL | {"camera": SMALL["camera"] | {"bits": 16}}, {"evolution_s": 0.3}),
        (TOUCHING | {"camera": TOUCHING["camera"] | {"bits": 8}}, {"stop_size": 20.0, "lattice_offset": [1.4, -0.6]}),
        (REGIONS, ALOFT),
    ],
)
def test_in_still_air_both_optics_give_the_same_frames_with_the_same_noise(tables, keys):
    means, noises, truths = [], [], []
    for optics in ("fast", "full"):
        simulator = simulator_of(tables, optics, **keys)
        simulator.turbulence = 0
        simulator.expose(0)
        exposures = [simulator.expose(0.5) for _ in range(16)]
        frames = np.array([exposure.pixels for exposure in exposures], float)
        means.append(frames.mean(axis=0))
        noises.append(np.sqrt(frames.var(axis=0, ddof=1).mean()))
        truths.append(exposures[0].true_tilts)
    assert noises[0] == pytest.approx(noises[1], rel=0.1)
    assert rms(means[0] - means[1]) < 0.5 * noises[1] + 0.01 * means[1].std() * ("drift" in keys)
    assert truths[0] == pytest.approx(truths[1], abs=0.41 / 32)


@pytest.mark.parametrize(("tables", "keys"), [(SMALL, {}), (REGIONS, ALOFT)])
def test_a_sensor_measures_the_truth_to_within_its_noise(tables, keys):
    simulator = simulator_of(tables | {"sensor": tables.get("sensor", {}) | {"refine": True}}, **keys)
    sensor, regions = Sensor(simulator.config), len(simulator.config.sensor.regions)
    simulator.turbulence = 0
    sensor.set_reference([simulator.expose(0).pixels for _ in range(8)])
    simulator.turbulence = 1
    exposures = [simulator.expose(0.05 * number) for number in range(30)]
    found = [sensor.process(exposure.pixels) for exposure in exposures]
    truth = np.array([exposure.true_tilts for exposure in exposures])
    assert all(measurement.valid.all() for measurement in found)
    assert rms([measurement.tilts for measurement in found] - truth) < 0.015
    if regions > 1:
        assert truth.reshape(30, 2, regions, -1).std(axis=2).mean() > 0.05, "far more than the error"


def test_the_blur_is_that_of_the_full_optics_typical_subaperture():
    contrasts = {}
    for optics in ("fast", "full"):
        simulator = simulator_of(optics=optics, r0=0.06)
        geometry = Sensor(simulator.config).geometry
        windows = np.array([geometry.cut(simulator.expose(0.1 * number).pixels, 24) for number in range(10)], float)
        contrasts[optics] = rms(np.diff(windows))
    assert contrasts["fast"] == pytest.approx(contrasts["full"], rel=0.05)


def test_neighbours_differ_in_tilt_as_they_do_in_the_full_optics():
    differences = {}
    for optics in ("fast", "full"):
        simulator = simulator_of({}, optics)
        split, fit = simulator.lenslets.split, simulator.lenslets.optics.z_tilts
        times = 0.113 * np.arange(200)
        if optics == "fast":
            tilts = [simulator.expose(time).true_tilts for time in times]
        else:
            tilts = [fit(split(simulator.wavefront(time))) for time in times]
        differences[optics] = rms(np.diff(tilts)[:, :, 39:45])
    assert differences["fast"] == pytest.approx(differences["full"], rel=0.06)


def test_the_wavefront_behind_the_strehl_ratio_has_the_frames_tilts():
    simulator = simulator_of(**ALOFT | {"layer_heights": [0.0, 0.0], "layer_winds": [[10.0, 0.0], [20.0, 100.0]]})
    microns, (x, y) = simulator.wavefront(3.21) * 0.5 / (2 * np.pi), np.meshgrid(*[simulator.path.axis] * 2)
    planes = []
    for at_x, at_y in simulator.lenslets.positions:
        near = np.hypot(x - at_x, y - at_y) < 0.05
        planes.append(np.linalg.lstsq(np.column_stack([x[near], y[near], np.ones(near.sum())]), microns[near])[0][:2])
    truth = simulator.expose(3.21).true_tilts
    assert rms(np.transpose(planes) * 0.206265 - truth) < 0.06 * rms(truth)


@pytest.mark.parametrize("direction", [0.0, 20.0, 45.0])
def test_the_turbulence_does_not_repeat_within_a_minute(direction):
    air = simulator_of({}, wind_direction=direction, frame_rate=200.0).path._air
    tilts = np.array([air.tilts(number / 200)[:, 0] for number in range(12_000)])
    patterns = np.diff(tilts).reshape(len(tilts), -1)
    patterns /= np.linalg.norm(patterns, axis=1, keepdims=True)
    likeness = np.array([np.abs(patterns[first + 40 :] @ patterns[first]).max() for first in range(0, 11_000, 10)])
    assert likeness.max() < 0.85


def test_no_two_frames_are_alike_and_a_seed_gives_the_same_ones():
    first, second = (simulator_of(TOUCHING, wind_speed=0.0) for _ in range(2))
    frames = [first.expose(0).pixels.tobytes() for _ in range(2000)]
    assert len(set(frames)) == len(frames)
    assert second.expose(0).pixels.tobytes() == frames[0]


def test_an_evolving_scene_follows_that_of_the_full_optics_frame_by_frame():
    fast, full = (simulator_of(TOUCHING, optics, evolution_s=2.0) for optics in ("fast", "full"))
    fast.turbulence = full.turbulence = 0
    first, *_, last = (fast.expose(number / 2000).pixels.astype(float) for number in range(2000))
    noise = rms(full.expose(1.0).pixels.astype(float) - full.expose(1.0).pixels)
    assert rms(last - full.expose(1.0).pixels) < 1.1 * noise
    assert rms(last - first) > 2 * noise


def test_the_interaction_matrix_is_the_full_optics_to_three_per_cent():
    matrices = []
    for optics in ("fast", "full"):
        simulator = simulator_of(SMALL, optics)
        pokes = np.diag(np.full(len(simulator.path.mirrors.strokes), 0.2, np.float32))
        pushed, pulled = ([simulator.expose(0, command=sign * poke).true_tilts for poke in pokes] for sign in (1, -1))
        matrices.append(np.subtract(pushed, pulled))
    print(f"{rms(matrices[0] - matrices[1]) / rms(matrices[1]):.1%}")
    assert rms(matrices[0] - matrices[1]) < 0.03 * rms(matrices[1])
