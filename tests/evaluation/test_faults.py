"""Both ends of each fault in `evaluate --only faults`. The command sweeps them all."""

import pytest

from tests.scenes import real_scene
from wfs_server.evaluation import faults, report
from wfs_server.simulator.scene import Scene, generate_granulation

pytestmark = pytest.mark.slow

SEVEREST = {trial.fault: trial for trial in faults.trials()}
BOUNDS = {
    "none": (0.3, 0.1),
    "dust under haze": (0.2, 100),
    "dirt": (1.5, 99.5),
    "fringes": (1, 100),
    "alternating columns": (0.2, 100),
    "colour mosaic": (0.2, 100),
    "clipping": (0.2, 100),
    "split frames": (0.2, 51),
    "frozen camera": (1, 99),
    "drift": (0.2, 30),
}
"""The most % of the tilts that may be valid and wrong, and that may be withheld, while each fault lasts.

Where the fault leaves no tilt right, all may be withheld. The next test holds those faults to their mild ends.
"""
MILDEST = {trial.fault: trial for trial in reversed(list(faults.trials()))}


def run(trial, seed=11):
    image, scale = real_scene("granulation")
    return faults.run_trial(trial, Scene(image=image, scale=scale, name="granulation"), seed=seed)


@pytest.mark.parametrize("name", SEVEREST)
def test_few_tilts_are_wrong_or_withheld_the_cause_is_named_and_the_sensor_recovers(name):
    row = run(SEVEREST[name])
    wrong, withheld = BOUNDS[name]
    assert report.fault_tables([row])[0].row_count == 1
    assert row["wrong_percent"] < wrong
    assert row["flagged_percent"] <= withheld
    if name == "none":
        assert row["findings"] == ""
        return
    assert row["found_after_s"] <= 2
    assert row["recovered"] is not False


@pytest.mark.parametrize("name", [name for name, (_, withheld) in BOUNDS.items() if withheld > 99])
def test_a_mild_fault_costs_no_tilts(name):
    row = run(MILDEST[name])
    assert row["wrong_percent"] < 0.2
    assert row["flagged_percent"] < 1


def test_haze_that_leaves_the_sun_as_faint_as_the_dust_gives_no_wrong_tilts():
    row = run(faults.Trial("dust under haze", "", {"dust": 0.05, "haze": 0.8}), seed=9)
    assert row["wrong_percent"] < 0.2
    assert row["recovered"]


def test_a_reference_full_of_fringes_is_renewed_when_they_have_gone():
    image, scale = real_scene("sunspot")
    assert faults.run_trial(SEVEREST["fringes"], Scene(image=image, scale=scale, name="sunspot"), seed=9)["recovered"]


def test_fringes_that_hold_every_shift_at_zero_are_withheld():
    row = faults.run_trial(SEVEREST["fringes"], generate_granulation(60, 902), seed=902)
    assert row["wrong_percent"] < BOUNDS["fringes"][0]
    assert "standing_pattern" in row["findings"]
