import numpy as np
import pytest
from astropy.io import fits

from tests.scenes import random_sky, rms
from tests.stand_ins import assert_clear_error, run_command
from wfs_server import Config, Flag

pytestmark = pytest.mark.slow

SHIFTS = np.random.default_rng(0).uniform(-4, 4, (4, 2, 85)) * np.arange(4).clip(0, 1)[:, None, None]
FRAMES = np.array([np.zeros((464, 480), "u2"), *(random_sky().frame(Config(), shifts) for shifts in SHIFTS)])


@pytest.fixture
def cube(tmp_path):
    fits.writeto(tmp_path / "cube.fits", FRAMES, fits.Header({"DATE-OBS": "2026-06-01T10:00:00", "CADENCE": 0.5}))
    return tmp_path / "cube.fits"


def test_every_frame_gets_a_row_that_aotpy_reads(cube, tmp_path, read_aot):
    result = run_command("process", "sst85.toml", cube, "--output", tmp_path / "tilts.fits", cwd=tmp_path)
    assert (result.returncode, "Measuring" in result.stderr, "Warning" in result.stderr) == (0, True, False)
    file = read_aot(tmp_path / "tilts.fits")
    assert (file.tilts.shape, file.sensor.measurements.unit, file.sensor.n_valid_subapertures) == (
        (5, 2, 85),
        "arcsec",
        85,
    )
    assert rms(file.tilts[1:] - 0.41 * SHIFTS) < 0.01
    assert file.rows["FLAGS"].tolist() == [[Flag.NO_REFERENCE | Flag.DARK] * 85] + [[0] * 85] * 4
    assert file.sensor.subaperture_intensities.data[1:] == pytest.approx(0.45 * 4095, rel=0.02)
    assert (file.time.frame_numbers, file.time.timestamps) == ([0, 1, 2, 3, 4], [1780308000 + k / 2 for k in range(5)])
    assert (file.header["DATE-END"], file.header["WFSREC"]) == ("2026-06-01T10:00:02.000000", 1)
    assert (file.centres[42], file.settings["sensor"]["window"]) == ([239.5, 231.5], 24)


def test_a_long_file_has_its_reference_renewed_and_replaced_on_its_own_clock(rig, tmp_path, read_aot):
    rig.configure(
        reference={"interval_s": 1.0, "lost_s": 0.1},
        geometry={"count": 7, "centre": [80, 70]},
        camera={"shape": [140, 160]},
    )
    home, other = (random_sky(seed).frame(rig.config) for seed in (0, 1))
    fits.writeto(tmp_path / "long.fits.gz", np.array([home] * 250 + [other] * 50))
    run_command("process", rig.path, tmp_path / "long.fits.gz", "-o", tmp_path / "tilts.fits")
    rows = read_aot(tmp_path / "tilts.fits").rows
    assert rows["FRAME"].tolist() == list(range(300))
    assert [rows[k][["REFERENCE", "ZERO_POINT", "STATE"]].tolist() for k in (99, 249, 255, 299)] == [
        (1, 1, b"tracking"),
        (3, 1, b"tracking"),
        (3, 1, b"lost"),
        (4, 2, b"tracking"),
    ]


def test_nothing_is_overwritten_unasked_and_a_bad_input_leaves_nothing(cube, tmp_path):
    output = tmp_path / "tilts.fits"
    output.write_text("earlier")
    assert_clear_error(run_command("process", "sst85", cube, "-o", output), output, "--overwrite")
    assert_clear_error(run_command("process", "sst85", cube, "-o", cube, "--overwrite"), "one of the inputs")
    cube.write_bytes(cube.read_bytes()[:1_000_000])
    assert_clear_error(run_command("process", "sst85", cube, "-o", output, "--overwrite"), cube, "truncated")
    assert (output.read_text(), len(list(tmp_path.iterdir()))) == ("earlier", 2)


def test_the_daemon_replays_a_file(rig, cube):
    rig.configure(camera={"source": "fits", "path": cube.name, "repeat": True})
    rig.start("serve")
    message = rig.wait_for(
        rig.tilts(newest=False), lambda message: message.state == "tracking" and message.frame % 5 == 3
    )
    # The zero point is the tip-tilt of whichever frame the daemon saw first.
    errors = message.tilts - 0.41 * SHIFTS[2]
    zero_points = [np.zeros(2), *(0.41 * SHIFTS.mean(axis=2))]
    assert min(rms(errors + zero_point[:, None]) for zero_point in zero_points) < 0.01
