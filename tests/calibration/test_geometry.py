"""`calibrate geometry` on drawn sensors, whose centres, stops and shifts are known."""

import numpy as np
import pytest
from astropy.io import fits
from PIL import Image
from typer.testing import CliRunner

from tests.calibration.drawn_sensors import BIAS, HEX, Bench, box, disc, hexagon, score
from tests.finding import proposal_for
from tests.scenes import shared_file
from tests.stand_ins import assert_clear_error, config_of, run_command
from wfs_server import Calibration, Sensor, load_config
from wfs_server.calibration.lenslets.footage import Footage
from wfs_server.cli.app import app
from wfs_server.errors import InputError

pytestmark = pytest.mark.slow

TURN = np.exp(0.06j)
STOPS = {
    "small": ("square", {"steps": (34, 34j), "stop": box(22, 22)}),
    "soft": ("square", {"steps": (37.3, 37.3j), "stop": box(30, 30), "softness": 1.5}),
    "thin gaps": ("square", {"steps": (25, 25j), "stop": box(23, 23), "softness": 0.5}),
    "round": ("square", {"steps": (36 * TURN, 36j * TURN), "stop": disc(33)}),
    "round on hex": ("hex", {"steps": (38, 38 * HEX), "stop": disc(35)}),
    "hexagonal": ("hex", {"steps": (40, 40 * HEX), "stop": hexagon(37)}),
    "square on hex": ("hex", {"steps": (36, 36 * HEX), "stop": box(28, 28)}),
    "rectangular": ("rectangular", {"steps": (27, 42j), "stop": box(24, 38), "radii": (0, 2.9)}),
    "four": ("square", {"steps": (60, 60j), "stop": box(50, 50), "radii": (0, 1.5), "middle": 30 + 30j, "side": 122}),
    "obstructed, dim rim": (
        "square",
        {"steps": (26, 26j), "stop": box(23, 23), "radii": (1.2, 3.3), "light": lambda r: np.where(r > 2.9, 0.4, 1)},
    ),
}


@pytest.mark.parametrize("source", ["flat", "sunspot"])
@pytest.mark.parametrize("name", STOPS)
def test_cells_lie_inside_stops_of_any_shape_and_read_the_true_shifts(name, source):
    layout, design = STOPS[name]
    bench = Bench(**design)
    bench.points = bench.points[(bench.points.real > 0) & (bench.points.imag > 0)]
    cube = bench.cube(3, spot=0.75 * (source == "sunspot"))
    found = proposal_for([bench.frame()] if source == "flat" else cube)
    numbers, worst = bench.match(found.config)
    assert (found.lattice.layout, sorted(numbers)) == (layout, list(range(len(bench.points))))
    assert worst < (0.1 if source == "flat" else 0.2)
    geometry = Sensor(found.config).geometry
    corners = (geometry.origins - geometry.search) @ [1, 1j] - bench.points[numbers]
    depth = bench.stop(corners[:, None] + (geometry.cell - 1) * np.array([0, 1, 1j, 1 + 1j])).min()
    assert depth > 1.6 * bench.softness
    if name == "four":
        assert geometry.cell == 40, "a stop with room to spare gets the default cell"
    else:
        assert depth < 2 * bench.softness + 2.5
    valid, error = score(found.config, cube, bench.shifts[:, :, numbers])
    assert valid >= 0.97
    assert error < (0.04 if geometry.cell >= 20 else 0.06)


TOUCHING = {"steps": (20, 20j), "stop": box(20, 20), "softness": 1e-3, "middle": 89.5 + 89.5j, "side": 180}


