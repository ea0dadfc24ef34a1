"""The simulated GigE camera and the frame loop, both in this process, with the real Aravis between them."""

import contextlib
import functools
import threading
import time

import numpy as np

from tests.loops import running_loop
from tests.stand_ins import config_of
from wfs_server import Sensor
from wfs_server.findings import texts_of
from wfs_server.protocol.frames import Frame
from wfs_server.rig import PATIENCE_S
from wfs_server.simulator.gige_output import GigeOutput
from wfs_server.simulator.simulator import Simulator

GEOMETRY = {"count": 7, "centre": [79.5, 69.5]}
CAMERA = {"source": "gige", "shape": [140, 160], "frame_rate": 200.0, "packet_size": 8000}


def small(*quirks, **camera):
    simulator = {"gige_quirks": quirks, "frame_rate": 200.0}
    return config_of(geometry=GEOMETRY, camera=CAMERA | camera, simulator=simulator, sensor={"backend": "cpu"})


@functools.cache
def rendered():
    simulator = Simulator(config_of(geometry=GEOMETRY, camera={"shape": CAMERA["shape"], "bits": 16}))
    return [simulator.expose(time).pixels for time in (0, 0.05)]


def scenes(config):
    """A frame for the reference, and the one that the camera sends."""
    bits = config.camera.full_scale.bit_length()
    return [(frame >> 16 - bits).astype("u1" if bits == 8 else "u2") for frame in rendered()]


@contextlib.contextmanager
def simulated_camera(config):
    frame = Frame(0, 0, scenes(config)[1])
    done = threading.Event()

    def supply():
        while not done.is_set():
            camera.send(frame, b"")

    with contextlib.closing(GigeOutput(config)) as camera:
        camera.send(frame, b"")
        (thread := threading.Thread(target=supply)).start()
        try:
            yield camera
        finally:
            done.set()
            thread.join()


def tend_until(loop, condition):
    deadline = time.monotonic() + PATIENCE_S
    while not (found := condition()):
        assert time.monotonic() < deadline, (loop.source.note, loop.source.findings, loop.snapshot().why_rejected)
        loop.source.tend()
        threading.Event().wait(0.01)
    return found


def warning_of(loop, words):
    return tend_until(loop, lambda: [warning for warning in texts_of(loop.source.findings) if words in warning])[0]


def assert_measures(config, view=np.s_[:, :]):
    """The loop gets the camera's very pixels, and their tilts. Returns what was read back, and the warnings."""
    reference, sent = (frame[view].copy() for frame in scenes(config))
    sensor = Sensor(config)
    sensor.set_reference(reference)
    expected = sensor.process(sent)
    assert expected.valid.all()
    assert expected.tilts.any()
    with running_loop(config) as loop:
        loop.sensor.set_reference(reference)
        with loop.ring(3) as ring:
            tend_until(loop, lambda: ring.wait(0))
        for sample in ring.samples():
            np.testing.assert_array_equal(sample.pixels, sent)
            np.testing.assert_array_equal(sample.measurement.tilts, expected.tilts)
        warnings = texts_of(loop.source.findings)
    return loop.source.read_back, warnings
