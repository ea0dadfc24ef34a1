"""Files with regions and modes that release e47fc79 wrote. tests/data/released/README.md says what is in them."""

import json
import warnings
from pathlib import Path

import aotpy
import numpy as np
import pytest
from astropy.io import fits

from tests.files.test_released import stamps_ns
from tests.stand_ins import run_command
from wfs_server import load_config
from wfs_server.files.calibrations import read_calibration
from wfs_server.files.listing import expand
from wfs_server.telemetry.tilt_files import read_tilts, recorded_sensor

DATA = Path(__file__).parents[1] / "data" / "released" / "e47fc79"
CONFIG = DATA / "sensor.toml"
REGIONS = [[-4, 0], [4, 0]]
OFFSETS = np.array([[0.125, -0.125, 0, 0.25, -0.25, 0], [-0.0625, 0, 0.0625, 0, 0.125, -0.125]])
RECORDED, BURST = np.array([1000, 1001, 1002, 1005, 1006, 1007]), np.array([1028, 1029, 1030])
# Noll's tilt is 2x over the radius: 1 µm rms across 1 m is a slope of 4 µrad.
UM_PER_ARCSEC = 1 / 0.206265 / 4


def true_motion(numbers, reference):
    """(frames, 2) arcsec."""
    return 0.5 * np.column_stack([numbers % 3 - reference % 3, reference % 2 - numbers % 2])


def assert_holds_the_truth(path, numbers, reference):
    with warnings.catch_warnings(action="ignore"):
        system = aotpy.AOSystem.read_from_file(path)
    motion = true_motion(numbers, reference)
    tilts = np.concatenate([sensor.measurements.data for sensor in system.wavefront_sensors], axis=2)
    assert tilts == pytest.approx(motion[:, :, None] - OFFSETS, abs=0.03)
    assert [3600 * source.azimuth_offset for source in system.sources] == pytest.approx([-2, 2])
    modes = system.loops[0].modal_coefficients
    assert modes.data == pytest.approx(UM_PER_ARCSEC * motion, abs=0.03)
    assert modes.time.frame_numbers == numbers.tolist()
    (frames,) = read_tilts(path, windows=6)
    np.testing.assert_array_equal(frames.tilts, tilts)
    # The times of `process` pass through float64 seconds.
    assert np.abs(fits.getdata(path, "WFS_FRAMES")["T_CAMERA_NS"] - stamps_ns(numbers)).max() < 1000
    assert recorded_sensor(path).model_dump(mode="json")["sensor"]["regions"] == REGIONS


def test_a_config_with_regions_and_modes_means_what_it_meant_with_every_default():
    tables = load_config(CONFIG).model_dump(mode="json")
    assert tables["sensor"]["regions"] == REGIONS
    assert tables["modes"]["zernike"] == 2
    in_force = {name: json.loads(text) for name, text in fits.getdata(DATA / "processed.fits.gz", "WFS_SETTINGS")}
    # The folder is where the files were made.
    del in_force["calibration"]["folder"]
    assert tables["version"] == in_force.pop("version")
    for name, table in in_force.items():
        assert {key: tables[name][key] for key in table} == table


def test_a_calibration_with_offsets_for_each_window_has_all_its_parts():
    calibration = read_calibration(DATA / "calibration" / "calibration-0001.fits", load_config(CONFIG))
    y, x = np.indices((56, 72))
    np.testing.assert_array_equal(calibration.dark, 10 + x % 3)
    np.testing.assert_array_equal(calibration.flat, 2000 + x % 3 + y % 2)
    assert np.argwhere(calibration.bad_pixels).tolist() == [[10, 12]]
    np.testing.assert_array_equal(calibration.offsets, OFFSETS)


def test_a_recording_has_the_tilts_of_each_region_and_the_modes():
    assert_holds_the_truth(DATA / "tilts.fits.gz", RECORDED, reference=0)
    assert fits.getdata(DATA / "tilts.fits.gz", "WFS_FRAMES")["FRAMES_MISSING"].tolist() == [0, 0, 0, 2, 0, 0]


def test_an_output_of_process_has_the_tilts_of_each_region_and_the_modes():
    assert_holds_the_truth(DATA / "processed.fits.gz", BURST, reference=BURST[0])


def test_a_burst_replays_with_its_calibration_to_the_true_tilts_and_modes(tmp_path):
    result = run_command("process", CONFIG, DATA / "burst.fits", "-o", tmp_path / "tilts.fits")
    assert result.returncode == 0, result.stderr
    assert_holds_the_truth(tmp_path / "tilts.fits", BURST, reference=BURST[0])


def test_of_a_releases_files_only_the_burst_is_frames():
    assert expand([DATA]) == [DATA / "burst.fits"]
