import os
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import msgpack
import numpy as np
import pytest
import zmq

from tests.scenes import random_sky
from tests.stand_ins import assert_clear_error, header_of, run_command
from wfs_server import Config
from wfs_server.protocol import sockets

pytestmark = pytest.mark.slow

FRAME = random_sky().frame(Config(), noise=0.005)
LOG_INTERVAL_S = 5


def test_a_late_client_learns_everything_from_one_status_even_with_no_camera(rig):
    rig.start("serve")
    status = rig.wait_for_status()
    assert (status.state, status.geometry.count, status.settings["sensor"]["window"]) == ("no_camera", 85, 24)
    assert status.geometry.centres[42] == (239.5, 231.5)
    assert status.counters.published == 0


def test_malformed_frames_are_counted_and_logged_once_and_the_next_good_one_is_measured(rig, camera):
    daemon = rig.start("serve")
    camera.until(FRAME)
    good, pixels = header_of(FRAME), FRAME.tobytes()
    malformed = [
        [good],
        [good, pixels, b""],
        [b"\xc1", pixels],
        [msgpack.packb([1]), pixels],
        [header_of(FRAME, v=2), pixels],
        [header_of(FRAME, dtype="<f2"), pixels],
        [header_of(FRAME, frame=-1), pixels],
        [header_of(FRAME.T), pixels],
        [header_of(FRAME, shape=[10**9, 10**9]), pixels],
        [good, pixels[:-1]],
        [header_of(FRAME, padding=bytes(2 << 20)), pixels],
    ]
    started = time.monotonic()
    for parts in malformed:
        camera.socket.send_multipart(parts)
        assert not camera.measure(FRAME).flags.any()
    assert rig.ask("status")["counters"]["rejected"] == len(malformed)
    lines = daemon.wait_for_log("a frame has 2 parts, not 1").log.count("rejected a frame")
    assert lines <= 2 + (time.monotonic() - started) // LOG_INTERVAL_S


def test_a_frame_over_the_size_limit_is_counted_and_the_daemon_connects_again(rig, camera):
    daemon = rig.start("serve")
    camera.until(FRAME)
    camera.socket.send_multipart([header_of(FRAME), bytes(17 << 20)])
    camera.until(FRAME)
    daemon.wait_for_log("over the limit of 16,777,216 bytes")
    assert rig.ask("status")["counters"]["rejected"] == 1


@pytest.mark.cold
def test_the_newest_frame_wins_and_the_others_are_counted(rig, camera):
    daemon = rig.start("serve")
    first = camera.until(FRAME)
    before = rig.wait_for_status(lambda status: status.counters.published == first.seq + 1).counters
    os.kill(daemon.process.pid, signal.SIGSTOP)
    os.waitid(os.P_PID, daemon.process.pid, os.WSTOPPED)
    for _ in range(200):
        camera.send(FRAME)
    camera.number += 50
    os.kill(daemon.process.pid, signal.SIGCONT)
    last = camera.measure(FRAME)
    after = rig.wait_for_status(lambda status: status.counters.published == last.seq + 1).counters
    assert after.published - before.published == last.seq - first.seq
    assert after.skipped - before.skipped == 251 - (last.seq - first.seq) > 50
    assert after.missed - before.missed == 50


def test_camera_daemon_and_client_start_and_restart_in_any_order(rig, camera):
    rig.configure(camera={"timeout_s": 1.0})
    daemon = rig.start("serve")
    first = camera.until(FRAME)
    camera.close()
    rig.wait_for_status(lambda status: status.state == "no_camera")
    camera.open()
    camera.number = 0
    again = camera.until(FRAME)
    assert (again.run, again.reference) == (first.run, first.reference)
    assert rig.wait_for_status().counters.rejected == 0
    daemon.stop(signal.SIGKILL)
    rig.start("serve")
    assert camera.until(FRAME).run != first.run


@pytest.mark.parametrize(("number", "frames"), [(signal.SIGTERM, 4000), (signal.SIGINT, 1)])
def test_a_signal_ends_the_daemon_cleanly_even_with_a_stalled_client(rig, number, frames):
    rig.configure(simulator={"replay_frames": 4})
    camera, daemon = rig.start("simulate"), rig.start("serve")
    with sockets.connect(zmq.SUB, rig.config.endpoints.slopes, rcvhwm=1, rcvbuf=1024):
        rig.wait_for_status(lambda status: status.counters.published > frames)
        assert daemon.stop(number) == camera.stop(number) == 0
    assert "stopped" in daemon.log


@pytest.mark.parametrize("key", ["slopes", "status"])
def test_a_taken_port_is_named_with_its_key(rig, key):
    endpoint = getattr(rig.config.endpoints, key)
    with sockets.bind(zmq.PUB, endpoint, key):
        assert_clear_error(run_command("serve", rig.path), f"endpoints.{key}", endpoint, "already in use", "free port")


def test_a_second_daemon_does_not_take_over_an_ipc_endpoint(rig, tmp_path_factory):
    rig.configure(endpoints={"slopes": f"ipc://{tmp_path_factory.mktemp('i')}/s"})
    rig.start("serve")
    assert_clear_error(run_command("serve", rig.path), "endpoints.slopes", "already in use")


def test_the_subscriber_in_the_protocol_page_runs(rig, camera):
    page = (Path(__file__).parents[2] / "docs" / "protocol.md").read_text(encoding="utf-8")
    source = re.search(r"```python\n(.*?)```", page, re.DOTALL)[1]
    assert len([line for line in source.splitlines() if line]) <= 10
    assert "wfs_server" not in source
    rig.start("serve")
    camera.until(FRAME)
    moved = random_sky().frame(rig.config, np.array([[2.0], [-1.0]]) * np.ones(85))
    source = source.replace("tcp://127.0.0.1:5556", rig.config.endpoints.slopes)
    with subprocess.Popen([sys.executable, "-u", "-c", source], stdout=subprocess.PIPE, text=True) as client:
        try:
            camera.until(moved, lambda _: zmq.select([client.stdout.fileno()], [], [], 0)[0])
            line = client.stdout.readline()
        finally:
            client.kill()
    assert [float(word) for word in re.findall(r"-?\d+\.\d+", line)] == pytest.approx([0.82, -0.41], abs=0.01)


def test_the_daemon_and_the_client_import_only_what_they_use():
    script = "import sys, wfs_server.cli.app, wfs_server.daemon.server; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    assert not {"scipy", "astropy", "hcipy", "matplotlib", "cupy"} & set(loaded)
    script = "import sys; from wfs_server import TiltSubscriber; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    assert not {"pydantic", "wfs_server._native"} & set(loaded)