@pytest.mark.parametrize(
    ("changes", "spot", "count"),
    [
        ({"radii": (0, 4.2)}, 0, 57),
        ({"radii": (0, 4.2)}, 0.75, 57),
        ({"radii": (1.2, 4.2), "light": lambda r: np.clip(4.5 - r, 0, 1)}, 0, 52),
        ({"radii": (0, 9)}, 0, 81),
        ({"radii": (0, 3.7), "middle": 87.5 + 93.5j, "softness": 0.5}, 0, 45),
    ],
    ids=["round pupil", "sunspot", "obstructed, dim rim", "no outline", "soft seams"],
)
def test_touching_cells_are_found_in_the_sun_and_used_whole(changes, spot, count):
    bench = Bench(**TOUCHING | changes)
    cube = bench.cube(spot=spot)
    config = proposal_for(cube).config
    numbers, worst = bench.match(config)
    assert (len(set(numbers)), len(numbers)) == (count, count)
    assert worst < 0.3
    assert (config.sensor.window, config.sensor.search, config.sensor.refine_window) == (14, 3, 18)
    valid, error = score(config, cube, bench.shifts[:, :, numbers])
    assert valid >= 0.97
    assert error < 0.04


@pytest.mark.parametrize(
    "design",
    [
        {"steps": (22.6 * TURN, 22.6j * TURN), "stop": lambda z: box(22.6, 22.6)(z / TURN), "radii": (0, 3.3)},
        {"steps": (32, 32 * HEX), "stop": hexagon(32)},
        {"steps": (30, 30 * HEX), "stop": box(30, 30 * HEX.imag)},
        {"steps": (30, 30j), "stop": box(33, 33)},
    ],
    ids=["turned", "honeycomb", "bricks", "overlapping"],
)
def test_touching_cells_off_the_pixel_grid_are_found(design):
    bench = Bench(**design, softness=0.4)
    cube = bench.cube()
    config = proposal_for(cube).config
    numbers, worst = bench.match(config)
    assert sorted(numbers) == list(range(len(bench.points)))
    assert worst < 0.5
    valid, error = score(config, cube, bench.shifts[:, :, numbers])
    assert valid >= 0.97
    assert error < 0.05


@pytest.mark.parametrize(
    ("design", "spread", "spot", "count"),
    [
        ({"stop": box(31, 31), "softness": 1, "radii": (0, 2.3), "side": 179}, 1, 0, 21),
        ({"stop": box(22, 22), "softness": 0.3, "radii": (0, 2.9), "side": 179}, 1.5, 0.75, 25),
        ({"stop": box(20, 20), "softness": 0.3, "radii": (0, 8), "side": 147}, 1.5, 0.75, 25),
    ],
    ids=["on the overlaps of fields", "on the gaps within a pupil's rim", "on the gaps with no rim"],
)
def test_cells_between_the_lenslets_are_not_taken_though_they_match(design, spread, spot, count):
    """What lies between the lenslets stands still, so in poor seeing it gives more valid tilts than the Sun does."""
    bench = Bench(steps=(28, 28j), **design)
    numbers, worst = bench.match(proposal_for(bench.cube(3, spread, spot=spot)).config)
    assert len(set(numbers)) == len(numbers) == count
    assert worst < 1


@pytest.mark.parametrize("radii", [(0, 2.4), (0, 4.2), (1.2, 4.2), (0, 9)])
def test_a_flat_of_touching_cells_is_not_one_field(radii):
    with pytest.raises(InputError, match="Use the cube"):
        proposal_for([Bench(**TOUCHING, radii=radii).frame()])


@pytest.mark.parametrize("stop", [box(70, 56), disc(80), box(200, 200)], ids=["rectangle", "round", "no stop"])
def test_a_single_field_gives_one_subaperture(stop):
    bench = Bench((70, 70j), stop, radii=(0, 0), side=96)
    cube = bench.cube()
    config = proposal_for(cube).config
    assert len(config.geometry.centres) == 1
    assert bench.match(config)[1] < 1.1
    assert config.sensor.window >= 32
    assert score(config, cube, bench.shifts) == (1, pytest.approx(0, abs=0.02))


@pytest.mark.parametrize("diameter", [4, 16])
def test_the_window_holds_a_figure_that_moves_as_a_whole(diameter):
    bench = Bench((30, 30j), disc(diameter), softness=0.9)
    cube = bench.cube(whole=True)
    found = proposal_for(cube)
    assert found.lattice.spots
    assert found.config.sensor.window > diameter
    sensor = Sensor(found.config)
    sensor.set_reference(cube[0])
    assert sensor.process(cube[1]).valid.all()


