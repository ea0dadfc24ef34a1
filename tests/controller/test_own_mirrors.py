"""The example controller closes a loop on any mirror, from two modes to 1,600 actuators."""

import numpy as np
import pytest

from tests.simulator.own_telescope import write_actuators, write_zernikes
from tests.stand_ins import NO_CLOCKS
from wfs_server.controller.bench import calibrate_in_still_air
from wfs_server.controller.controller import Controller
from wfs_server.rig import PATIENCE_S, Rig

pytestmark = pytest.mark.slow


def calibrated(rig):
    rig.with_mirror().with_shared_memory()
    rig.start("serve", ready=None)
    rig.camera.start()
    rig.wait_for_status(lambda status: status.state == "tracking")
    mirror = rig.mirror()
    controller = Controller(rig.tilts(), mirror, stale_s=PATIENCE_S)
    calibrate_in_still_air(controller, mirror, rig.control)
    return controller, mirror


def test_a_mirror_of_two_modes_moves_each_by_itself(tmp_path):
    device = {"lockstep": True, "influence": write_zernikes(tmp_path / "dm.fits", 2)}
    with Rig(tmp_path, **NO_CLOCKS, mirror=device, simulator={"optics": "fast"}) as rig:
        controller, mirror = calibrated(rig)
        mirror.request("conditions", turbulence=0.0)
        # A loop that took this shape for its zero would have to find it again.
        wanted = np.array([0.2, -0.1, 0, 0])
        tilts = controller.settle(wanted).tilts - controller.settle(0 * wanted).tilts
        rig.ask("set_offsets", offsets=tilts.T.tolist())
        controller.leak = 0
        for _ in range(40):
            controller.step()
        assert controller.command == pytest.approx(wanted, abs=0.01)


@pytest.mark.parametrize(
    ("kind", "least_strehl"), [("1,600 actuators", 0.6), ("60 strong modes", 0.4), ("60 weak modes", 0.4)]
)
def test_the_loop_closes_behind_an_obstruction_on_a_shaking_bench(kind, least_strehl, tmp_path):
    device = {"actuators": write_actuators(tmp_path / "dm.csv", 40, 0.027)}
    if "modes" in kind:
        scale = 5.0 if "strong" in kind else 0.01
        device = {"influence": write_zernikes(tmp_path / "dm.fits", 60, scale=scale), "stroke_um": 3 / scale}
    sky = {"optics": "fast", "r0": 0.15, "obstruction": 0.3, "spiders": 4, "vibrations": [[20.0, 0.1, 0.1]]}
    with Rig(tmp_path, **NO_CLOCKS, mirror=device | {"lockstep": True, "rotation": 10.0}, simulator=sky) as rig:
        controller, mirror = calibrated(rig)
        for step in range(250):
            if step == 50:
                mirror.request("reset_exposure")
            controller.step()
        report = mirror.request("report")
        print(f"{kind}: Strehl {report['strehl']:.2f}, and {report['strehl_open']:.2f} in open loop")
        assert report["strehl"] > least_strehl
        assert mirror.request("conditions")["vibrations"] == sky["vibrations"]
