"""The gige source against Aravis's fake camera. test_gige.py runs these in a network namespace."""

import contextlib
import os
import signal
import subprocess
from pathlib import Path

import numpy as np
import pytest

from tests.isolation import only_loopback
from tests.loops import running_loop
from tests.sources.gige_bench import small, tend_until
from tests.stand_ins import assert_clear_error, run_command
from wfs_server import Sensor
from wfs_server.errors import CameraError
from wfs_server.protocol.requests import RefusedError
from wfs_server.rig import PATIENCE_S
from wfs_server.simulator.simulator import Simulator
from wfs_server.sources import gige

if not only_loopback():
    pytest.skip("these run only where loopback is the one interface", allow_module_level=True)

SMALL = {
    "geometry": {"count": 7, "centre": [79.5, 69.5]},
    "camera": {"source": "gige", "shape": [140, 160], "frame_rate": 200.0},
}


@contextlib.contextmanager
def stock_camera(*options):
    with subprocess.Popen(["arv-fake-gv-camera-0.8", "-i", "127.0.0.1", *options]) as process:
        try:
            yield process
        finally:
            process.kill()


def take(tilts, count):
    return [tilts.receive() for _ in range(count)]


def test_granulation_over_gvsp_gives_the_tilts_of_the_same_frames_in_a_sensor(rig):
    rig.configure(**SMALL)
    rig.configure(camera={"pixel_format": "Mono12p", "frame_rate": 50.0, "packet_size": 8000})
    rig.configure(simulator={"replay_frames": 3, "frame_rate": 20.0}, reference={"renew": False})
    simulator, sensor, tilts = Simulator(rig.config), Sensor(rig.config), rig.tilts(newest=False)
    frames = [simulator.expose(number / 20).pixels for number in range(3)]
    frames.append(frames[1])
    daemon = rig.start("serve")
    rig.wait_for_status()
    camera = rig.start("simulate")
    sensor.set_reference(frames[(tilts.receive().frame - 65401) % 4])
    rig.wait_for(tilts, lambda message: message.state == "tracking")
    for message in take(tilts, 8):
        expected = sensor.process(frames[(message.frame - 65401) % 4])
        assert expected.valid.all()
        np.testing.assert_array_equal(message.tilts, expected.tilts)
    assert daemon.stop() == camera.stop() == 0


def test_the_block_id_wrap_makes_no_false_gap_and_settings_are_read_back(rig):
    rig.configure(**SMALL)
    rig.configure(camera={"offset": [8, 4], "exposure_us": 300.0, "gain": 2.0, "packet_size": 4000, "serial": "LAB7"})
    with stock_camera("-s", "LAB7"):
        tilts, daemon = rig.tilts(newest=False), rig.start("serve")
        rig.wait_for(tilts, lambda message: message.frame > 65401 + 400)
        counters = rig.ask("status")["counters"]
    assert (counters["missed"], counters["rejected"]) == (0, 0)
    read_back = (
        "shape = [140, 160], offset = [8, 4], exposure_us = 300.0, gain = 2.0, frame_rate = 200.0, packet_size = 4000"
    )
    assert read_back in daemon.log


def test_the_status_holds_the_cameras_warnings_and_what_was_read_back(rig):
    rig.configure(**SMALL, simulator={"gige_quirks": ["auto_modes"], "replay_frames": 2})
    rig.configure(camera={"features": {"ReverseY": True}})
    rig.start("simulate")
    daemon = rig.start("serve")
    status = rig.wait_for_status(lambda status: status.state == "tracking")
    assert any("GainAuto is Continuous" in warning for warning in status.warnings)
    assert status.settings["read_back"]["ReverseY"] is True
    daemon.wait_for_log("GainAuto is Continuous")


def test_exposure_and_gain_change_while_it_streams_and_a_refusal_changes_nothing(rig):
    rig.configure(**SMALL)
    rig.configure(camera={"exposure_us": 3000.0}, flags={"dark_level": 0.0})
    with stock_camera():
        tilts, daemon = rig.tilts(), rig.start("serve")
        before = rig.wait_for_status(lambda status: status.light > 0).light
        assert rig.ask("configure", camera={"exposure_us": 4500, "gain": 2})["camera"] == {
            "exposure_us": 4500,
            "gain": 2,
        }
        # This camera's pixels grow with both.
        rig.wait_for_status(lambda status: status.light > 1.5 * before)
        with pytest.raises(RefusedError, match=r"camera\.gain = 99.* takes 0 to 10"):
            rig.ask("configure", camera={"exposure_us": 100, "gain": 99})
        settings = rig.ask("status")["settings"]
        tilts.receive()
    for table in ("camera", "read_back"):
        assert (settings[table]["exposure_us"], settings[table]["gain"]) == (4500, 2)
    assert daemon.log.count("is streaming") == 1


