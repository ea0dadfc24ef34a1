"""Modes under shadows of every kind, against the Zernike coefficients of HCIPy's turbulence."""

import functools

import hcipy
import numpy as np
import pytest

from tests.scenes import random_sky, rms
from tests.stand_ins import config_of
from wfs_server import Sensor

DIAMETER, SCREENS, SEED = 0.98, 24, 58
GRID = hcipy.make_pupil_grid(128, 1.1)
GEOMETRY = config_of().geometry
CENTRES = (np.array(GEOMETRY.points()) - GEOMETRY.centre) * 0.0955 / GEOMETRY.pitch


@functools.cache
def wavefronts(r0, seed):
    """(screens, points) in µm."""
    strength = hcipy.Cn_squared_from_fried_parameter(r0, 500e-9)
    layer = hcipy.FiniteAtmosphericLayer(GRID, strength, 20, oversampling=2, seed=seed)
    found = []
    for _ in range(SCREENS):
        layer.reset(make_independent_realization=True)
        found.append(layer.phase_for(1.0) * 1e6 / (2 * np.pi))
    return np.array(found)


@functools.cache
def footage(r0, seed, modes, steered):
    """Frames and their true modes. A tip-tilt mirror has `steered` the mean slope away."""
    inside = GRID.as_("polar").r < DIAMETER / 2
    basis = np.array([hcipy.zernike_noll(j, DIAMETER, GRID, radial_cutoff=False) for j in range(1, modes + 2)])
    microns = wavefronts(r0, seed)
    truth = np.linalg.lstsq(basis[:, inside].T, microns[:, inside].T)[0].T
    if steered:
        microns = microns - truth[:, 1:3] @ basis[1:3]
        truth[:, 1:3] = 0
    shifts = np.empty((SCREENS, 2, 85))
    for number, (x, y) in enumerate(CENTRES):
        lit = np.hypot(GRID.x - x, GRID.y - y) < 0.05
        plane = np.linalg.pinv(np.column_stack([GRID.x[lit], GRID.y[lit], np.ones(lit.sum())]))[:2]
        shifts[:, :, number] = microns[:, lit] @ plane.T * 0.206265 / 0.41
    frames = [random_sky().frame(config_of(), each, noise=0.005, seed=k) for k, each in enumerate(shifts)]
    return frames, truth[:, 1:]


def shadows(random):
    """Which subapertures each one hides."""
    x, y = CENTRES.T
    angle = random.uniform(0, 2 * np.pi)
    across = x * np.cos(angle) + y * np.sin(angle)
    from_a_point = np.hypot(*(CENTRES - CENTRES[random.integers(85)]).T)
    orders = {
        "edge": across,
        "band": abs(across),
        "all but a band": -abs(across),
        "middle": np.hypot(x, y),
        "rim": -np.hypot(x, y),
        "all but a patch": -from_a_point,
        "scattered": random.random(85),
    }
    for name, order in orders.items():
        for hidden in (0, 5, 28, 57, 75, 82):
            yield f"{name}, {hidden}", np.argsort(order)[:hidden]


@pytest.mark.parametrize(
    ("r0", "modes", "steered"),
    [(0.1, 20, False), (0.1, 20, True), (0.3, 5, False), (0.07, 44, True), (0.1, 80, False), (0.1, 160, True)],
)
@pytest.mark.slow
def test_under_any_shadow_the_modes_are_hardly_worse_than_zeros_and_within_four_sigma(r0, modes, steered):
    frames, truth = footage(r0, SEED, modes, steered)
    config = config_of(modes={"zernike": modes, "diameter": DIAMETER})
    sensor = Sensor(config)
    sensor.set_reference(random_sky().frame(config))
    worst, furthest = {}, {}
    for name, hidden in shadows(np.random.default_rng(modes)):
        meter = sensor.setup.with_mask(hidden.tolist()).meter
        found = [meter.measure(frame, new_frame=False) for frame in frames]
        errors = np.array([m.modes for m in found]) - truth
        worst[name] = rms(errors) / rms(truth)
        furthest[name] = np.max(abs(errors) / [m.modes_sigma for m in found])
    print(max(worst.items(), key=lambda item: item[1]), max(furthest.items(), key=lambda item: item[1]))
    assert max(worst.values()) <= 1.2, worst
    assert max(furthest.values()) <= 4, furthest
    assert worst["edge, 0"] < 0.5


def test_modes_sigma_is_small_on_a_full_pupil_and_grows_with_the_shadow():
    frames, truth = footage(0.1, SEED, 20, False)
    config = config_of(modes={"zernike": 20, "diameter": DIAMETER})
    sensor = Sensor(config)
    sensor.set_reference(random_sky().frame(config))
    sigmas = []
    for hidden in (0, 28, 57, 85):
        meter = sensor.setup.with_mask(np.argsort(CENTRES[:, 0])[:hidden].tolist()).meter
        sigmas.append(rms([meter.measure(frame, new_frame=False).modes_sigma for frame in frames]))
    assert sigmas[0] < 0.3 * rms(truth)
    assert sigmas == sorted(sigmas)
    assert sigmas[-1] > rms(truth)
