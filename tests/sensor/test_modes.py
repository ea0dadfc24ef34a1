"""Modes, against wavefronts from HCIPy's Zernikes whose planes are fitted over each subaperture."""

import hcipy
import numpy as np
import pytest
from astropy.io import fits

from tests.scenes import random_sky
from tests.stand_ins import config_of
from wfs_server import Sensor
from wfs_server.errors import ConfigError
from wfs_server.pupil.zernike import zernike


def noll(j, x, y, diameter):
    grid = hcipy.CartesianGrid(hcipy.UnstructuredCoords([x.ravel(), y.ravel()]))
    return np.reshape(hcipy.zernike_noll(j, diameter, grid, radial_cutoff=False), x.shape)


def test_the_polynomials_are_hcipys():
    x, y = np.random.default_rng(0).uniform(-0.7, 0.7, (2, 50))
    for j in [*range(1, 70), 231, 500]:
        assert zernike(j, x + 1j * y) == pytest.approx(noll(j, x, y, 2), abs=1e-6)


def frames_of(config, coefficients, dead=()):
    """Of a flat wavefront, and of one with these µm rms of Noll's modes from 2 on."""
    geometry, grid = config.geometry, hcipy.make_pupil_grid(40, 0.15)
    sides = 6 if geometry.layout == "hex" else 4
    normals = np.radians(geometry.rotation + np.arange(sides) * 360 / sides)
    inside = np.all([grid.x * np.cos(a) + grid.y * np.sin(a) < 0.0955 / 2 for a in normals], axis=0)
    dx, dy = grid.x[inside], grid.y[inside]
    x, y = ((np.array(geometry.points()) - geometry.centre) * 0.0955 / geometry.pitch).T[:, None]
    x, y = x + dx[:, None], y + dy[:, None]
    metres = 1e-6 * sum(size * noll(j, x, y, 0.98) for j, size in enumerate(coefficients, start=2))
    shifts = np.linalg.lstsq(np.column_stack([dx, dy, np.ones_like(dx)]), metres)[0][:2] * 206265 / 0.41
    light = ~np.isin(np.arange(geometry.count), dead)
    return [random_sky().frame(config, part * shifts, noise=0.002, light=light, seed=part) for part in (0, 1)]


@pytest.mark.parametrize(
    ("geometry", "dead"),
    [
        ({}, []),
        ({"rotation": 9.0, "centre": [299.5, 299.5], "pitch": 52.0}, [0, 1, 30, 42, 84]),
        ({"layout": "square", "count": 76, "rotation": -20.0, "centre": [299.5, 299.5], "pitch": 52.0}, [5]),
    ],
    ids=["default", "rotated, with five dead", "square"],
)
def test_known_zernikes_come_back_to_two_per_cent(geometry, dead):
    config = config_of(
        geometry=geometry,
        camera={"shape": [600, 600]},
        sensor={"refine": True},
        modes={"zernike": 20, "diameter": 0.98},
    )
    truth = np.array([0.3, -0.25, *np.random.default_rng(1).choice([-0.04, 0.04], 18)])
    flat, aberrated = frames_of(config, truth, dead)
    sensor = Sensor(config)
    sensor.set_reference(flat)
    assert sensor.process(aberrated).modes == pytest.approx(truth, rel=0.02)


def test_a_flagged_or_masked_subaperture_is_filled_in_and_no_frame_depends_on_the_one_before():
    config = config_of(modes={"zernike": 20, "diameter": 0.98})
    flat, aberrated = frames_of(config, np.full(20, 0.03))
    sensor = Sensor(config)
    sensor.set_reference(flat)
    expected, shaded = sensor.process(aberrated).modes, aberrated.copy()
    for x, y in sensor.geometry.origins[[0, 20, 21]]:
        shaded[y : y + 24, x : x + 24] = 0
    filled_in = sensor.process(shaded).modes
    assert filled_in == pytest.approx(expected, abs=0.001)
    for second in range(20):
        sensor.process(shaded, time=second + 1.0)
    np.testing.assert_array_equal(sensor.process(aberrated, time=21.0).modes, expected)
    sensor.install(sensor.setup.with_mask([0, 20, 21]))
    assert sensor.process(aberrated).modes == pytest.approx(filled_in, abs=1e-6)
    assert not sensor.process(np.zeros_like(flat)).modes.any()


def test_the_users_matrix_is_applied_to_all_x_and_then_all_y(tmp_path):
    matrix = np.random.default_rng(0).normal(size=(7, 170))
    fits.writeto(tmp_path / "m.fits", matrix)
    sensor = Sensor(config := config_of(modes={"matrix": str(tmp_path / "m.fits")}))
    sensor.set_reference(random_sky().frame(config))
    light = np.arange(85) != 3
    for frame in (
        random_sky().frame(config, np.random.default_rng(1).normal(size=(2, 85)), light=on) for on in (1, light)
    ):
        m = sensor.process(frame)
        assert m.modes == pytest.approx(matrix @ m.tilts.ravel(), abs=1e-4)
    noise = np.sqrt(matrix**2 @ m.sigma.ravel() ** 2)
    assert (m.modes_sigma > noise).all(), "the unknown tilt adds to it"
    assert m.valid.tolist() == light.tolist()


@pytest.mark.parametrize(
    ("matrix", "words"),
    [
        (np.ones((170, 7)), r"shape \(170, 7\).*\(modes, 170\).*Transpose"),
        (np.where(np.eye(3, 170, 5), np.nan, 1), "NaN or infinity, first in row 0, column 5"),
        (b"no FITS", "cannot be read"),
    ],
)
def test_a_bad_matrix_is_named(tmp_path, matrix, words):
    (tmp_path / "m.fits").write_bytes(matrix) if type(matrix) is bytes else fits.writeto(tmp_path / "m.fits", matrix)
    with pytest.raises(ConfigError, match=f"modes.matrix = .*m.fits .*{words}"):
        Sensor(config_of(modes={"matrix": str(tmp_path / "m.fits")}))
