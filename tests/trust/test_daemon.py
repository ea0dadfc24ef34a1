"""A real daemon with a camera that freezes, and after it has itself stood still."""

import signal
import threading
import time

import numpy as np
import pytest

from tests.lenslet_frames import Bench
from tests.stand_ins import faults_in
from wfs_server import Flag

pytestmark = pytest.mark.slow

STALL_S = 1.0


def test_a_frozen_camera_is_counted_named_and_flagged(rig, camera):
    bench = Bench()
    frames = bench.cube(3, 0.6)[0]
    rig.configure(**bench.tables(20, 4), flags={"repeats": 3})
    rig.start("serve")
    camera.until(frames[:2])
    before = rig.ask("status")["counters"]["repeated"]
    flagged = [bool(np.all(camera.measure(frames[2]).flags & Flag.BAD_FRAME)) for _ in range(5)]
    assert flagged == [False, False, True, True, True]
    status = rig.wait_for_status(lambda status: status.counters.repeated == before + 4)
    assert list(faults_in(status)) == ["frozen_camera"]
    assert rig.config.camera.endpoint in faults_in(status)["frozen_camera"]
    assert camera.measure(frames[0]).valid.all()
    assert rig.ask("status")["findings"] == []


def test_frames_that_waited_through_a_stall_are_skipped(rig, camera):
    # So large that the sockets hold few of them, and give up the rest one by one.
    frame = np.zeros(rig.config.camera.shape, "<u2")
    daemon = rig.start("serve")
    camera.until(frame, bool)
    daemon.process.send_signal(signal.SIGSTOP)
    for _ in range(300):
        camera.send(frame)
    last_stale = camera.number
    # The stall is the input of this test, and no wait for an outcome.
    threading.Event().wait(STALL_S)
    daemon.process.send_signal(signal.SIGCONT)
    resumed_ns, published = time.time_ns(), []
    while not published or published[-1].frame <= last_stale:
        camera.send(frame)
        while message := camera.tilts.poll(0.05):
            published.append(message)
    assert [message.frame for message in published if message.t_camera_ns < resumed_ns] == []
