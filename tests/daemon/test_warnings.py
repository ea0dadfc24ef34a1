import itertools
import threading
import urllib.request
from contextlib import contextmanager

import numpy as np
import pytest

from tests.lenslet_frames import Bench
from tests.stand_ins import faults_in
from wfs_server import Flag
from wfs_server.protocol.requests import RefusedError


@contextmanager
def showing(camera, frames):
    """The camera repeats `frames` meanwhile. The daemon has one of them on entry."""
    camera.until(frames[0], bool)
    stop = threading.Event()

    def send():
        for frame in itertools.cycle(frames):
            if stop.wait(0.005):
                return
            camera.send(frame)

    (thread := threading.Thread(target=send)).start()
    try:
        yield
    finally:
        stop.set()
        thread.join()


def test_dirt_is_warned_of_a_steady_sun_is_no_flat_and_a_true_flat_cures_it(rig, camera, tmp_path):
    bench = Bench(dirt=0.04)
    rig.configure(**bench.tables(20, 5), calibration={"folder": str(tmp_path)}, reference={"renew": False})
    daemon, sun = rig.start("serve"), bench.cube(23, 0.6)[0]
    with showing(camera, sun):
        assert "calibrate flat" in faults_in(rig.wait_for_status(faults_in))["standing_pattern"]
    daemon.wait_for_log("stands still in every field")
    with showing(camera, bench.cube(7, 0)[0]), pytest.raises(RefusedError, match="shows the scene"):
        rig.ask("calibrate", kind="flat", frames=20)
    with showing(camera, bench.flats()):
        assert rig.ask("calibrate", kind="flat", frames=20)["parts"] == ["flat"]
    with showing(camera, sun):
        rig.ask("new_reference")
        assert rig.wait_for_status(lambda status: not status.warnings and status.valid == 16).correlation > 0.95


def test_a_stop_that_shows_only_once_the_scene_moves_is_flagged_and_named(rig, camera):
    bench = Bench(stop=24)
    rig.configure(**bench.tables(26, 3))
    rig.start("serve")
    camera.until(bench.cube(2, 0)[0])
    camera.until(bench.cube(2, 0.6)[0], lambda message: np.all(message.flags & Flag.FIELD_STOP))
    status = rig.ask("status")
    assert "field stop" in faults_in(status)["field_stop"]
    assert list(faults_in(status)) == ["field_stop"]
    assert [finding["text"] for finding in status["findings"]] == status["warnings"]
    address = rig.start_monitor()
    rig.wait_for_status(lambda _: 'wfs_finding{kind="field_stop"} 1.0' in metrics(address))
    assert 'wfs_finding{kind="standing_pattern"} 0.0' in metrics(address)


def metrics(address):
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(f"{address.rstrip('/')}/metrics") as page:
        return page.read().decode()
