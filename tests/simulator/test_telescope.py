"""A user's pupil, mirror and vibrations, in both optics, against HCIPy and against formulas."""

import functools

import hcipy
import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator

from tests.simulator.own_telescope import (
    ARCSEC,
    GRID,
    PUPIL,
    hcipy_pupil,
    simulator_of,
    write_actuators,
    write_map,
    write_zernikes,
    z_tilts,
)
from tests.stand_ins import assert_clear_error, config_of, run_command
from wfs_server import Sensor, load_config
from wfs_server.errors import ConfigError, WfsError
from wfs_server.protocol import mirror
from wfs_server.simulator.adaptive import AdaptiveOptics
from wfs_server.simulator.simulator import Simulator

BOTH = pytest.mark.parametrize("optics", ["fast", "full"])
OFFSET, ROTATION, PITCH, ACROSS = (0.02, -0.012), 4.0, 0.14, 7


def gaussians(grid):
    return hcipy.make_gaussian_influence_functions(grid, ACROSS, PITCH, crosstalk=0.4, cutoff=6)


@functools.cache
def hcipys_interaction():
    places = hcipy.make_actuator_positions(ACROSS, PITCH).rotated(np.radians(ROTATION)).shifted(OFFSET)
    pokes = hcipy.optics.deformable_mirror.make_gaussian_pokes(GRID, places, PITCH / np.sqrt(-2 * np.log(0.4)), 6)
    return z_tilts(np.transpose(list(pokes)), hcipy_pupil())


def windows(simulator, pixels):
    geometry = Sensor(simulator.config).geometry
    return geometry.cut(pixels, geometry.window).astype(float)


def tracking_sensor(simulator):
    sensor = Sensor(simulator.config.model_copy(update={"sensor": config_of(sensor={"refine": True}).sensor}))
    sensor.set_reference([simulator.expose(0).pixels for _ in range(4)])
    return sensor


@BOTH
@pytest.mark.parametrize("described", ["by keys and a table", "by images"])
def test_the_interaction_matrix_is_hcipys_for_a_pupil_with_spiders_and_a_mirror_out_of_register(
    optics, described, tmp_path
):
    pupil, device = PUPIL, {"actuators": write_actuators(tmp_path / "dm.csv", ACROSS, PITCH)}
    if described == "by images":
        coarse = hcipy.make_pupil_grid(80, 1.2)
        pupil = {"pupil": write_map(tmp_path / "pupil.fits", hcipy_pupil().shaped, GRID.delta[0])}
        device = {"influence": write_map(tmp_path / "dm.fits", [one.shaped for one in gaussians(coarse)], 1.2 / 80)}
    simulator = simulator_of(optics, device | {"offset": OFFSET, "rotation": ROTATION}, **pupil)
    simulator.turbulence = 0
    pokes = 0.5 * np.eye(ACROSS**2 + 2, dtype="f4")[:-2]
    ours = np.stack([simulator.expose(0, command=poke).true_tilts for poke in pokes], axis=-1) / 0.5
    ours -= simulator.expose(0).true_tilts[..., None] / 0.5

    theirs, lit = hcipys_interaction()
    used = lit > 0.1
    error = np.linalg.norm((ours - theirs)[:, used]) / np.linalg.norm(theirs[:, used])
    print(f"{optics} optics, {described}: {error:.2%} from HCIPy's")
    assert error < 0.03


@BOTH
def test_partly_lit_subapertures_are_dimmer_and_more_blurred(optics):
    simulator = simulator_of(optics, **PUPIL, electrons=1e8)
    simulator.turbulence = 0
    images, lit = windows(simulator, simulator.expose(0).pixels), z_tilts(np.zeros((GRID.size, 1)), hcipy_pupil())[1]
    means = images.mean(axis=(1, 2))
    assert means / means.max() == pytest.approx(lit, abs=0.03)
    whole, cut = lit > 0.99, (lit > 0.1) & (lit < 0.7)
    contrast = images[whole | cut].std(axis=(1, 2)) / means[whole | cut]
    assert contrast[cut[whole | cut]].mean() < 0.9 * contrast[whole[whole | cut]].mean()


