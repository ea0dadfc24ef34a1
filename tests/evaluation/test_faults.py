"""The severe end of each fault in `evaluate --only faults`. The command sweeps them all."""

import pytest

from tests.scenes import real_scene
from wfs_server.evaluation import faults, report
from wfs_server.simulator.scene import Scene

pytestmark = pytest.mark.slow

SEVEREST = {trial.fault: trial for trial in faults.trials()}
FLAGGED = ("dust under haze", "split frames", "clipping")


@pytest.mark.parametrize("name", SEVEREST)
def test_no_tilt_is_valid_and_wrong_or_the_cause_is_named_and_the_sensor_recovers(name):
    image, scale = real_scene("granulation")
    row = faults.run_trial(SEVEREST[name], Scene(image=image, scale=scale, name="granulation"), seed=11)
    assert report.fault_tables([row])[0].row_count == 1
    if name == "none":
        assert row["findings"] == ""
        assert row["flagged_percent"] < 1
        return
    assert row["found_after_s"] <= 2
    assert row["recovered"] is not False
    if name in FLAGGED:
        assert row["wrong_percent"] < 0.2


def test_haze_that_leaves_the_sun_as_faint_as_the_dust_gives_no_wrong_tilts():
    image, scale = real_scene("granulation")
    trial = faults.Trial("dust under haze", "", {"dust": 0.05, "haze": 0.8})
    row = faults.run_trial(trial, Scene(image=image, scale=scale, name="granulation"), seed=9)
    assert row["wrong_percent"] < 0.2
    assert row["recovered"]


def test_a_reference_full_of_fringes_is_renewed_when_they_have_gone():
    image, scale = real_scene("sunspot")
    assert faults.run_trial(SEVEREST["fringes"], Scene(image=image, scale=scale, name="sunspot"), seed=9)["recovered"]
