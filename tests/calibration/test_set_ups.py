"""Set-ups and files that once gave a wrong config or calibration with no word of it."""

import numpy as np
import pytest
from astropy.io import fits

from tests.calibration.drawn_sensors import Bench, box
from tests.finding import proposal_for
from tests.lenslet_frames import Bench as Fields
from tests.stand_ins import assert_clear_error, config_of, run_command
from wfs_server import Calibration
from wfs_server.calibration.detector import with_dark, with_flat
from wfs_server.config import dump_config, layout
from wfs_server.config.matrix import read_interaction
from wfs_server.errors import ConfigError, InputError
from wfs_server.files.frames import FrameFiles
from wfs_server.files.tables import read_pairs
from wfs_server.sensor.data_range import DataRange

pytestmark = pytest.mark.slow

GRID = np.array([complex(i, j) for i in range(-6, 7) for j in range(-6, 7)])


def spots(points, side, streak=0.0, length=40):
    y, x = np.indices((side, side))
    image = np.zeros((side, side))
    for point in points:
        across, down = (np.exp(-((each / 1.5) ** 2) / 2) for each in (x - point.real, y - point.imag))
        along_y, along_x = (1 / (1 + (each / length) ** 2) for each in (y - point.imag, x - point.real))
        image += across * down + streak * (across * along_y + down * along_x)
    return image / image.max()


def assert_found(proposal, points, tolerance):
    centres = np.array(proposal.config.geometry.points()) @ [1, 1j]
    assert len(centres) == len(points)
    assert abs(centres[:, None] - points).min(axis=1).max() < tolerance


def test_faint_spots_among_hot_pixels_are_found_or_a_dark_is_asked_for(tmp_path):
    random, points = np.random.default_rng(0), 92 + 92j + 24 * GRID[abs(GRID) < 3.2]
    dark = 100 + (random.random((184, 184)) < 0.005) * random.uniform(500, 2700, (184, 184))
    fits.writeto(tmp_path / "c.fits", random.normal(dark + 150 * spots(points, 184), 4, (8, 184, 184)).astype("u2"))
    assert_clear_error(run_command("calibrate", "geometry", "c.fits", cwd=tmp_path), "--dark")
    assert not (tmp_path / "geometry.toml").exists()
    assert_found(proposal_for(list(fits.getdata(tmp_path / "c.fits")), dark), points, 0.3)


@pytest.mark.parametrize("light", [100, 200])
def test_cells_are_not_put_on_a_bias_around_a_faint_pupil(light):
    bench = Bench((22.4, 22.4j), box(20, 20), radii=(0, 4.2), side=300, softness=2)
    frame = bench.random.normal(1400 + light * (bench.frame() - 100) / 2000, 12)
    frame[:, :8] -= 200
    with pytest.raises(InputError):
        proposal_for([frame])


@pytest.mark.parametrize(("streak", "length", "hole"), [(0.05, 150, 1.6), (0.15, 40, 0), (0.3, 40, 1.6)])
def test_diffraction_streaks_get_no_cells(streak, length, hole):
    points = 160 + 160j + 22.3 * GRID[(abs(GRID) < 4.6) & (abs(GRID) >= hole)]
    frame = np.random.default_rng(0).poisson(100 + 2000 * spots(points, 320, streak, length))
    assert_found(proposal_for([frame]), points, 0.5)


@pytest.mark.parametrize(("pitch", "stop", "side"), [(48, 44, 112), (30, 28, 70), (36, 33, 90)])
def test_two_by_two_lenslets_get_their_own_centres(pitch, stop, side):
    first = (side - pitch) / 2 - 0.2
    bench = Bench((pitch, pitch * 1j), box(stop, stop), radii=(0, 1.5), middle=complex(first, first), side=side)
    kept = (bench.points.real > first - 1) & (bench.points.imag > first - 1)
    bench.points, bench.light = bench.points[kept], bench.light[kept]
    for frames in ([bench.frame()], bench.cube(6)):
        assert_found(proposal_for(frames), bench.points, 0.2)


def write_unordered(path, values, dtype, zero=0):
    """As DARC does: a standard header, and the host's own bytes."""
    header = fits.PrimaryHDU(np.zeros(values.shape, dtype)).header
    header.update(UNORDERD=True, **({"BZERO": zero} if zero else {}))
    data = (values - zero).astype(f"<{dtype}").tobytes()
    path.write_bytes(header.tostring().encode() + data + bytes(-len(data) % 2880))
    return path