@pytest.mark.parametrize("stop", [disc(4), box(26, 26)], ids=["spots", "stops"])
def test_lenslets_cut_by_the_frame_are_dropped_and_shrink_no_window(stop):
    whole, cut = (Bench((30, 30j), stop, radii=radii, side=190, middle=94 + 95j) for radii in ((0, 2.3), (0, 5)))
    found = proposal_for([cut.frame()])
    assert found.config.sensor.cell >= proposal_for([whole.frame()]).config.sensor.cell - 1
    assert len(found.config.geometry.centres) == 25
    assert cut.match(found.config)[1] < 0.1


def test_specks_are_no_lenslets():
    bench = Bench((24, 24j), disc(4), radii=(1.2, 3.3), side=300)
    frame = bench.frame()
    for x, y in [(30, 30), (54, 246), (270, 100), (150 + 96 + 6, 150 - 5), (155, 155)]:
        frame[y : y + 3, x : x + 3] += 1800
    numbers, worst = bench.match(proposal_for([frame]).config)
    assert sorted(numbers) == list(range(len(bench.points)))
    assert worst < 0.1


def test_listed_centres_keep_their_order_and_their_cells_stay_inside_the_stops():
    bench = Bench(**STOPS["small"][1])
    centres = np.round(np.stack([bench.points.real, bench.points.imag], axis=1)[::-1], 3)
    frames = [bench.frame()]
    config = proposal_for(frames, centres=centres).config
    assert np.array_equal(config.geometry.points(), centres)
    assert 17 <= config.sensor.cell <= 20
    with pytest.raises(InputError, match="centre 0 of --centres"):
        proposal_for(frames, centres=centres + 500)
    with pytest.raises(InputError, match="under 10 px apart"):
        proposal_for(frames, centres=centres / 50)


@pytest.mark.parametrize(
    ("peak", "clipped", "configured", "bits"),
    [(9000, 1, None, 14), (9000, 1, 12, 14), (3000, 1, 14, 14), (1023, 9, 12, 10), (200, 1, None, 8), (1, 9, None, 12)],
)
def test_the_bit_depth_follows_from_the_range_and_a_plateau(peak, clipped, configured, bits):
    frame = np.zeros((10, 10))
    frame[0, :clipped] = peak
    assert Footage.of([frame, frame / 2], 2).bits(None, configured, 12)[0] == bits


@pytest.mark.parametrize("angle", [0, 0.3, np.pi / 4])
@pytest.mark.parametrize("noise", [0, 30])
def test_stripes_are_refused(angle, noise):
    y, x = np.indices((200, 240))
    frame = 1000 + 300 * np.sign(np.sin((x * np.cos(angle) + y * np.sin(angle)) / 3.7))
    with pytest.raises(InputError, match="no hexagonal or square lattice"):
        proposal_for([frame + np.random.default_rng(0).normal(0, noise, frame.shape)])


def test_a_frame_past_the_limit_is_refused():
    with pytest.raises(InputError, match="the limit is 4096×4096"):
        proposal_for([np.broadcast_to(0, (5000, 5000))])


def test_the_command_says_what_it_assumed_and_takes_what_it_is_told(tmp_path):
    bench, output = Bench(**STOPS["small"][1]), tmp_path / "found.toml"
    glow = np.random.default_rng(0).uniform(0, 3000, (200, 200))
    fits.writeto(tmp_path / "cube.fits", (3 * np.array(bench.cube(2)) + glow).astype("u2"))
    fits.writeto(tmp_path / "dark.fits", (3 * BIAS + glow).astype("u2"))
    command = ["calibrate", "geometry", tmp_path / "cube.fits", "--dark", tmp_path / "dark.fits", "--output", output]
    printed = CliRunner().invoke(app, list(map(str, command)), catch_exceptions=False).stdout
    for words in ("camera.bits = 14", "sensor.plate_scale = 0.41", "seeing.subaperture = 0.0955"):
        assert f"Assumed {words}" in printed
        assert f"# Assumed {words}" in output.read_text(encoding="utf-8")
    assert "21 of 21 tilts are valid" in printed
    assert bench.match(load_config(output))[1] < 0.2

    np.savetxt(tmp_path / "centres.txt", [(point.real, point.imag) for point in bench.points[:7]])
    told = ["--bits", 16, "--plate-scale", 0.2, "--subaperture", 0.08, "--centres", tmp_path / "centres.txt"]
    printed = CliRunner().invoke(app, list(map(str, [*command, *told, "--overwrite"])), catch_exceptions=False).stdout
    config = load_config(output)
    assert "Assumed" not in printed
    assert (config.camera.bits, config.sensor.plate_scale, config.seeing.subaperture) == (16, 0.2, 0.08)
    assert bench.match(config)[0].tolist() == list(range(7))
    assert_clear_error(run_command(*command, "--overwrite", "--bits", 12), "cube.fits", "more than 12 bits")
    assert load_config(output) == config


