from types import SimpleNamespace

import numpy as np
import pytest
from astropy.io import fits
from typer.testing import CliRunner

from wfs_server.cli.calibrate import app
from wfs_server.config import CameraConfig, load_config
from wfs_server.errors import InputError
from wfs_server.files.calibrations import CalibrationFolder
from wfs_server.findings import texts_of
from wfs_server.simulator.scene import load_scene
from wfs_server.sources.files import FileSource

FRAME = np.random.default_rng(0).integers(100, 111, (42, 82)).astype("u2")


def source(path, **keys):
    return FileSource(
        CameraConfig(source="fits", path=str(path), shape=FRAME.shape, **keys), SimpleNamespace(connect=lambda _: None)
    )


def planes(path):
    fits.HDUList([fits.PrimaryHDU(FRAME), fits.ImageHDU(FRAME + 50, name="DARK")]).writeto(path)
    return path


def test_the_source_plays_the_frames_and_logs_what_it_leaves_out(tmp_path, caplog):
    played = source(planes(tmp_path / "f.fits"))
    np.testing.assert_array_equal(played.receive(wait=False).pixels, FRAME)
    assert "left out HDU 1 (DARK)" in caplog.text
    assert "camera.hdu chooses another" in caplog.text
    assert played.findings == []


@pytest.mark.parametrize("hdu", ["dark", 1, "1"])
def test_the_source_plays_the_plane_that_its_key_names(tmp_path, hdu):
    played = source(planes(tmp_path / "f.fits"), hdu=hdu)
    np.testing.assert_array_equal(played.receive(wait=False).pixels, FRAME + 50)


def test_a_refusal_names_a_remedy_that_this_input_has(tmp_path):
    path = tmp_path / "f.fits"
    fits.HDUList([fits.PrimaryHDU(), *(fits.ImageHDU(FRAME, name=name) for name in ("DARK", "FLAT"))]).writeto(path)
    with pytest.raises(InputError, match=r"Name them with camera\.hdu"):
        source(path)
    with pytest.raises(InputError, match=r"camera\.hdu SCI names none"):
        source(path, hdu="SCI")
    with pytest.raises(InputError, match=r"FLAT.*save it as a file of its own"):
        load_scene(path, 0.05)


@pytest.mark.parametrize(
    ("gain", "words"), [(100, ("10000 to 11000", "camera.bits")), (0.001, ("0.1 to 0.11", "dark"))]
)
def test_the_source_gives_the_range_of_pixels_that_are_not_counts(tmp_path, gain, words):
    np.save(tmp_path / "f.npy", FRAME * gain)
    (warning,) = texts_of(source(tmp_path / "f.npy").findings)
    assert all(word in warning for word in words)


def test_calibrate_takes_the_plane_that_hdu_names(tmp_path, monkeypatch):
    monkeypatch.setattr("wfs_server.cli.calibrate._daemon_status", lambda _: None)
    (config := tmp_path / "lab.toml").write_text(
        "sensor = {window = 24, search = 4}\ncamera = {shape = [42, 82]}\n"
        'geometry = {layout = "list", centres = [[20.5, 20.5], [60.5, 20.5]]}\n'
        f'calibration = {{folder = "{tmp_path}"}}\n'
    )
    result = CliRunner().invoke(app, ["dark", str(planes(tmp_path / "f.fits")), "--hdu", "dark", "-c", str(config)])
    assert result.exit_code == 0, result.exception
    np.testing.assert_array_equal(CalibrationFolder(load_config(config)).latest().dark, FRAME + 50)
