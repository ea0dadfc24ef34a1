"""The state file, and darks for several exposures."""

import os
import time

import numpy as np
import pytest

from tests.scenes import random_sky
from tests.stand_ins import config_of
from wfs_server import Calibration, Sensor
from wfs_server.calibration import stored
from wfs_server.config.reader import with_changes
from wfs_server.errors import InputError
from wfs_server.files import resume
from wfs_server.files.calibrations import CalibrationFolder
from wfs_server.files.resume import StateFile

TABLES = {"geometry": {"count": 7}, "sensor": {"backend": "cpu"}, "reference": {"resume_s": 100.0}}
HOME, MOVED = (random_sky().frame(config_of(**TABLES), np.full((2, 7), shift), noise=0.003) for shift in (0, 1.3))


@pytest.fixture
def config(tmp_path):
    return config_of(**TABLES, calibration={"folder": str(tmp_path)}, camera={"exposure_us": 300.0})


@pytest.fixture
def left(config):
    """The sensor of a daemon that has left its state."""
    sensor = Sensor(config)
    sensor.set_reference(HOME)
    setup = sensor.setup.with_mask([2]).with_lock_point(0.5, 0).with_exposure({"gain": 3.0})
    sensor.install(setup.with_settings({"mismatch": "adf2", "refine": True}))
    StateFile(config).write(sensor.setup)
    return sensor


def resumed(config):
    return StateFile(config).resumed(Sensor(config).setup)


def test_a_resumed_setup_measures_the_same(config, left):
    setup = resumed(config)
    assert (setup.config, setup.counts) == (left.config, left.setup.counts)
    np.testing.assert_array_equal(setup.meter.measure(MOVED).tilts, left.setup.meter.measure(MOVED).tilts)


def test_a_key_that_was_edited_in_the_config_wins(config, left):
    settings = resumed(with_changes(config, {"sensor": {"mismatch": "adf"}})).config.sensor
    assert (settings.mismatch, settings.refine) == ("adf", True)


def test_a_resumed_reference_is_tried_and_one_of_another_scene_is_replaced(config, left):
    for frame, counts in ((MOVED, (2, 2)), (random_sky(1).frame(config, noise=0.003), (2, 3))):
        sensor = Sensor(config)
        sensor.install(resumed(config))
        sensor.supervisor.unattended = True
        sensor.supervisor.request_renewal()
        for number in range(20):
            sensor.process(frame, number / 10)
        assert sensor.setup.counts == counts


def test_an_old_file_another_geometry_and_a_later_format_are_passed_over(config, left, monkeypatch):
    with pytest.raises(InputError, match="another geometry"):
        resumed(with_changes(config, {"geometry": {"pitch": 49.0}}))
    with monkeypatch.context() as patch, pytest.raises(InputError, match="format is 1, not 0"):  # noqa: PT012
        patch.setattr(resume, "FORMAT_VERSION", 0)
        resumed(config)
    os.utime(StateFile(config).path, (0, time.time() - 101))
    with pytest.raises(InputError, match="s old"):
        resumed(config)
    StateFile(config).touch()
    assert resumed(config).referenced


def test_a_damaged_file_is_passed_over_or_read_right(config, left):
    file, fresh, random = StateFile(config), Sensor(config).setup, np.random.default_rng(0)
    whole, refused = file.path.read_bytes(), 0
    flipped = [whole[:at] + bytes([whole[at] ^ 0x55]) + whole[at + 1 :] for at in (*range(80), *range(-250, -1, 3))]
    for content in [b"", b"text", *(whole[:end] for end in random.integers(1, len(whole), 10)), *flipped[::3]]:
        file.path.write_bytes(content)
        try:
            assert file.resumed(fresh).lock_point == (0.5, 0)
        except InputError:
            refused += 1
    assert refused > 12


def test_darks_are_kept_for_each_exposure_and_the_flat_keeps_its_own(config):
    long, short = (np.full(HOME.shape, level, "f4") for level in (200, 100))
    shorter = with_changes(config, {"camera": {"exposure_us": 150.0}})
    flat = np.random.default_rng(0).normal(2000, 20, HOME.shape)
    stored.save(Calibration().with_image("dark", long, config).with_image("flat", flat, config), config)
    stored.amend(lambda calibration: calibration.with_image("dark", short, shorter), shorter)
    gains = []
    for start in (config, shorter):
        setup = Sensor(start, CalibrationFolder(start).latest()).setup
        for exposure_us, level in ((150.0, 100), (300.0, 200), (40.0, 200)):
            setup = setup.with_exposure({"exposure_us": exposure_us})
            assert setup.calibration.dark.mean() == level
            gains.append(setup.regions[0].corrections.windows.gain)
    assert np.ptp(gains, axis=0).max() == 0
    with pytest.raises(InputError, match="cannot change while running"):
        setup.with_exposure({"bits": 8})
