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
