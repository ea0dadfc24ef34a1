import numpy as np
import pytest
from astropy.io import fits
from scipy import ndimage

from tests.scenes import shared_file
from tests.stand_ins import config_of
from wfs_server import Config
from wfs_server.calibration.lenslets.candidates import candidates
from wfs_server.calibration.lenslets.footage import Footage, Known
from wfs_server.errors import InputError
from wfs_server.simulator.simulator import Simulator

FAULTS = {"flat_error": 0.05, "dark_current": 0.03, "hot_pixels": 0.001}


def find_lattice(frame, config=None):
    return next(candidates(Footage.of([frame], 1), Known(config=config)))


def frame_of(simulator, illumination):
    simulator.illumination = illumination
    return simulator.expose(0).pixels


@pytest.mark.parametrize(
    ("illumination", "tables"),
    [
        (
            "flat",
            {
                "lattice_rotation": 1.7,
                "lattice_offset": [2.3, -1.1],
                "lattice_scatter": 0.3,
                "dead": [0, 40],
                "vignetting": 0.4,
            }
            | FAULTS,
        ),
        ("flat", {"lattice_rotation": -4.0, "lattice_scale": 0.98}),
        (
            "pinhole",
            {
                "lattice_rotation": -3.1,
                "lattice_scale": 0.99,
                "lattice_scatter": 0.4,
                "hot_pixels": 0.001,
                "dead": [84],
            },
        ),
    ],
)
@pytest.mark.slow
def test_the_lattice_and_each_centre_are_found_to_a_tenth_of_a_pixel(illumination, tables):
    simulator = Simulator(config_of(simulator=tables))
    lattice = find_lattice(frame_of(simulator, illumination), Config())
    worst = np.abs(lattice.centres - simulator.lenslets.centres)[lattice.lit].max()
    print(f"{illumination}: worst centre {worst:.3f} px")
    assert worst < 0.1
    assert np.flatnonzero(~lattice.lit).tolist() == tables.get("dead", [])
    # The lenslets' own scatter moves the lattice that fits them, so that one is the truth.
    drawn = (np.array(Config().geometry.points()) - (239.5, 231.5)) @ [1, 1j] / 48
    true = simulator.lenslets.centres @ [1, 1j]
    step, centre = np.linalg.lstsq(np.stack([drawn, drawn**0], axis=1)[lattice.lit], true[lattice.lit])[0]
    found = complex(*lattice.centre) + lattice.pitch * np.exp(1j * np.radians(lattice.rotation)) * drawn
    assert np.abs(found - (centre + step * drawn)).max() < 0.1


@pytest.mark.parametrize("illumination", ["flat", "pinhole"])
def test_a_square_lattice_is_found_without_being_expected(illumination):
    geometry = {"layout": "square", "count": 36, "pitch": 52.3, "rotation": 8.0}
    simulator = Simulator(config_of(geometry=geometry))
    lattice = find_lattice(frame_of(simulator, illumination))
    assert lattice.layout == "square"
    assert lattice.centres == pytest.approx(simulator.lenslets.centres, abs=0.1)


@pytest.mark.parametrize("name", ["mmt_hex_reference.fits", "mmt_hex_reference_old_camera.fits"])
def test_each_of_the_mmts_13_by_13_spots_is_found_on_its_brightest_pixel(name):
    frame = fits.getdata(shared_file(f"spots/{name}")).astype(float)
    lattice, smooth = find_lattice(frame), ndimage.gaussian_filter(ndimage.median_filter(frame, 3), 1)
    assert (lattice.layout, len(lattice.centres), lattice.spots) == ("hex", 169, True)
    for x, y in np.round(lattice.centres).astype(int):
        assert np.unravel_index(smooth[y - 9 : y + 10, x - 9 : x + 10].argmax(), (19, 19)) == pytest.approx(
            (9, 9), abs=1
        )


@pytest.mark.parametrize(
    "frame",
    [
        np.zeros((200, 200)),
        np.random.default_rng(0).normal(size=(200, 200)),
        np.eye(5),
        np.tile(50 + 10.0 * np.arange(120), (100, 1)),
        np.tile(np.arange(200) % 20.0, (200, 1)),
    ],
)
def test_a_frame_with_no_lattice_is_refused(frame):
    with pytest.raises(InputError, match="no hexagonal or square lattice"):
        find_lattice(frame)


@pytest.mark.slow
def test_a_sensor_gets_no_numbering_that_it_was_not_given():
    simulator = Simulator(config_of(geometry={"count": 73}))
    frame = frame_of(simulator, "flat")
    assert len(find_lattice(frame).centres) == 73
    assert len(find_lattice(frame, Config()).centres) == 85
