"""The example controller on a real camera process and daemon. The Strehl ratios come from the simulator's wavefront."""

import dataclasses
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

from tests.figures import assert_figure
from tests.stand_ins import NO_CLOCKS
from wfs_server import Config, Flag
from wfs_server.controller.bench import calibrate_in_still_air
from wfs_server.controller.controller import STALE_S, Controller
from wfs_server.protocol.mirror import Report
from wfs_server.rig import PATIENCE_S, Rig
from wfs_server.simulator.adaptive import AdaptiveOptics
from wfs_server.simulator.simulator import Simulator

pytestmark = pytest.mark.slow

STREHL = 0.66
"""As in docs/figures.md."""
SETTLED_ARCSEC = 0.2
"""Under half of the tilts that the open air gives."""


class Bench:
    def __init__(self, rig):
        self.rig, self.daemon, self.camera = rig, rig.start("serve"), rig.start("simulate")
        self.mirror, self.tilts = rig.mirror(), rig.tilts()
        self.controller = Controller(self.tilts, self.mirror, stale_s=PATIENCE_S)
        calibrate_in_still_air(self.controller, self.mirror, rig.control)

    def run(self, frames):
        for _ in range(frames):
            self.controller.step()

    def exposure(self, meanwhile=lambda: None):
        self.run(30)
        self.mirror.request("reset_exposure")
        for _ in range(3):
            meanwhile()
            self.run(60)
        return self.mirror.request("report")

    def assert_closes(self, meanwhile=lambda: None):
        report = self.exposure(meanwhile)
        assert_figure(report["strehl"], STREHL, margin=0.1)
        assert report["strehl"] > 5 * report["strehl_open"]

    def assert_holds(self, reason, frames):
        self.run(3)
        held = self.mirror.request("report")["dm"]
        self.run(frames)
        assert reason in self.controller.holding
        assert self.mirror.request("report")["dm"] == held


@pytest.fixture(scope="module")
def calibrated(tmp_path_factory):
    tables = NO_CLOCKS | {"mirror": {"lockstep": True}, "simulator": {"dead": [30]}}
    with Rig(tmp_path_factory.mktemp("loop"), **tables).with_mirror() as rig:
        yield Bench(rig)


@pytest.fixture
def bench(calibrated):
    calibrated.controller.command[:] = 0
    return calibrated


def test_the_loop_stays_closed_through_renewals_with_a_dead_subaperture(bench):
    before = bench.rig.ask("status")
    bench.assert_closes(lambda: bench.rig.ask("refresh_reference"))
    after = bench.rig.ask("status")
    assert (after["valid"], after["reference"]["count"] - before["reference"]["count"] >= 3) == (84, True)


def test_with_no_correction_the_strehl_ratio_is_under_the_manuals_bound():
    optics = AdaptiveOptics(Simulator(Config()))
    for _ in range(200):
        optics.expose()
        optics.observe()
    report = optics.report(Report())
    assert report["exposure_s"] == pytest.approx(0.1)
    assert 0 < report["strehl_open"] < 0.05


def test_with_the_sign_of_the_tilts_flipped_the_image_is_ruined(bench, monkeypatch):
    poll = bench.tilts.poll
    monkeypatch.setattr(bench.tilts, "poll", lambda *a: (m := poll(*a)) and dataclasses.replace(m, tilts=-m.tilts))
    # The daemon must not take a new zero point from the wreck, which the other tests would inherit.
    monkeypatch.setattr(bench, "run", lambda frames: Bench.run(bench, frames // 6))
    assert 0 < bench.exposure()["strehl"] < 0.1
    bench.controller.settle(0 * bench.controller.command)


def test_subapertures_that_drop_out_while_it_is_closed_do_not_open_it(bench):
    bench.run(20)
    bench.rig.ask("mask", subapertures=[10, 42, 70])
    bench.assert_closes()
    bench.rig.ask("mask", subapertures=[])


def test_the_mirror_is_held_under_a_cloud_and_the_loop_closes_again(bench):
    bench.run(20)
    bench.mirror.request("conditions", transmission=0.03)
    bench.assert_holds("no_light", 60)
    bench.mirror.request("conditions", transmission=1.0)
    bench.assert_closes()


def test_the_mirror_is_held_while_a_shadow_leaves_few_valid_tilts(bench, monkeypatch):
    bench.run(20)
    poll, shadow = bench.tilts.poll, np.where(np.arange(85) < 40, 0, Flag.DARK.value)
    monkeypatch.setattr(bench.tilts, "poll", lambda *a: (m := poll(*a)) and dataclasses.replace(m, flags=shadow))
    bench.assert_holds("too few", 20)


def test_the_step_of_a_new_zero_point_is_not_taken_for_an_error(bench):
    bench.run(5)
    bench.rig.ask("lock_point", tilt=[0.0, 0.0])
    reasons = set()
    for _ in range(5):
        bench.run(1)
        reasons.add(bench.controller.holding)
    assert reasons == {"the zero point changed", ""}


def test_the_mirror_is_held_while_the_daemon_is_gone_and_the_loop_closes_again(bench, monkeypatch):
    bench.run(20)
    bench.daemon.stop(signal.SIGKILL)
    with monkeypatch.context() as patch:
        patch.setattr(bench.controller, "stale_s", STALE_S)
        bench.assert_holds("stale", 2)
    bench.daemon = bench.rig.start("serve")
    bench.rig.wait_for_status(lambda status: status.state == "tracking")
    held, reasons = bench.controller.command.copy(), []
    while "the daemon restarted" not in reasons:
        bench.run(1)
        reasons.append(bench.controller.holding)
        np.testing.assert_array_equal(bench.controller.command, held)
    bench.assert_closes()


def test_the_loop_command_closes_a_free_running_simulator(rig):
    small = {"geometry": {"count": 19, "centre": [129.5, 119.5]}, "camera": {"shape": [240, 260]}}
    # Air that stands still waits for a controller that the machine holds up.
    rig.with_mirror().configure(**small, simulator={"frame_rate": 200.0, "wind_speed": 0.0, "r0": 0.08})
    rig.start("serve")
    rig.start("simulate")
    loop, mirror, tilts = rig.start("loop").wait_for_log("the loop is closed"), rig.mirror(), rig.tilts()
    closed_ns = time.time_ns()
    rig.wait_for(tilts, lambda message: message.t_camera_ns > closed_ns)
    rig.wait_for(tilts, lambda message: message.valid.all() and message.tilts.std() < SETTLED_ARCSEC)
    mirror.request("reset_exposure")
    start = mirror.request("describe")["frame"]
    rig.wait_for(tilts, lambda message: message.frame > start + 200)
    report = mirror.request("report")
    assert report["strehl"] > max(0.4, 2 * report["strehl_open"])
    assert loop.stop() == 0


def test_the_example_in_the_manual_passes_as_a_users_own_test(tmp_path):
    page = (Path(__file__).parents[2] / "docs" / "hardware-in-the-loop.md").read_text(encoding="utf-8")
    for name, source in re.findall(r"```python\n# (\w+\.py)\n(.*?)```", page, re.DOTALL):
        (tmp_path / name).write_text(source)
    result = subprocess.run(
        [sys.executable, "-m", "pytest", "-q"], cwd=tmp_path, capture_output=True, text=True, check=False
    )
    assert "1 passed" in result.stdout, result.stdout
