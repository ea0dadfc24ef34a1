import msgpack
import numpy as np
import pytest
import zmq

from tests.stand_ins import config_of
from wfs_server import Config
from wfs_server.protocol import sockets
from wfs_server.simulator.lenslets import Lenslets
from wfs_server.simulator.science import LongExposure

pytestmark = pytest.mark.slow


@pytest.fixture
def wfs_config():
    mirror = {"lockstep": True, "delay_frames": 2, "stroke_um": 1.0}
    return config_of(mirror=mirror, reference={"renew": False})


def step(wfs, mirror, tilts, dm, tip_tilt=(0, 0)):
    frame = mirror.move(dm, tip_tilt)
    return wfs.wait_for(tilts, lambda message: message.frame >= frame)


def test_a_command_shapes_the_frames_after_its_delay_and_within_its_stroke(wfs):
    mirror, tilts = wfs.mirror(), wfs.tilts()
    actuators = np.array(mirror.request("describe")["actuators"])
    flat = np.zeros(len(actuators))
    mirror.request("conditions", turbulence=0.0)
    zero = np.array(step(wfs, mirror, tilts, flat).tip_tilt)
    moved = [step(wfs, mirror, tilts, flat, (0.8, -0.4)).tip_tilt - zero for _ in range(3)]
    assert np.array(moved) == pytest.approx(np.array([[0, 0], [0, 0], [0.8, -0.4]]), abs=0.02)

    middle = np.hypot(*actuators.T).argmin()
    flat[middle] = 7
    assert mirror.request("move", dm=flat.astype("<f4").tobytes())["clipped"] == 1
    for _ in range(2):
        mirror.move(flat)
    report = mirror.request("report", wavefront=True)
    wavefront = np.frombuffer(report["wavefront"], "<f4").reshape(report["shape"])
    assert (np.frombuffer(report["dm"], "<f4")[middle], np.ptp(wavefront)) == (1, pytest.approx(1000, rel=0.01))
    assert report["time_s"] == pytest.approx(8 / 2000)


def test_a_bad_command_is_rejected_and_counted_and_the_mirror_stays(wfs):
    mirror = wfs.mirror()
    good = np.full(len(mirror.request("describe")["actuators"]), 0.1, "<f4")
    mirror.move(good, (0.2, 0.3))
    before = mirror.request("report")
    bad = [
        {"command": "move", "dm": good[1:].tobytes()},
        {"command": "move", "dm": np.where(np.arange(len(good)) == 9, np.nan, good).astype("<f4").tobytes()},
        {"command": "move", "dm": good.tobytes(), "tip_tilt": [float("inf"), 0]},
        {"command": "move", "dm": good.tobytes(), "tip_tilt": [0]},
        {"command": "move", "dm": "text"},
        {"command": "expose"},
    ]
    with sockets.connect(zmq.REQ, wfs.config.mirror.endpoint, rcvtimeo=20_000) as socket:
        for request in [b"\xc1", *map(msgpack.packb, bad)]:
            socket.send(request)
            assert msgpack.unpackb(socket.recv())["ok"] is False
    assert mirror.request("report") | {"frame": 0} == before | {"frame": 0, "rejected": 7}


def test_lockstep_gives_the_same_tilts_however_the_processes_are_timed(wfs):
    runs = []
    for _ in range(2):
        mirror, tilts = wfs.mirror(), wfs.tilts()
        flat, tip_tilt = np.zeros(len(mirror.request("describe")["actuators"])), np.zeros(2)
        for _ in range(20):
            message = step(wfs, mirror, tilts, flat, tip_tilt)
            tip_tilt -= 0.3 * np.array(message.tip_tilt)
        runs.append(message.tilts)
        wfs.camera.stop()
        wfs.daemon.restart()
        wfs.camera.start()
        wfs.wait_for_status(lambda status: status.state == "tracking")
    np.testing.assert_array_equal(*runs)


def test_the_strehl_ratio_is_marechals_and_counts_image_motion_but_no_fixed_tilt():
    lenslets = Lenslets(Config())
    assert 2 * lenslets.pupil_radius == pytest.approx(0.98, abs=0.001)
    x = lenslets.pupil_axis * np.ones((lenslets.pupil_samples, 1))

    def strehl(*wavefronts):
        exposure = LongExposure(lenslets.pupil())
        for wavefront in wavefronts:
            exposure.add(wavefront)
        return exposure.strehl

    assert strehl(33.3 * x) == pytest.approx(1, abs=0.005)
    assert strehl(np.random.default_rng(0).normal(0, 0.7, x.shape)) == pytest.approx(np.exp(-0.49), abs=0.01)
    assert strehl(60 * x, -60 * x) == pytest.approx(0.5, abs=0.005)