def test_a_starting_config_keeps_its_settings_where_they_fit():
    base = config_of(sensor={"window": 12, "search": 2, "mismatch": "adf2", "plate_scale": 0.3}, camera={"bits": 14})
    config = proposal_for([Bench(**STOPS["small"][1]).frame()], config=base).config
    assert (config.sensor, config.camera.bits) == (base.sensor, 14)


CASES = ["dirty-field", "hexagonal-stops", "one-field", "rectangular-cells", "small-stops"]


@pytest.mark.parametrize(
    ("name", "source"), [*((name, source) for name in CASES for source in ("flat", "cube")), ("touching-cells", "cube")]
)
def test_each_shared_sensor_is_measured_to_a_twenty_fifth_of_a_pixel(name, source):
    folder = shared_file(f"cases/sensors/{name}")
    cube, flat, dark = (fits.getdata(folder / f"{kind}.fits") for kind in ("cube", "flat", "dark"))
    config, truth = proposal_for(cube if source == "cube" else [flat]).config, np.load(folder / "truth.npz")
    assert np.array(config.geometry.points()) == pytest.approx(truth["centres"], abs=0.15)
    valid, error = score(config, cube, truth["shifts"], Calibration(dark=dark, flat=flat))
    assert valid >= 0.97
    assert error <= 0.04


@pytest.mark.parametrize(
    ("name", "layout", "pitch", "count"),
    [
        ("spots/mmt_hex_reference.fits", "hex", 39, 169),
        ("spots/mmt_hex_reference_old_camera.fits", "hex", 31.5, 169),
        ("spots/mmt_square_reference.fits", "square", 23, 460),
        ("spots/mmt_square_star.fits", "square", 22.5, 140),
        ("spots/mmt_square_star_with_specks.fits", "square", 22, 155),
        ("extended/lab_square_extended.png", "square", 25.6, 2700),
    ],
)
def test_a_real_frame_is_measured_by_its_own_config(name, layout, pitch, count):
    path = shared_file(name)
    frame = np.array(Image.open(path)) if path.suffix == ".png" else fits.getdata(path)
    found = proposal_for([frame])
    assert (found.lattice.layout, found.lattice.pitch) == (layout, pytest.approx(pitch, rel=0.03))
    assert len(found.lattice.centres) == pytest.approx(count, rel=0.06)
    sensor = Sensor(found.config)
    sensor.set_reference(frame)
    assert sensor.process(frame).valid.mean() >= 0.8


@pytest.mark.parametrize(
    ("whole", "size"), [(False, pytest.approx((34, 30), abs=0.3)), (True, None)], ids=["stop", "disc"]
)
def test_the_config_gets_the_size_of_edges_that_stand_still_and_of_no_others(whole, size, tmp_path):
    fits.writeto(
        cube := tmp_path / "cube.fits",
        np.array(Bench((40, 40j), disc(24) if whole else box(34, 30)).cube(8, whole=whole), "u2"),
    )
    result = CliRunner().invoke(app, ["calibrate", "geometry", str(cube), "--output", str(tmp_path / "lab.toml")])
    assert result.exit_code == 0, result.output
    assert load_config(tmp_path / "lab.toml").geometry.field_stop == size