def raised_threads(child):
    """The name and priority of each real-time thread but the loop's and ZeroMQ's, by id."""
    found = {}
    for task in Path(f"/proc/{child.process.pid}/task").iterdir():
        with contextlib.suppress(OSError):
            name, priority = (task / "comm").read_text().strip(), os.sched_getparam(int(task.name)).sched_priority
            if priority and int(task.name) != child.process.pid and "ZMQbg" not in name:
                found[task.name] = name, priority
    return found


def test_priority_reaches_each_connections_stream_thread_and_no_heartbeat(rig):
    if subprocess.run(["chrt", "--fifo", "7", "true"], capture_output=True, check=False).returncode:
        pytest.skip("this user may not use SCHED_FIFO")
    rig.configure(**SMALL, realtime={"priority": 7})
    rig.configure(camera={"timeout_s": 0.5})
    daemon, streams = rig.start("serve"), set()
    for count in (1, 2):
        with stock_camera():
            rig.wait_for_status(lambda _: daemon.log.count("is streaming") >= count)  # noqa: B023
            found = raised_threads(daemon)
        # The heartbeat's name is too long for Linux, so that thread is known only as not being among these.
        assert set(found.values()) == {("arv_gv_stream", 7)}
        assert found.keys() - streams
        streams |= found.keys()


def test_with_packet_loss_only_complete_frames_are_measured_and_the_rest_are_counted(rig):
    rig.configure(**SMALL)
    with stock_camera("-r", "10"):
        tilts, _ = rig.tilts(newest=False), rig.start("serve")
        messages = take(tilts, 400)
        counters = rig.ask("status")["counters"]
    # A frame is 19 packets, so 17% lose one.
    assert 0.08 < counters["rejected"] / (counters["rejected"] + counters["published"]) < 0.28
    assert counters["missed"] == 0
    # The stock pattern is a ramp, (x + y + block id) mod 255, scaled by the exposure. A stale packet would break it.
    (y, x), geometry = np.indices((140, 160)), Sensor(rig.config).geometry
    for message in messages:
        ramp = (x + y + (message.frame - 1) % 65535 + 1) % 255
        assert message.intensity == pytest.approx(geometry.cut(ramp, 24).mean(axis=(1, 2)), abs=1e-3)


def test_the_simulators_packet_loss_gives_no_wrong_tilt(rig):
    rig.configure(**SMALL, simulator={"packet_loss": 0.02, "replay_frames": 2, "frame_rate": 5.0})
    rig.start("simulate")
    rig.start("serve")
    rig.wait_for_status(lambda status: status.state == "tracking" and status.counters.rejected > 10)
    assert len({message.tilts.tobytes() for message in take(rig.tilts(newest=False), 200)}) == 2


def test_the_simulators_dropped_frames_leave_gaps_in_the_numbers(rig):
    rig.configure(**SMALL, simulator={"dropped_frames": 0.25, "replay_frames": 2})
    rig.start("simulate")
    rig.start("serve")
    rig.wait_for_status(lambda status: status.state == "tracking" and status.counters.missed > 10)
    assert {(message.frame - 65401) % 4 for message in take(rig.tilts(newest=False), 40)} == {1, 2, 3}


def test_a_camera_that_starts_late_or_is_killed_streams_again_while_control_still_answers(rig):
    rig.configure(**SMALL)
    rig.configure(camera={"timeout_s": 1.0})
    daemon, tilts = rig.start("serve"), rig.tilts()
    rig.wait_for_status(lambda status: "no camera answers at 127.0.0.1" in status.camera_note)
    with stock_camera():
        last = rig.wait_for(tilts, bool)
    while (status := rig.ask("status"))["state"] != "no_camera":
        rig.wait_for_status()
    with stock_camera():
        rig.wait_for_status(lambda later: later.counters.published > status["counters"]["published"] + 200)
        assert tilts.receive().frame > last.frame
        assert rig.ask("status")["counters"]["missed"] == 0
    assert daemon.stop(signal.SIGINT) == 0


def test_failing_to_gain_control_is_an_error_that_says_so(monkeypatch):
    monkeypatch.setattr(gige, "CONTROL_PATIENCE_S", 0.1)
    with stock_camera(), running_loop(small()) as first, running_loop(small()) as second:
        tend_until(first, lambda: first.snapshot().published)
        with pytest.raises(CameraError, match=r"gige 127\.0\.0\.1: cannot gain control of the camera"):
            tend_until(second, lambda: False)
        assert first.take(PATIENCE_S)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"pixel_format": "Mono12p"}, "refuses camera.pixel_format = Mono12p"),
        ({"frame_rate": 2000.0}, "reads back as 1000"),
    ],
)
def test_a_setting_that_the_camera_does_not_take_is_named(rig, keys, words):
    rig.configure(**SMALL)
    rig.configure(camera=keys)
    with stock_camera():
        assert_clear_error(run_command("serve", rig.path), words)
