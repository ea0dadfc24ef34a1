"""A test of a loop on a mirror of your own, through a shadow, dropped frames and a crash of the daemon.

pytest examples/test_own_mirror.py

Put your controller in place of `Controller`.
"""

import numpy as np
import pytest

from wfs_server import Config
from wfs_server.controller.bench import calibrate_in_still_air
from wfs_server.controller.controller import Controller

pytest_plugins = ["wfs_server.testing"]
# A misspelt argument then fails the test.
pytestmark = pytest.mark.filterwarnings("error::wfs_server.protocol.requests.IgnoredArgumentWarning")

PATIENT_S = 60.0
"""In lockstep the camera waits for us, so a busy host must not make tilts look stale."""


@pytest.fixture
def wfs_config(tmp_path):
    """An obstructed telescope, and 11 by 11 actuators that lie 1 cm and 2 degrees out of register."""
    x, y = np.meshgrid(*[np.linspace(-0.5, 0.5, 11)] * 2)
    table = tmp_path / "actuators.csv"
    np.savetxt(table, np.column_stack([x.ravel(), y.ravel()]), delimiter=",", header="x,y", comments="")
    return Config.model_validate(
        {
            "simulator": {"optics": "fast", "r0": 0.15, "diameter": 0.98, "obstruction": 0.25, "spiders": 4},
            "mirror": {"lockstep": True, "actuators": str(table), "offset": [0.01, 0.0], "rotation": 2.0},
            "reference": {"renew": False},
        }
    )


def run(controller, mirror, frames):
    """Return the simulator's report on the second half of so many frames."""
    for frame in range(frames):
        if frame == frames // 2:
            mirror.request("reset_exposure")
        controller.step()
    return mirror.request("report")


def assert_held(controller, mirror, reason):
    before, after = run(controller, mirror, 3), run(controller, mirror, 3)
    assert controller.holding == reason
    assert after["dm"] == before["dm"]
    assert after["tip_tilt"] == before["tip_tilt"]


def test_the_loop_holds_the_mirror_through_faults_and_closes_again(wfs):
    mirror = wfs.mirror()
    controller = Controller(wfs.tilts(), mirror, stale_s=PATIENT_S)
    calibrate_in_still_air(controller, mirror, wfs.control)
    assert run(controller, mirror, 200)["strehl"] > 0.6

    # A shadow covers most of the pupil.
    mirror.request("conditions", dead=list(range(60)))
    assert_held(controller, mirror, "too few tilts are valid")
    mirror.request("conditions", dead=[])
    assert run(controller, mirror, 100)["strehl"] > 0.6

    # The link loses every fifth frame.
    missed = wfs.ask("status")["counters"]["missed"]
    mirror.request("conditions", dropped_frames=0.2)
    assert run(controller, mirror, 50)["strehl"] > 0.6
    mirror.request("conditions", dropped_frames=0.0)
    wfs.wait_for_status(lambda status: status.counters.missed >= missed + 10)

    # The daemon crashes.
    wfs.daemon.kill()
    controller.stale_s = 0.05
    assert_held(controller, mirror, "the tilts are stale")
    controller.stale_s = PATIENT_S

    # The new daemon has a new zero point, so the controller waits a frame. Then we give it a flat wavefront's.
    wfs.daemon.start()
    held = controller.command.copy()
    controller.step()
    assert controller.holding == "the daemon restarted"
    assert np.array_equal(controller.command, held)
    controller.command[:] = 0
    calibrate_in_still_air(controller, mirror, wfs.control)
    assert run(controller, mirror, 100)["strehl"] > 0.6
