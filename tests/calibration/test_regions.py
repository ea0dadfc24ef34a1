"""Calibrating a sensor that has several regions, through the commands."""

import re
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import tomli_w
from astropy.io import fits
from typer.testing import CliRunner

from tests.calibration.drawn_sensors import HEX, Bench, box, disc, score
from tests.scenes import rms
from tests.sensor.test_regions import OFFSETS, SHIFTS, TABLES, N, by_region, frame
from tests.stand_ins import assert_clear_error, run_command
from wfs_server import Flag, load_config
from wfs_server.cli.app import app
from wfs_server.config.reader import with_changes
from wfs_server.errors import InputError
from wfs_server.files.calibrations import CalibrationFolder

pytestmark = pytest.mark.slow

RANDOM = np.random.default_rng(3)
DARK, GAIN = RANDOM.uniform(60, 200, (240, 240)), RANDOM.uniform(0.85, 1.15, (240, 240))
DARK[40, 66] = 3000  # in the first window of region 2
BAD = np.zeros((240, 240), "u1")
BAD[32:48, 6:14] = 1  # half of the first window of region 0


def raw(light):
    return np.round(DARK + GAIN * light).astype("<u2")


def command(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)))


@pytest.mark.parametrize("windows", [N, 3 * N])
def test_a_calibration_from_files_corrects_every_region_and_suits_no_others(rig, tmp_path, monkeypatch, windows):
    monkeypatch.setattr("wfs_server.cli.calibrate._daemon_status", lambda _: None)
    rig.configure(**TABLES, calibration={"folder": str(tmp_path / "calibration")})
    offsets = np.random.default_rng(4).normal(0, 0.2, (2, windows))
    np.savetxt(tmp_path / "offsets.txt", offsets.T)
    for kind, image in (("dark", raw(0)), ("flat", raw(2000)), ("bad-pixels", BAD)):
        fits.writeto(tmp_path / f"{kind}.fits", image)
        assert command("calibrate", kind, tmp_path / f"{kind}.fits", "-c", rig.path).exception is None
    other = with_changes(rig.config, {"sensor": {"regions": OFFSETS[::-1]}})
    assert CalibrationFolder(other).latest().kinds == ["dark", "flat", "bad_pixels"]
    assert command("calibrate", "offsets", "--file", tmp_path / "offsets.txt", "-c", rig.path).exception is None
    with pytest.raises(InputError, match=r"other sensor\.regions"):
        CalibrationFolder(other).latest()
    fits.writeto(tmp_path / "cube.fits", np.array([raw(frame()), raw(frame(SHIFTS, seed=1))]))
    assert command("process", rig.path, tmp_path / "cube.fits", "-o", tmp_path / "t.fits").exception is None
    tilts = np.hstack([fits.getdata(tmp_path / "t.fits", f"TILTS_{r}")[1] for r in range(3)])
    assert fits.getdata(tmp_path / "t.fits", "WFS_FRAMES")["FLAGS"][1].tolist() == [Flag.MASKED] + [0] * (3 * N - 1)
    # Each region's mean reads zero in the frame of its reference.
    expected = np.tile(-offsets, 3 * N // windows).reshape(2, 3, N)
    expected[:, 0, 0] = np.nan
    expected = (expected - np.nanmean(expected, axis=2, keepdims=True)).reshape(2, -1) + 0.41 * np.hstack(SHIFTS)
    assert rms((tilts - expected)[:, 1:]) < 0.02


def test_the_daemon_takes_a_dark_a_flat_and_each_window_s_offsets(rig, camera):
    def calibrate(kind, pixels):
        camera.until(pixels, lambda _: True)
        with ThreadPoolExecutor(1) as pool:
            reply = pool.submit(rig.ask, "calibrate", kind=kind, frames=2)
            camera.until(pixels, lambda _: reply.done())
        return reply.result()

    rig.configure(**TABLES)
    rig.start("serve")
    calibrate("dark", raw(0))
    assert calibrate("flat", raw(2000))["bad_pixels"] == 1
    aberrations = 0.4 * (SHIFTS - SHIFTS.mean(axis=2, keepdims=True))
    assert calibrate("offsets", raw(frame(aberrations)))["unmeasured"] == []
    assert rig.ask("set_bad_pixels", pixels=np.argwhere(BAD.T).tolist())["masked"] == [0]
    with ThreadPoolExecutor(1) as pool:
        renewed = pool.submit(rig.ask, "new_reference")
        camera.until(raw(frame(aberrations)), lambda _: renewed.done())
    renewed.result()
    still, moved = (camera.measure(raw(frame(aberrations + step, seed=1))) for step in (0, SHIFTS / 2))
    assert np.flatnonzero(moved.flags).tolist() == [0]
    assert rms(still.tilts) < 0.03
    assert rms((by_region(moved.tilts - still.tilts) - 0.41 * SHIFTS / 2)[:, :, 1:]) < 0.02


def find_geometry(bench, folder, regions):
    fits.writeto(folder / "cube.fits", np.array(cube := bench.cube(), "u2"))
    start = {"sensor": {"regions": regions}, "modes": {"zernike": 2}}
    (folder / "start.toml").write_text(tomli_w.dumps(start))
    options = "-c", folder / "start.toml", "-o", folder / "lab.toml"
    return cube, command("calibrate", "geometry", folder / "cube.fits", *options)


@pytest.mark.parametrize(
    ("steps", "stop", "regions", "least"),
    [
        ((70, 70j), box(62, 62), [[x, y] for y in (-16, 0, 16) for x in (-16, 0, 16)], 24),
        ((70, 70j), box(64, 34), [[-18, 0], [0, 0], [18, 0]], 22),
        ((72, 72 * HEX), disc(64), [[-14, 0], [14, 0], [0, 10.5]], 22),
    ],
    ids=["square", "oblong", "round"],
)
def test_geometry_keeps_the_regions_and_fits_them_inside_the_stop(tmp_path, steps, stop, regions, least):
    bench = Bench(steps, stop, radii=(0, 1.5), side=240)
    cube, result = find_geometry(bench, tmp_path, regions)
    assert result.exception is None
    config = load_config(tmp_path / "lab.toml")
    assert (np.array(config.sensor.regions).tolist(), config.modes.zernike) == (regions, 2)
    corners = (np.array(regions) @ [1, 1j])[:, None] + config.sensor.cell / 2 * np.array(
        [1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j]
    )
    assert (stop(corners).min() > bench.softness, config.sensor.cell >= least) == (True, True)
    valid, error = score(config, cube, np.tile(bench.shifts[:, :, bench.match(config)[0]], len(regions)))
    assert (valid > 0.97, error < 0.08) == (True, True)


@pytest.mark.parametrize("region", [[0, 14], [0, 35], [31, 0], [0, 70], [1e9, 0]], ids=str)
def test_geometry_names_a_region_that_the_stop_leaves_no_room_for(tmp_path, region):
    _, result = find_geometry(Bench((70, 70j), box(64, 34), radii=(0, 1.5), side=240), tmp_path, [[-18, 0], region])
    assert isinstance(result.exception, InputError)
    assert re.search(r"sensor\.regions\[1\] = .* does not fit", str(result.exception))
    assert not list(tmp_path.glob("lab.*"))


@pytest.mark.parametrize("name", ["check", "serve"])
@pytest.mark.parametrize("fault", ["region", "shape", "nan"])
def test_a_bad_region_or_matrix_gets_one_message(rig, tmp_path, name, fault):
    matrix = np.ones((2, 2 * N + (fault == "shape")))
    matrix[1, 3] = np.nan if fault == "nan" else 0
    np.save(tmp_path / "m.npy", matrix)
    rig.configure(**TABLES, modes={"matrix": "m.npy"})
    if fault == "region":
        rig.path.write_text(rig.path.read_text().replace("[26.5, 0.5]", "[36.5, 0.5]"))
    words = {"region": ["sensor.regions[2]"], "shape": ["m.npy", "(2, 19)"], "nan": ["m.npy", "NaN", "row 1, column 3"]}
    assert_clear_error(result := run_command(name, rig.path), *words[fault])
    assert len(result.stderr.splitlines()) == 1
