"""The daemon's threads do not hold each other up, and what only advises cannot end the tilts."""

import contextlib
import threading
from types import SimpleNamespace

import msgpack
import pytest
import zmq

from tests.loops import QueueSource, running_loop
from tests.scenes import random_sky
from tests.stand_ins import faults_in
from wfs_server import Config
from wfs_server.daemon import previewer, realtime, reporter, supervision
from wfs_server.daemon.server import Daemon
from wfs_server.protocol import sockets

HOME, OTHER = (random_sky(seed).frame(Config(), noise=0.003) for seed in (0, 1))


@contextlib.contextmanager
def daemon_in_a_thread(config):
    with Daemon(config) as daemon:
        (thread := threading.Thread(target=daemon.run)).start()
        try:
            yield
        finally:
            daemon.stop()
            thread.join()


@pytest.mark.slow
def test_a_lost_lock_comes_back_while_a_request_is_under_way(rig, camera):
    rig.configure(reference={"lost_s": 0.1})
    rig.start("serve")
    camera.until(HOME)
    with sockets.connect(zmq.REQ, rig.config.endpoints.control) as client:
        client.send(msgpack.packb({"command": "mean_tilts", "frames": 100_000}))
        camera.until(HOME, lambda _: rig.ask("status")["work"])
        camera.until(OTHER, lambda message: message.zero_point == 2 and message.state == "tracking")
        assert [work["command"] for work in rig.ask("status")["work"]] == ["mean_tilts"]


@pytest.mark.parametrize(
    ("owner", "name", "work"),
    [
        (previewer.Previewer, "tick", "the preview"),
        (reporter.RecentR0, "add", "the seeing"),
        (reporter, "_latency", "the latencies"),
    ],
)
@pytest.mark.slow
def test_an_error_in_what_only_advises_is_logged_and_shown_and_the_tilts_go_on(
    owner, name, work, rig, camera, monkeypatch, caplog
):
    monkeypatch.setattr(owner, name, lambda *_: 1 / 0)
    # A daemon lowers the priority of its whole process for good, and this process has more tests to run.
    monkeypatch.setattr(realtime, "step_back", lambda *_: None)
    with daemon_in_a_thread(rig.config):
        status = rig.wait_for_status(lambda status: "internal_error" in [found.kind for found in status.findings])
        assert camera.until(HOME).state == "tracking"
    assert f"{work} (ZeroDivisionError" in faults_in(status)["internal_error"]
    assert caplog.text.count(f"{work} failed") == 1


def test_a_supervisor_that_gets_no_turn_says_so_until_a_moment_after(monkeypatch):
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(supervision, "time", SimpleNamespace(monotonic=lambda: clock.now, sleep=lambda _: None))
    with running_loop(Config(), QueueSource) as loop:
        driver, gaps = supervision.Supervision(loop), []
        for now, has_a_turn in [(0, True), (1, False), (4, False), (5, True), (6, True), (7.5, True)]:
            clock.now = now
            if has_a_turn:
                driver.tick()
            gaps.append([found.figures["gap_s"] for found in driver.findings if found.kind == "supervisor_starved"])
    assert gaps == [[], [], [4], [5], [5], []]
