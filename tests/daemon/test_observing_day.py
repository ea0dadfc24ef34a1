"""A whole day against one real daemon, in compressed time."""

import signal
from pathlib import Path

import numpy as np
import pytest

from tests.observatory import SCALE, SMALL, Playing, Telescope
from tests.sensor.test_observing import umbra
from tests.stand_ins import faults_in, run_command
from wfs_server.files.frames import FrameFiles

pytestmark = pytest.mark.slow


def test_a_day_needs_no_restart_and_a_crash_costs_no_zero_point(rig, camera, tmp_path):
    rig.configure(**SMALL, sensor={"backend": "cpu", "refine": True}, history={"frames": 40, "interval_s": 1e6})
    rig.configure(camera={"exposure_us": 300.0}, reference={"lost_s": 0.3, "resume_s": 600.0})
    telescope, daemon = Telescope(rig.config, bias=40.0), rig.start("serve")
    aberration = telescope.random.normal(0, 0.4, (2, 19))
    telescope.aberration, telescope.seeing, telescope.light = aberration - aberration.mean(1, keepdims=True), 0.0, 0.0

    def ctl(*arguments):
        result = run_command("ctl", *arguments, "--config", rig.path)
        assert result.returncode == 0, result.stderr

    def mean_tilts():
        playing.until(bool)
        reply = rig.ask("mean_tilts", frames=8)
        return np.array(reply["tilts"])[:, np.array(reply["valid"]) > 0]

    def locked_anew(before):
        return playing.until(lambda message: message.zero_point > before and message.valid.sum() >= 17).zero_point

    def zero_point():
        return rig.ask("status")["reference"]["zero_point"]

    with Playing(telescope, camera) as playing:
        # Morning: a dark, a flat, and offsets on a pinhole.
        playing.until(lambda message: message.state == "no_light")
        rig.ask("calibrate", kind="dark", frames=30)
        telescope.target, telescope.light = "flat", 1.0
        playing.until(bool)
        rig.ask("calibrate", kind="flat", frames=30)
        telescope.target = "pinhole"
        locked_anew(zero_point())
        assert mean_tilts() == pytest.approx(telescope.aberration * SCALE, abs=0.02)
        assert rig.ask("calibrate", kind="offsets", frames=16)["parts"] == ["dark", "flat", "offsets"]
        assert mean_tilts() == pytest.approx(0, abs=0.02)

        # The Sun.
        before, telescope.target = zero_point(), "granulation"
        on_the_sun = locked_anew(before)
        telescope.position = np.array([1.0, 0.0])
        assert pytest.approx(np.tile([SCALE, 0], (19, 1)), abs=0.03) == mean_tilts().T
        light = rig.wait_for_status(lambda status: status.light > 0.4).light
        assert light < 0.48

        # Half the exposure, with no dark for it, then with one, and back.
        telescope.exposure = 0.5
        ctl("set", "exposure_us=150")
        status = rig.wait_for_status(lambda status: status.light < 0.3)
        assert list(faults_in(status)) == ["no_dark"]
        telescope.light = 0.0
        playing.until(lambda message: message.state == "no_light")
        rig.ask("calibrate", kind="dark", frames=30)
        telescope.light = 1.0
        playing.until(lambda message: message.valid.all())
        assert rig.wait_for_status(lambda status: status.light > 0.1).light == pytest.approx(light / 2, rel=0.01)
        assert mean_tilts().mean(axis=1) == pytest.approx([SCALE, 0], abs=0.02)
        assert faults_in(rig.ask("status")) == {}
        telescope.exposure = 1.0
        ctl("set", "exposure_us=300")
        assert rig.wait_for_status(lambda status: status.light > 0.4).light == pytest.approx(light, rel=0.01)
        assert (faults_in(rig.ask("status")), zero_point()) == ({}, on_the_sun)

        # A scan.
        telescope.is_closed, telescope.seeing, first = True, 0.3, len(playing.messages)
        ctl("lock-point", 7.2, -5.4, "--rate", 4)
        status = rig.wait_for_status(lambda status: status.travel is None and any(status.lock_point))
        assert status.lock_point == (7.2, -5.4)
        playing.until(lambda message: np.hypot(*message.tip_tilt) < 0.02)
        assert telescope.position * SCALE == pytest.approx([7.2, -5.4], abs=0.1)
        assert min(message.valid.mean() for message in playing.messages[first:]) >= 0.9
        assert zero_point() == on_the_sun

        # A slew to an umbra, which is dark and no cloud, and then a cloud.
        telescope.is_closed, telescope.seeing = False, 0.0
        telescope.target, telescope.at, telescope.position = "sunspot", umbra(), np.zeros(2)
        on_the_spot = locked_anew(on_the_sun)
        telescope.light = 0.02
        playing.until(lambda message: message.state == "no_light")
        telescope.light, telescope.position = 1.0, np.array([0.0, 2.0])
        assert playing.until(lambda message: message.valid.all()).zero_point == on_the_spot
        assert mean_tilts().mean(axis=1) == pytest.approx([0, 2 * SCALE], abs=0.03)

        # A crash.
        ctl("mask", "--add", 3, "--add", 4)
        rig.ask("mask", remove=[4])
        rig.ask("lock_point", tilt=[0.3, 0.0])
        rig.ask("configure", flags={"min_lock": 0.3})
        before, events = mean_tilts().mean(axis=1), rig.ask("status")["events"]
        assert {"state", "zero_point", "calibration", "finding", "finding_cleared"} <= {each["kind"] for each in events}
        run = playing.messages[-1].run
        daemon.stop(signal.SIGKILL)
        rig.start("serve")
        first = playing.until(lambda message: message.run != run)
        assert first.tip_tilt == pytest.approx(before, abs=0.05 * SCALE)
        status = rig.wait_for_status(lambda status: status.reference.count > first.reference or status.uptime_s > 2)
        assert mean_tilts().mean(axis=1) == pytest.approx(before, abs=0.05 * SCALE)
        assert (status.masked, status.lock_point, status.settings["flags"]["min_lock"]) == ([3], (0.3, 0), 0.3)

        # The history, as it was saved unasked at the first loss of lock, and on request.
        playing.until(lambda message: message.seq > 40)
        saved = FrameFiles([Path(rig.ask("save_history")["file"])], rig.config.camera.shape)
    assert len(saved) == 40
    assert len(list((tmp_path / "history").glob("lost-*.fits"))) == 1
    assert run_command("process", rig.path, *saved.paths, "--output", tmp_path / "tilts.csv").returncode == 0