@BOTH
def test_the_turbulence_tilts_each_subaperture_over_its_lit_part(optics):
    simulator = simulator_of(optics, **PUPIL)
    times, axis = np.arange(6) * 0.0105, simulator.path.axis
    on_grid = [
        RegularGridInterpolator((axis, axis), simulator.wavefront(time), bounds_error=False, fill_value=None)
        for time in times
    ]
    microns = np.transpose([phase((GRID.y, GRID.x)) for phase in on_grid]) * 0.5 / (2 * np.pi)
    (over_lit, lit), over_all = z_tilts(microns, hcipy_pupil()), z_tilts(microns, np.ones(GRID.size))[0]
    ours = np.stack([simulator.expose(time).true_tilts for time in times], axis=-1)
    half = (lit > 0.2) & (lit < 0.7)
    assert np.std((ours - over_lit)[:, half]) < 0.25 * np.std((over_all - over_lit)[:, half])


@BOTH
def test_the_strehl_ratio_is_through_the_pupil(optics, tmp_path):
    shapes = write_zernikes(tmp_path / "dm.fits", 2)
    simulator = simulator_of(optics, {"influence": shapes, "delay_frames": 0}, diameter=0.9, obstruction=0.6)
    simulator.turbulence = 0
    loop = AdaptiveOptics(simulator)
    loop.move(mirror.Move(dm=np.array([0.15, 0], "<f4").tobytes()))
    loop.expose()
    loop.observe()
    # Defocus is even in r², and the ring holds this much of the range of r² over the mode's own circle.
    half_range = 0.15 * np.sqrt(3) * (0.45**2 - 0.27**2) / 0.55**2
    report = loop.report(mirror.Report())
    assert report["strehl"] == pytest.approx(np.sinc(2 * half_range / 0.5) ** 2, abs=0.015)
    assert report["residual_nm"] == pytest.approx(1000 * half_range / np.sqrt(3), rel=0.02)


@BOTH
def test_a_vibration_shows_in_the_tilts_at_its_size_in_still_air(optics):
    simulator = simulator_of(optics, vibrations=[[50.0, 0.2, 0.0], [125.0, 0.0, 0.1]])
    simulator.turbulence = 0
    sensor, times = tracking_sensor(simulator), np.arange(40) / 1000
    means = np.array([sensor.process(simulator.expose(time).pixels).tilts.mean(axis=1) for time in times])
    at_50, at_125 = (np.abs(np.exp(2j * np.pi * hertz * times) @ means) / 20 for hertz in (50, 125))
    print(f"{optics} optics: {at_50[0]:.4f} arcsec at 50 Hz")
    assert at_50 == pytest.approx([0.2, 0], abs=0.005)
    assert at_125 == pytest.approx([0, 0.1], abs=0.005)
    assert not simulator.is_replayed


def test_a_vibration_lowers_the_strehl_ratio_even_at_a_quarter_of_the_frame_rate():
    simulator = simulator_of("fast", {"lockstep": True}, vibrations=[[500.0, 0.3, 0.0]])
    simulator.turbulence = 0
    loop = AdaptiveOptics(simulator)
    for _ in range(1200):
        loop.expose()
        loop.observe()
    # Half of the frames are in the middle, and the others over two diffraction widths away.
    assert loop.report(mirror.Report())["strehl"] == pytest.approx(0.5, abs=0.1)


@BOTH
def test_a_known_shape_of_a_given_mirror_reads_true(optics, tmp_path):
    x, y = np.meshgrid(np.linspace(-0.6, 0.6, 49), np.linspace(-0.55, 0.55, 45))
    shapes = write_map(tmp_path / "dm.fits", [1000 * x**2, 1000 * x * y], 25, CUNIT1="mm", BUNIT="nm")
    simulator = simulator_of(optics, {"influence": shapes})
    simulator.turbulence = 0
    sensor = tracking_sensor(simulator)
    measured = sensor.process(simulator.expose(0, command=np.array([3, -2, 0, 0], "f4")).pixels).tilts
    x, y = (simulator.lenslets.centres - simulator.lenslets.centres.mean(axis=0)).T * 0.0955 / 47
    true = np.array([6 * x - 2 * y, -2 * x]) * 1e-6 / ARCSEC * 47 / simulator.config.geometry.pitch
    error = np.linalg.norm(measured - true) / np.linalg.norm(true)
    print(f"{optics} optics: {error:.2%} from the formula")
    assert error < 0.05


def test_describe_gives_each_shapes_centre_of_weight_where_it_lies_on_the_pupil(tmp_path):
    shapes = np.zeros((3, 21, 31))
    shapes[0, 10, 20], shapes[1, 4, 15] = 2, -4
    device = {"influence": write_map(tmp_path / "dm.fits", shapes, 0.04), "rotation": 90.0, "offset": [0.01, 0.02]}
    described = AdaptiveOptics(simulator_of("fast", device)).describe(mirror.Describe())
    assert np.array(described["actuators"]) == pytest.approx(np.array([[0.01, 0.22], [0.25, 0.02], [0.01, 0.02]]))
    assert described["peak_um"] == pytest.approx(3)


