import resource
from pathlib import Path

import pytest

from tests.stand_ins import assert_clear_error, run_command
from wfs_server import load_config
from wfs_server.errors import ConfigError


@pytest.fixture
def lab(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("lab").mkdir()
    Path("lab/lab.toml").write_text('[simulator]\nscene = "sun.fits"\nscene_scale = 0.1\n')
    return tmp_path.resolve() / "lab"


def calibrate(folder):
    (folder / "calibration").mkdir()
    (folder / "calibration/calibration-0001.fits").touch()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("calibrated", [[], ["lab"], ["lab", "."]])
def test_relative_paths_start_at_the_configs_folder(lab, calibrated):
    for folder in calibrated:
        calibrate(Path(folder))
    config = load_config("lab/lab.toml")
    assert (config.calibration.folder, config.simulator.scene) == (str(lab / "calibration"), str(lab / "sun.fits"))


def test_a_calibration_that_lies_only_in_the_working_folder_is_used_with_a_warning(lab):
    calibrate(lab.parent)
    (lab / "calibration").mkdir()
    with pytest.warns(UserWarning, match=f"Move it to {lab / 'calibration'}"):
        assert load_config("lab/lab.toml").calibration.folder == str(lab.parent / "calibration")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("version = " + "1" * 5000, "4,300 digits"),
        ("[sensor]\nwindow = 0x" + "f" * 5000, "sensor.window"),
        ("version = " + "[" * 2000 + "]" * 2000, "nested too deeply, most in line 1"),
        ("version = " + "{a=" * 2000 + "1" + "}" * 2000, "nested too deeply"),
        ("[sensor]\nwindow" + ".a" * 990 + " = 1", "sensor.window"),
        # From 1,000 parts on, some versions of Python's parser give up, and others leave it to the checks.
        ("[sensor]\nwindow" + ".a" * 2000 + " = 1", r"sensor\.window|line 2: window\.a"),
    ],
    ids=["decimal", "hexadecimal", "lists", "tables", "dotted key", "longer dotted key"],
)
def test_a_value_too_large_for_python_is_a_config_error(tmp_path, text, cause):
    (path := tmp_path / "lab.toml").write_text(text)
    with pytest.raises(ConfigError, match=cause):
        load_config(path)


def test_a_huge_file_is_refused_as_a_config(tmp_path):
    with (path := tmp_path / "frames.raw").open("wb") as file:
        file.truncate(3 << 30)
    with pytest.raises(ConfigError, match="over 64 MiB"):
        load_config(path)


@pytest.mark.slow
def test_a_frame_too_large_for_the_memory_is_a_clear_error(tmp_path):
    (path := tmp_path / "lab.toml").write_text("[camera]\nshape = [16000, 16000]\n")
    result = run_command("check", path, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (2 << 30, 2 << 30)))
    assert_clear_error(result, "not enough memory", "camera.shape")
