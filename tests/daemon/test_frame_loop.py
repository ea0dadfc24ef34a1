import os
import subprocess
import sys
import time

import msgpack
import numpy as np
import pytest
import zmq
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.loops import QueueSource, after_turns, answers, running_loop
from tests.protocol.test_messages import VALUES
from tests.scenes import random_sky
from tests.stand_ins import config_of, header_of
from wfs_server import Config, Sensor, _native
from wfs_server.devices.milk import StreamWriter, stream_path
from wfs_server.protocol import sockets
from wfs_server.protocol.frames import Frame
from wfs_server.rig import PATIENCE_S, Child

FRAME = random_sky().frame(Config(), noise=0.005)
MOVED = random_sky().frame(Config(), np.random.default_rng(0).uniform(-2, 2, (2, 85)), noise=0.005, seed=1)
SMALL = {"geometry": {"count": 1, "centre": [19.5, 19.5]}, "camera": {"shape": [40, 40]}}

# A thread of the daemon that, on a line from the test, holds the GIL inside a read until the next line.
GIL_HOLDER = """
import ctypes, os, threading, wfs_server.cli
def hold():
    os.read(0, 1)
    libc = ctypes.PyDLL(None)
    libc.system(b"echo held; head -c 1 >/dev/null")
threading.Thread(target=hold, daemon=True).start()
wfs_server.cli.main()
"""


@pytest.mark.parametrize("source", ["zmq", "milk"])
def test_while_another_thread_holds_the_gil_every_frame_is_answered(rig, camera, source, tmp_path, monkeypatch):
    monkeypatch.setenv("MILK_SHM_DIR", str(tmp_path))
    rig.configure(camera={"source": source}, sensor={"backend": "cpu"}, milk={"tilts": "tilts"})
    if source == "milk":
        stream = StreamWriter(stream_path("wfs_frames"), FRAME.shape, FRAME.dtype)

        def send(pixels):
            camera.number += 1
            stream.write(pixels, 0, time.time_ns())

        camera.send = send
    command = [sys.executable, "-c", GIL_HOLDER, "serve", rig.path]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0) as daemon:
        try:
            rig.wait_for_status()
            camera.until(FRAME)
            daemon.stdin.write(b"h")
            assert daemon.stdout.readline() == b"held\n"
            messages = [camera.measure(MOVED) for _ in range(300)]
            assert not rig.statuses().poll(0.5), "Python ran meanwhile"
            daemon.stdin.write(b"r")
            # The first status may be one that was half made when the GIL was taken.
            status = rig.wait_for_status(lambda status: status.counters.published >= messages[0].seq + 2)
            assert status.counters.published == messages[-1].seq + 1
        finally:
            daemon.kill()
    assert np.diff([message.seq for message in messages]).tolist() == [1] * 299
    assert all(message.valid.all() for message in messages)


@pytest.mark.parametrize("backend", ["cpu", "numpy"])
def test_the_message_is_byte_for_byte_what_msgpack_makes_of_the_librarys_result(backend):
    config = config_of(sensor={"backend": backend}, geometry={"count": 19})
    frames = [random_sky().frame(config, np.full((2, 19), shift), noise=0.005) for shift in (0, 1.3)]
    sensor, context = Sensor(config), zmq.Context.instance()
    sensor.set_reference(frames[0])
    with context.socket(zmq.PAIR) as sender, context.socket(zmq.PAIR) as receiver:
        sender.bind(f"inproc://{backend}"), receiver.connect(f"inproc://{backend}")
        outlet = _native.ZmqOutlet(sockets.library_path(), sender.underlying, "run")
        with running_loop(config, QueueSource, [outlet]) as loop:
            loop.sensor.set_reference(frames[0])
            before = time.time_ns()
            loop.source.frames.put(Frame(70_000, 2**62, frames[1]))
            assert receiver.poll(1000 * PATIENCE_S)
            data = receiver.recv()
    m, times = sensor.process(frames[1]), msgpack.unpackb(data)
    assert before <= times["t_received_ns"] <= times["t_published_ns"] <= time.time_ns()
    expected = {"v": 1, "run": "run", "seq": 0, "frame": 70_000, "state": "tracking", "t_camera_ns": 2**62}
    expected |= {"t_received_ns": times["t_received_ns"], "reference": 1, "zero_point": 1, "setup": 2}
    expected |= {key: getattr(m, key).tobytes() for key in ("tilts", "sigma", "intensity", "flags")}
    expected |= {"regions": 1, "modes": b"", "modes_sigma": b""}
    assert data == msgpack.packb(expected | {"tip_tilt": m.tip_tilt, "t_published_ns": times["t_published_ns"]})


def test_a_bad_frame_right_after_a_good_one_is_not_also_counted_as_missed():
    with running_loop(config_of(**SMALL), QueueSource) as loop:
        for number in (0, 1, 3, 6):
            if number == 1:
                loop.count_rejected()
            answers(loop, lambda: loop.source.frames.put(Frame(number, 0, FRAME[:40, :40])))  # noqa: B023
        assert after_turns(loop).missed == 2


def test_frame_numbers_that_jump_about_near_the_limit_do_not_end_the_daemon(rig, camera):
    rig.start("serve")
    camera.until(FRAME)
    for number in [2**63 - 1, 0, 2**63 - 3, 1, 2**63 - 2, 2**62, 2**63 - 1] * 2:
        camera.number = number - 1
        assert camera.measure(FRAME).frame == number
    counters = rig.wait_for_status(lambda status: status.counters.published > 14).counters
    assert counters.skipped < 1000
    rig.check()


def test_a_header_with_any_value_is_measured_exactly_when_the_protocol_allows_it(rig):
    rig.configure(**SMALL)
    pixels = np.zeros((40, 40), "<u2")
    natural = lambda value: type(value) is int and 0 <= value < 2**63  # noqa: E731
    allowed = {
        "v": lambda value: natural(value) and value == 1,
        "frame": natural,
        "t_ns": natural,
        "shape": lambda value: value == [40, 40] and all(map(natural, value)),
        "dtype": lambda value: value == "<u2",
        "later": lambda _: True,
    }
    with sockets.bind(zmq.XPUB, rig.config.camera.endpoint, "camera") as camera, running_loop(rig.config) as loop:
        camera.recv()

        @settings(max_examples=300)
        @given(st.sampled_from(list(allowed)), VALUES | st.sampled_from([1, [40, 40], [40, 40.0], "<u2", "|u1"]))
        def check(key, value):
            before = loop.snapshot()
            camera.send_multipart([header_of(pixels, **{key: value}), pixels])
            while (seen := loop.snapshot()).published + seen.rejected == before.published + before.rejected:
                time.sleep(0.0005)
            assert seen.published - before.published == allowed[key](value)

        check()


def test_a_python_source_that_fails_ends_the_daemon_with_its_message(rig, tmp_path):
    from astropy.io import fits

    fits.writeto(path := tmp_path / "cube.fits", np.array([FRAME] * 2))
    rig.configure(camera={"source": "fits", "path": str(path), "repeat": True})
    daemon = Child("serve", rig.path).wait_for_log("state: tracking")
    os.truncate(path, 5000)
    assert daemon.wait() == 1
    assert "cube.fits" in daemon.log.splitlines()[-1]
    assert "Traceback" not in daemon.log