def test_a_table_may_be_in_millimetres_and_in_any_order_and_lies_beside_its_config(tmp_path):
    (tmp_path / "dm.csv").write_text("actuator;y (mm);x (mm)\n2;0;-100,5\n1;50;0\n")
    (tmp_path / "own.toml").write_text('[simulator]\noptics = "fast"\n[mirror]\nactuators = "dm.csv"\n')
    positions = Simulator(load_config(tmp_path / "own.toml")).path.mirrors.positions
    assert positions == pytest.approx(np.array([[0, 0.05], [-0.1005, 0]]))


def test_a_grey_pupil_passes_that_fraction_of_the_light_on_its_own_side(tmp_path):
    halves = write_map(tmp_path / "pupil.fits", [[1, 0.25], [1, 0.25], [0, 0], [0, 0]], 0.6, CDELT2=0.3)
    lenslets = simulator_of("full", pupil=halves).lenslets
    (x, y), lit = lenslets.positions.T, lenslets.apertures.lit
    assert lit[(x < -0.06) & (y < -0.06)] == pytest.approx(1)
    assert lit[(x > 0.06) & (y < -0.06)] == pytest.approx(0.25)
    assert lit[y > 0.06] == pytest.approx(0)


ONES, CUBE = np.ones((8, 8)), np.ones((2, 8, 8))
BAD_FILES = [
    ("pupil", CUBE, 0.1, {}, "shape"),
    ("pupil", ONES, None, {}, "no scale"),
    ("pupil", ONES, 1, {}, "no scale"),
    ("pupil", ONES, 0.1, {"CUNIT1": "deg"}, "no scale"),
    ("pupil", ONES * np.nan, 0.1, {}, "NaN"),
    ("pupil", ONES * 0, 0.1, {}, "no light"),
    ("pupil", ONES, 1e-5, {}, "no light to any subaperture"),
    ("pupil", ONES, 125, {}, "too wide"),
    ("pupil", ONES * 255, 0.1, {}, "from 0 to 1"),
    ("influence", ONES, 0.1, {}, "shape"),
    ("influence", CUBE, None, {}, "no scale"),
    ("influence", CUBE * np.inf, 0.1, {}, "NaN or infinite"),
    ("influence", CUBE * 0, 0.1, {}, "0 everywhere"),
    ("influence", CUBE, 1e-4, {}, "CDELT1"),
    ("influence", b"SIMPLE  = cut short", None, {}, "cannot be read"),
    ("pupil", None, None, {}, "No such file"),
    ("actuators", None, None, {}, "No such file"),
    ("actuators", b"x,y\n0,0\n0.1,nan\n", None, {}, "not a number"),
    ("actuators", b"x,y\n0,0\n0.1,0\n0,0\n", None, {}, "0 and 2 at one place"),
    ("actuators", b"x,y\n0,0\n100,0\n0,100\n", None, {}, "metres"),
    ("actuators", b"1,2,3,4\n5,6,7,8\n1,2,3,5\n", None, {}, "two columns"),
]


@pytest.mark.parametrize(("key", "content", "step", "cards", "cause"), BAD_FILES, ids=[str(n) for n in range(21)])
def test_a_bad_file_gets_an_error_that_names_it_and_the_cause(key, content, step, cards, cause, tmp_path):
    path = tmp_path / "mine"
    if isinstance(content, bytes):
        path.write_bytes(content)
    elif content is not None:
        write_map(path, content, step, **cards)
    keys = {"pupil": str(path)} if key == "pupil" else {"mirror": {key: str(path)}}
    with pytest.raises(WfsError, match=f"mine.*{cause}"):
        AdaptiveOptics(simulator_of("full", **keys))


@pytest.mark.slow
@pytest.mark.parametrize("command", [["check"], ["simulate", "--frames", 1]], ids=["check", "simulate"])
def test_the_commands_name_a_bad_mirror_file_with_no_traceback(command, rig, tmp_path):
    rig.with_mirror().configure(mirror={"influence": write_map(tmp_path / "mine.fits", CUBE, None)})
    assert_clear_error(run_command(*command, rig.path), "mine.fits", "no scale")


def test_two_descriptions_of_one_thing_are_refused():
    with pytest.raises(ConfigError, match="Keep one"):
        config_of(simulator={"pupil": "pupil.fits", "spiders": 4})
    with pytest.raises(ConfigError, match="Keep one"):
        config_of(mirror={"actuators": "dm.csv", "influence": "dm.fits"})