@pytest.mark.parametrize(("dtype", "zero"), [("i2", 0), ("i2", 32768), ("i4", 0), ("f4", 0)])
def test_unordered_fits_frames_matrices_and_tables_are_read_little_endian(tmp_path, dtype, zero):
    values = np.random.default_rng(0).integers(0, 4000, (2, 170, 12))
    frames = FrameFiles([write_unordered(tmp_path / "cube.fits", values, dtype, zero)])
    np.testing.assert_array_equal(list(frames), values)
    matrix = write_unordered(tmp_path / "im.fits", values[0], dtype, zero)
    np.testing.assert_array_equal(read_interaction(config_of(seeing={"interaction": str(matrix)})), values[0])
    table = write_unordered(tmp_path / "centres.fits", values[0, :, :2], dtype, zero)
    np.testing.assert_array_equal(read_pairs(table), values[0, :, :2])


def test_a_frame_counter_in_the_first_pixels_is_no_light(tmp_path):
    frames = np.array(Fields(across=3, pitch=40).cube(6, 0.5)[0], "u2")
    frames[:, 0, 0], frames[:, 0, 1] = 40_000 + np.arange(6), 51_234
    fits.writeto(tmp_path / "c.fits", frames)
    assert run_command("calibrate", "geometry", "c.fits", "--bits", 12, cwd=tmp_path).returncode == 0
    result = run_command("process", "geometry.toml", "c.fits", "--output", "t.csv", cwd=tmp_path)
    assert result.returncode == 0
    assert "camera.bits" not in result.stdout + result.stderr


@pytest.mark.parametrize("how", ["signed", "less a dark", "eight bits", "sound", "hot pixels"])
def test_counts_that_have_wrapped_around_are_named(how):
    frame = np.array(Fields().cube(1, 0.5)[0][0], int)
    level, hot = int(np.percentile(frame, 70)), np.random.default_rng(0).random(frame.shape) < 0.02
    pixels = {
        "signed": (frame * (32768 / level)).astype("u2").view("i2"),
        "less a dark": (frame - level).astype("u2"),
        "eight bits": (frame * (256 / level)).astype(int).astype("u1"),
        "sound": frame,
        "hot pixels": np.where(hot, 4095, frame),
    }[how]
    data = DataRange()
    data.add(pixels)
    kinds = [finding.kind for finding in data.findings(config_of().camera, 0.05)]
    assert ("wrapped" in kinds) == (how not in ("sound", "hot pixels"))


def test_calibrate_geometry_names_the_wrap(tmp_path):
    frames = np.array(Fields().cube(4, 0.5)[0])
    fits.writeto(tmp_path / "c.fits", (frames * (32768 / np.percentile(frames, 70))).astype("u2").view("i2"))
    result = run_command("calibrate", "geometry", "c.fits", cwd=tmp_path)
    assert "wrapped around" in result.stdout + result.stderr


@pytest.mark.parametrize("odd", [{}, {0: 4095}, {4: 4095}, {0: 4095, 1: 900, 9: 0}], ids=str)
@pytest.mark.parametrize("kind", ["dark", "flat"])
def test_frames_whose_light_is_unlike_the_rest_are_left_out_and_counted(kind, odd):
    bench, told = Fields(), []
    frames = np.array(bench.darks(10) if kind == "dark" else bench.flats(10), float) + 50
    good = np.delete(frames, list(odd), axis=0).mean(axis=0)
    for number, level in odd.items():
        frames[number] = level
    made = (with_dark if kind == "dark" else with_flat)(Calibration(), frames, bench.config(20, 5), told=told.append)
    assert told == [len(odd)]
    np.testing.assert_allclose(getattr(made, kind), good, rtol=1e-6)


def test_the_commands_say_how_many_frames_they_left_out(tmp_path):
    bench = Fields()
    (tmp_path / "s.toml").write_text(dump_config(bench.config(20, 5)))
    darks = np.array(bench.darks(10), "u2")
    darks[3] = 4095
    fits.writeto(tmp_path / "dark.fits", darks)
    fits.writeto(tmp_path / "c.fits", np.array(bench.cube(3, 0.5)[0], "u2"))
    for command in (["process", "s.toml", "c.fits", "-o", "t.csv"], ["calibrate", "geometry", "c.fits"]):
        result = run_command(*command, "--dark", "dark.fits", cwd=tmp_path)
        assert "left out 1 frame " in result.stdout + result.stderr


def test_listed_centres_have_a_limit_and_a_heap_of_them_is_refused_from_its_first_pairs(monkeypatch):
    with pytest.raises(ConfigError, match=r"geometry\.centres.*16384"):
        config_of(geometry={"layout": "list", "centres": [[50.0, 50.0]] * 16_385})
    compared = []
    monkeypatch.setattr(layout, "abs", lambda value: compared.append(1) or abs(value), raising=False)
    with pytest.raises(ConfigError, match="overlap"):
        config_of(geometry={"layout": "list", "centres": [[50.0, 50.0]] * 8000})
    assert 0 < len(compared) < 10 * 8000
