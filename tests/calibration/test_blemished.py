"""`calibrate geometry` on sensors with ordinary blemishes, and what it does with a config that does not measure."""

import numpy as np
import pytest
from astropy.io import fits
from scipy import ndimage

from tests.figures import sweep
from tests.finding import proposal_for, valid_fraction, verdict_on
from tests.random_sensors import WELL_LIT, RandomSensor, random_sensor
from tests.scenes import shared_file
from tests.stand_ins import assert_clear_error, run_command
from wfs_server import load_config
from wfs_server.errors import InputError

pytestmark = pytest.mark.slow

CASES = [
    "round-stops",
    "stars-and-overscan",
    "stars-on-a-halo",
    "sunspot-in-tight-stops",
    "touching-squares",
    "wide-stars",
]


@pytest.mark.parametrize("seed", [0, *sweep(*range(1, 6))])
def test_a_random_sensor_is_found_and_measured(seed):
    verdict, words = verdict_on(seed)
    assert verdict == "right", words


@pytest.mark.parametrize("seed", [0, 4])
def test_a_random_sensors_flat_is_judged_by_its_light(seed):
    truth = random_sensor(seed)
    config = proposal_for([truth.flat], truth.dark).config
    assert truth.faults_of(config.geometry.points()) == (0, 0)
    assert valid_fraction(config, truth.cube, truth.dark) >= 0.9


@pytest.mark.parametrize("name", CASES)
def test_each_shared_blemished_sensor_is_found_and_measured(name):
    folder = shared_file(f"cases/blemished/{name}")
    cube, dark = fits.getdata(folder / "cube.fits.gz"), fits.getdata(folder / "dark.fits.gz")
    dark, known = dark.reshape(-1, *cube.shape[1:]).mean(axis=0), np.load(folder / "truth.npz")
    points = known["centres"] @ [1, 1j]
    truth = RandomSensor(name, cube, dark, None, points, known["lit"] > WELL_LIT, np.sort(abs(points - points[0]))[1])
    config = proposal_for(cube, dark, bits=12).config
    assert truth.faults_of(config.geometry.points()) == (0, 0)
    assert valid_fraction(config, cube, dark) >= 0.9


def test_the_mmts_star_is_found_on_its_halo():
    found = proposal_for([fits.getdata(shared_file("cases/blemished/mmt_hex_star.fits")).squeeze()])
    assert (found.lattice.layout, found.lattice.spots) == ("hex", True)
    assert len(found.lattice.centres) == pytest.approx(149, rel=0.1)


def test_a_config_that_does_not_measure_is_written_only_with_force(tmp_path):
    truth, cube, output = random_sensor(0), tmp_path / "cube.fits", tmp_path / "found.toml"
    frames = truth.cube.copy()
    frames[1:] = frames[1:] // 50
    fits.writeto(cube, frames)
    command = ["calibrate", "geometry", cube, "--bits", 12, "--output", output, "--overwrite"]
    refused = run_command(*command)
    assert_clear_error(refused, "cube.fits", "does not measure", "--force", "--touching")
    assert (output.exists(), output.with_suffix(".png").exists()) == (False, True)
    assert run_command(*command, "--force").returncode == 0
    assert truth.faults_of(load_config(output).geometry.points())[0] == 0
    assert run_command(*command, "--touching", "--stop").returncode == 2


def test_lit_lenslets_with_no_cell_are_a_refusal():
    truth = random_sensor(2)
    frame = truth.cube[0] - truth.dark.astype(float)
    # A part of a second pupil, on a lattice of its own.
    other = ndimage.rotate(frame, 20, reshape=False, order=1, mode="nearest")[:, : frame.shape[1] // 2]
    with pytest.raises(InputError, match="lies outside all cells"):
        proposal_for([100 + np.hstack([frame, other])])


@pytest.mark.parametrize(("seed", "kind"), [(0, "stops"), (2, "figures"), (54, "touching")])
def test_the_kind_that_the_user_names_is_taken(seed, kind):
    truth = random_sensor(seed)
    found = proposal_for(truth.cube, truth.dark, kind)
    assert (found.lattice.kind, truth.faults_of(found.config.geometry.points())) == (kind, (0, 0))
