"""`calibrate geometry` on sensors with ordinary blemishes, and what it does with a config that does not measure."""

import numpy as np
import pytest
from astropy.io import fits

from tests.finding import proposal_for, valid_part, verdict_on
from tests.random_sensors import WELL_LIT, RandomSensor, random_sensor
from tests.scenes import shared_file

pytestmark = pytest.mark.slow

CASES = [
    "round-stops",
    "stars-and-overscan",
    "stars-on-a-halo",
    "sunspot-in-tight-stops",
    "touching-squares",
    "wide-stars",
]


@pytest.mark.parametrize("seed", range(6))
def test_a_random_sensor_is_found_and_measured(seed):
    verdict, words = verdict_on(seed)
    assert verdict == "right", words


@pytest.mark.parametrize("seed", [0, 4])
def test_a_random_sensors_flat_is_judged_by_its_light(seed):
    truth = random_sensor(seed)
    config = proposal_for([truth.flat], truth.dark).config
    assert truth.faults_of(config.geometry.points()) == (0, 0)
    assert valid_part(config, truth.cube, truth.dark) >= 0.9


@pytest.mark.parametrize("name", CASES)
def test_each_shared_blemished_sensor_is_found_and_measured(name):
    folder = shared_file(f"cases/blemished/{name}")
    cube, dark = fits.getdata(folder / "cube.fits.gz"), fits.getdata(folder / "dark.fits.gz")
    dark, known = dark.reshape(-1, *cube.shape[1:]).mean(axis=0), np.load(folder / "truth.npz")
    points = known["centres"] @ [1, 1j]
    truth = RandomSensor(name, cube, dark, None, points, known["lit"] > WELL_LIT, np.sort(abs(points - points[0]))[1])
    config = proposal_for(cube, dark, bits=12).config
    assert truth.faults_of(config.geometry.points()) == (0, 0)
    assert valid_part(config, cube, dark) >= 0.9


def test_the_mmts_star_is_found_on_its_halo():
    found = proposal_for([fits.getdata(shared_file("cases/blemished/mmt_hex_star.fits")).squeeze()])
    assert (found.lattice.layout, found.lattice.spots) == ("hex", True)
    assert len(found.lattice.centres) == pytest.approx(149, rel=0.1)
