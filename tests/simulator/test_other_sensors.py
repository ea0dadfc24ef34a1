import json

import numpy as np
import pytest

from tests.stand_ins import config_of, run_command
from wfs_server import Sensor, load_config
from wfs_server.cli.common import read_config
from wfs_server.cli.demo_run import simulated_twin
from wfs_server.config import dump_config
from wfs_server.config.reader import with_changes
from wfs_server.simulator.simulator import Simulator

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("name", "count", "across", "cell", "rate", "error_px"),
    [("dkist", 1232, 40, 20, 2000, 0.03), ("themis", 76, 10, 40, 1000, 0.07)],
)
def test_a_shipped_sensor_measures_its_simulators_true_tilts(name, count, across, cell, rate, error_px):
    config = with_changes(load_config(name), {"sensor": {"backend": "cpu"}})
    centres = np.array(config.geometry.points())
    assert (len(centres), config.sensor.cell, config.simulator.frame_rate) == (count, cell, rate)
    assert [np.unique(axis).tolist() for axis in centres.T] == [list(np.arange(across) * cell + (cell - 1) / 2)] * 2

    simulator, sensor = Simulator(config), Sensor(config)
    sensor.set_reference(simulator.expose(0).pixels)
    frame = simulator.expose(0.01)
    result = sensor.process(frame.pixels)
    assert result.valid.mean() > 0.99
    errors = (result.tilts - frame.true_tilts)[:, result.valid] / config.sensor.plate_scale
    assert errors.std(axis=1).max() < error_px


def test_the_demo_runs_the_sensor_of_a_config(tmp_path):
    path = tmp_path / "themis.toml"
    path.write_text(dump_config(with_changes(load_config("themis"), {"simulator": {"replay_frames": 20}})))
    summary = json.loads(run_command("demo", path, "--seconds", 0.2, "--json").stdout)
    assert (summary["state"], summary["subapertures"]) == ("tracking", 76)
    assert summary["valid"] >= 74
    assert summary["error_px"] < 0.1


def test_the_demo_takes_the_sensor_from_a_config_and_leaves_the_site_alone():
    sensor = {"sensor": {"window": 20}, "simulator": {"dirt": 0.01}}
    site = config_of(
        **sensor,
        camera={"source": "gige", "pixel_format": "Mono10", "shape": [500, 500]},
        milk={"tilts": "tilts"},
        calibration={"folder": "site"},
        endpoints={"preview": "tcp://127.0.0.1:5560"},
        mirror={"endpoint": "tcp://127.0.0.1:5559", "lockstep": True, "stroke_um": 2},
    )
    assert simulated_twin(site) == config_of(
        sensor={"window": 20},
        simulator={"dirt": 0.01, "optics": "fast"},
        camera={"shape": [500, 500], "bits": 10},
        mirror={"stroke_um": 2, "lockstep": True},
    )


def test_the_demo_runs_free_on_the_fast_optics_unless_the_config_asks_for_the_full_ones(tmp_path):
    (tmp_path / "full.toml").write_text('[simulator]\noptics = "full"')
    usual, full = simulated_twin(read_config(None)), simulated_twin(read_config(tmp_path / "full.toml"))
    assert (usual.simulator.optics, usual.mirror.lockstep) == ("fast", False)
    assert (full.simulator.optics, full.mirror.lockstep) == ("full", True)
