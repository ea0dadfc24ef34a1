import numpy as np
import pytest
from astropy.io import fits

from tests.lenslet_frames import Bench
from tests.scenes import rms
from tests.stand_ins import assert_clear_error, run_command
from wfs_server import Calibration, Sensor
from wfs_server.calibration.detector import with_dark, with_flat
from wfs_server.errors import InputError
from wfs_server.files.calibrations import CalibrationFolder

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("dirt", [0, 0.04])
@pytest.mark.parametrize(
    ("tremble", "spread", "at"),
    [(0.05, None, (0, 0)), (0, 0.03, (0, 0)), (0, 0.6, (0, 0)), (0, 1.5, (0, 0)), (0, 0.6, (30, 20))],
    ids=["trembling", "in closed loop", "in open loop", "in poor seeing", "other granules"],
)
def test_a_steady_sun_is_refused_as_a_flat_unless_forced(tremble, spread, at, dirt):
    if dirt and at != (0, 0):
        dirt = 0.01
    bench = Bench(dirt=dirt)
    steady, scene = bench.cube(8, tremble)[0], bench.cube(8, spread, at)[0] if spread else ()
    with pytest.raises(InputError, match=r"shows the scene.*--force"):
        with_flat(Calibration(), steady, bench.config(20, 5), scene=scene)
    assert with_flat(Calibration(), steady, bench.config(20, 5), scene=scene, force=True).kinds == ["flat"]


@pytest.mark.parametrize("dirt", [0, 0.01, 0.04, 0.08])
@pytest.mark.parametrize("spread", [None, 0.03, 0.6])
def test_a_flat_that_shows_dirt_is_accepted(dirt, spread):
    bench = Bench(dirt=dirt)
    scene = bench.cube(8, spread)[0] if spread else ()
    assert with_flat(Calibration(), bench.flats(), bench.config(20, 5), scene=scene).kinds == ["flat"]


def test_a_flat_from_a_moving_telescope_is_accepted():
    bench = Bench(dirt=0.02)
    places = np.random.default_rng(1).uniform(-40, 40, (60, 2))
    sweep = [bench.frame(np.zeros((2, 16)), at) for at in places]
    assert with_flat(Calibration(), sweep, bench.config(20, 5), scene=bench.cube(8, 0.6)[0]).kinds == ["flat"]


@pytest.mark.parametrize("stop", [32, 60], ids=["with unlit pixels", "lit all over"])
@pytest.mark.parametrize("form", ["raw", "dark-subtracted", "normalised"])
@pytest.mark.parametrize("dark_first", [True, False])
def test_a_flat_may_be_raw_dark_subtracted_or_normalised(form, stop, dark_first):
    bench = Bench(dirt=0.04, stop=stop)
    config, pattern = bench.config(20, 5), np.random.default_rng(3).integers(0, 400, (144, 144))
    dark, flat = (np.mean(frames, axis=0) + pattern for frames in (bench.darks(), bench.flats(32)))
    flat = {"raw": flat, "dark-subtracted": flat - dark, "normalised": (flat - dark) / np.median(flat - dark)}[form]
    steps = [lambda c: with_dark(c, [dark], config), lambda c: with_flat(c, [flat], config)]
    first, second = steps if dark_first else steps[::-1]
    sensor, (frames, truth) = Sensor(config, second(first(Calibration()))), bench.cube(4, 0.6)
    sensor.set_reference(frames[0] + pattern)
    assert rms([sensor.process(frame + pattern).shifts for frame in frames] - truth) < 0.03


def test_files_calibrate_with_no_daemon_and_a_running_one_takes_them_up(rig, tmp_path, monkeypatch):
    bench = Bench(dirt=0.04)
    rig.configure(**bench.tables(20, 5), calibration={"folder": str(tmp_path / "cal")})
    folder = CalibrationFolder(rig.config)
    files = {"dark": bench.darks(), "flat": bench.flats(), "sun": bench.cube(8, 0.05)[0], "bad": [np.eye(144)]}
    for name, frames in files.items():
        fits.writeto(tmp_path / f"{name}.fits", np.array(frames))
    np.savetxt(tmp_path / "offsets.txt", np.full((16, 2), 0.25))

    def calibrate(*arguments):
        return run_command("calibrate", *arguments, "-c", rig.path, cwd=tmp_path)

    with monkeypatch.context() as alone:
        alone.setenv("WFS_SERVER_ANSWER_S", "0.05")
        assert_clear_error(calibrate("flat", "sun.fits"), "sun.fits", "shows the scene", "--force")
        for arguments in (["dark", "dark.fits"], ["offsets", "--file", "offsets.txt"], ["bad-pixels", "bad.fits"]):
            assert "No daemon" in calibrate(*arguments).stdout
        assert folder.latest().kinds == ["dark", "bad_pixels", "offsets"]
        calibrate("clear", "dark")
        assert folder.latest().kinds == ["bad_pixels", "offsets"]
        calibrate("restore", "calibration-0001.fits")
        assert folder.latest().kinds == ["dark"]
    rig.start("serve")
    assert "now uses it" in calibrate("flat", "flat.fits").stdout
    assert rig.ask("status")["calibration"]["file"] == folder.latest().name == "calibration-0006.fits"
    assert folder.latest().flat == pytest.approx(np.mean(files["flat"], axis=0))


@pytest.mark.parametrize("has_later_frames", [False, True])
def test_a_flat_of_the_sun_in_focus_does_not_replace_a_good_one_though_it_beats_none(has_later_frames):
    bench = Bench(dirt=0.03)
    config = bench.config(20, 4)
    good = with_flat(Calibration(), bench.flats(32), config)
    later = bench.cube(12, 1.5)[0] if has_later_frames else []
    with pytest.raises(InputError, match="than they do now"):
        with_flat(good, bench.cube(64, 1.5)[0], config, earlier=bench.cube(2, 1.5)[0], later=later)
    assert with_flat(good, bench.flats(32), config, later=later).flat is not good.flat
