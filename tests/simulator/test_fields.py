import numpy as np
import pytest
from scipy import ndimage

from tests.scenes import rms
from tests.stand_ins import config_of
from wfs_server.errors import ConfigError
from wfs_server.simulator.influence import actuator_positions
from wfs_server.simulator.lenslet_shape import shape_of
from wfs_server.simulator.lenslets import Lenslets
from wfs_server.simulator.simulator import Simulator

SQUARE = {"layout": "square", "count": 25, "pitch": 20, "centre": [79.5, 79.5]}
ONE = {"layout": "list", "centres": [[79.5, 79.5]]}


def small_config(geometry, **simulator):
    return config_of(
        sensor={"window": 14, "search": 3}, geometry=geometry, camera={"shape": [160, 160]}, simulator=simulator
    )


def listed(geometry):
    return {"layout": "list", "centres": small_config(geometry).geometry.points()}


def flat_light(geometry, **simulator):
    """A flat with no noise to speak of, in parts of a clear field's light."""
    config = small_config(geometry, illumination="flat", electrons=1e12, **simulator)
    return Simulator(config).expose(0).pixels / (0.45 * 4095)


@pytest.mark.parametrize(
    ("shape", "size", "area", "width", "height"),
    [
        ("square", None, 21**2, 21, 21),
        ("square", 16.5, 16.5**2, 16.5, 16.5),
        ("rectangular", [37, 25], 37 * 25, 37, 25),
        ("hexagonal", 40, 40**2 * 3**0.5 / 2, 40, 80 / 3**0.5 - 0.58),
        ("round", 31, np.pi * 15.5**2, 31, 31),
    ],
)
def test_a_stop_has_the_area_and_the_extent_of_its_shape(shape, size, area, width, height):
    light = flat_light(ONE, stop_shape=shape, stop_size=size)
    assert light.sum() == pytest.approx(area, rel=0.003)
    assert (light[80].sum(), light[:, 80].sum()) == pytest.approx((width, height), abs=0.15)
    assert ndimage.center_of_mass(light) == pytest.approx((79.5, 79.5), abs=0.01)


@pytest.mark.parametrize(
    ("geometry", "stop"),
    [
        (SQUARE, {}),
        (SQUARE, {"stop_size": 20, "lattice_offset": [0.3, -0.4]}),
        (SQUARE | {"pitch": 20.6}, {}),
        (SQUARE | {"pitch": 22, "rotation": 7}, {"stop_size": 22, "lattice_rotation": 2}),
        (listed(SQUARE), {}),
        (listed(SQUARE | {"pitch": 22, "rotation": -7}), {"stop_size": 22}),
        (SQUARE | {"layout": "hex", "count": 19, "pitch": 25}, {"stop_shape": "hexagonal", "stop_size": 25}),
        (
            listed(SQUARE | {"layout": "hex", "count": 19, "pitch": 27, "rotation": 20}),
            {"stop_shape": "hexagonal", "stop_size": 27},
        ),
    ],
)
def test_touching_fields_neither_overlap_nor_leave_seams(geometry, stop):
    assert flat_light(geometry, **stop)[48:112, 48:112] == pytest.approx(1, abs=0.002)


def test_dirt_has_its_rms_and_is_the_same_in_every_field():
    fields = flat_light(SQUARE, dirt=0.04)[30:130, 30:130].reshape(5, 20, 5, 20).swapaxes(1, 2).reshape(25, 20, 20)
    assert (fields.mean(), fields.std()) == pytest.approx((1, 0.04), abs=0.001)
    assert np.abs(fields - fields[0]).max() < 0.002


def test_dirt_lies_about_each_lenslets_true_centre():
    centred, moved = (flat_light(ONE, dirt=0.04, stop_size=40, lattice_offset=[x, 0]) for x in (0, 0.4))
    assert rms((ndimage.shift(centred, (0, 0.4)) - moved)[70:90, 70:90]) < 0.001


@pytest.mark.parametrize("pointing", [[0, 0], [0.9, -0.5]])
def test_dirt_stands_still_while_the_sun_moves_and_a_flat_shows_it(pointing):
    clean, dirty = (
        Simulator(small_config(ONE, dirt=dirt, pointing=pointing, electrons=1e12)).expose(0).pixels[70:90, 70:90]
        for dirt in (0, 0.04)
    )
    assert dirty / clean == pytest.approx(flat_light(ONE, dirt=0.04)[70:90, 70:90], abs=0.002)


@pytest.mark.parametrize(("layout", "sides"), [("square", 4), ("hex", 6)])
def test_listed_centres_simulate_as_their_lattice_does(layout, sides):
    geometry = SQUARE | {"layout": layout, "count": 12, "pitch": 28, "rotation": 5}
    configs = small_config(geometry), small_config(listed(geometry))
    named, from_list = (Simulator(config).expose(0) for config in configs)
    assert from_list.true_tilts == pytest.approx(named.true_tilts, abs=1e-4)
    assert np.abs(from_list.pixels.astype(int) - named.pixels).max() <= 1
    assert len({len(actuator_positions(config, Lenslets(config))) for config in configs}) == 1

    measured = np.array(configs[1].geometry.centres) + np.random.default_rng(0).normal(0, 0.1, (12, 2))
    found = shape_of(small_config({"layout": "list", "centres": measured.tolist()}).geometry)
    assert found == pytest.approx((sides, 28, 5), abs=0.4)


def test_listed_rows_and_columns_of_unequal_pitch_get_square_lenslets():
    centres = [[20 + 40 * column, 20 + 28 * row] for row in range(4) for column in range(3)]
    assert shape_of(small_config({"layout": "list", "centres": centres}).geometry) == (4, 28, 0)


@pytest.mark.parametrize(
    ("keys", "advice"),
    [
        ({"stop_shape": "rectangular"}, r"needs simulator.stop_size = \[width, height\]"),
        ({"stop_size": [30, 20]}, 'set simulator.stop_shape = "rectangular"'),
        ({"stop_size": 0}, "simulator.stop_size = 0 should be a width from 4 to 256 px"),
        ({"stop_size": "wide"}, "should be a width"),
        ({"stop_shape": "rectangular", "stop_size": [30, -1]}, "should be a width"),
    ],
)
def test_a_stop_that_cannot_be_made_is_refused(keys, advice):
    with pytest.raises(ConfigError, match=advice):
        config_of(simulator=keys)
