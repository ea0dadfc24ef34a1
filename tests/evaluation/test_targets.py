"""The loop on hard targets, through the simulator's obstructed pupil."""

import numpy as np
import pytest

from tests.figures import sweep
from tests.stand_ins import config_of
from wfs_server.evaluation.report import target_tables
from wfs_server.evaluation.targets import TARGETS, run_target
from wfs_server.simulator.scene import foreshortened, generate_granulation
from wfs_server.simulator.simulator import Simulator

BY_NAME = {target.name: target for target in TARGETS}


@pytest.mark.slow
@pytest.mark.parametrize("name", sweep("near the limb", "faint, at a third of the light"))
def test_a_loop_on_a_faint_target_comes_close_to_one_on_true_tilts(name):
    rows = plain, smoothed = list(run_target(BY_NAME[name], None, seed=3, frames=72))
    assert plain["strehl"] > 0.8 * plain["true_tilt_strehl"] > 0.2
    assert smoothed["strehl"] > 0.9 * smoothed["true_tilt_strehl"]
    assert target_tables(rows)[0].row_count == 2


@pytest.mark.heavy
def test_the_image_of_a_penumbra_stays_still_while_the_seeing_swings():
    for row in run_target(BY_NAME["penumbra"], None, seed=3, frames=240):
        assert row["motion_mas"] < 20
        assert row["strehl"] > 0.94 * row["true_tilt_strehl"]


def test_an_obstruction_takes_its_area_of_the_light_and_dim_light_its_fraction():
    def light(**keys):
        return Simulator(config_of(simulator={"illumination": "flat", "read_noise": 0, **keys})).expose(0).pixels.sum()

    shaded, hexagons = np.pi * (0.5 * 0.49) ** 2, 85 * np.sqrt(3) / 2 * 0.0955**2
    assert 1 - light(obstruction=0.5) / light(obstruction=0.001) == pytest.approx(shaded / hexagons, abs=0.01)
    assert light(transmission=0.25) / light() == pytest.approx(0.25, rel=0.01)


def test_near_the_limb_the_light_falls_toward_it_and_granules_are_narrow():
    config = config_of(simulator={"feature": "near_limb", "r0": 10})
    x, y = np.rint(config.geometry.points()[42]).astype(int)
    field = Simulator(config).expose(0).pixels[y - 16 : y + 16, x - 16 : x + 16].astype(float)
    slope = np.polyfit(0.41 * np.arange(32), field.mean(axis=0) / field.mean(), 1)[0]
    assert slope == pytest.approx(-0.009, abs=0.002)
    down, across = np.gradient(foreshortened(generate_granulation(40, 0)).image)
    assert 2.5 < across.std() / down.std() < 1 / 0.27
