"""Streams that are truncated, deleted, made anew in place, or looked at, under a real daemon."""

import os
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import pytest

from wfs_server import Sensor
from wfs_server.devices.milk import Stream, StreamWriter, stream_path
from wfs_server.devices.publisher import FramePublisher
from wfs_server.rig import PATIENCE_S
from wfs_server.simulator.simulator import Simulator

pytestmark = pytest.mark.slow

SHAPE = (140, 160)
SUFFIXES = ("", "_flags", "_sigma", "_state")
ACCIDENTS = {
    "deleted": os.unlink,
    "emptied": lambda path: os.truncate(path, 0),
    "halved": lambda path: os.truncate(path, path.stat().st_size // 2),
}


def remake_in_place(path, shape, dtype="u2"):
    """As milk's older writers do, with O_TRUNC. The new stream holds a frame, whose pixels are no valid semaphore."""
    model = StreamWriter(path.with_name("model.im.shm"), shape, np.dtype(dtype))
    model.write(np.full(shape, 77), 0, 1)
    model.close()
    path.write_bytes(model.path.read_bytes())
    model.path.unlink()


class Bench:
    """A daemon that has its reference, and a camera that sends it one other frame."""

    def __init__(self, rig):
        self.rig, self.tilts, self.camera = rig, rig.tilts(newest=False), FramePublisher(rig.config)
        simulator, sensor = Simulator(rig.config), Sensor(rig.config)
        reference, self.frame = (simulator.expose(moment).pixels for moment in (0, 0.05))
        sensor.set_reference(reference)
        self.expected = sensor.process(self.frame).tilts
        assert self.expected.any()
        self.daemon = rig.start("serve")
        self.send_until_tracked(reference)

    def send_until_tracked(self, pixels):
        first, deadline = self.camera.next_frame, time.monotonic() + PATIENCE_S
        while time.monotonic() < deadline:
            self.rig.check()
            self.camera.send(pixels)
            while message := self.tilts.poll(0.05):
                if message.state == "tracking" and message.frame >= first:
                    return message
        raise TimeoutError(self.daemon.log)

    def assert_measures(self):
        np.testing.assert_array_equal(self.send_until_tracked(self.frame).tilts, self.expected)


@pytest.fixture
def milk_rig(rig, tmp_path, monkeypatch):
    monkeypatch.setenv("MILK_SHM_DIR", str(tmp_path))
    rig.configure(geometry={"count": 7, "centre": [79.5, 69.5]}, camera={"source": "milk", "shape": SHAPE})
    rig.configure(milk={"tilts": "tilts"}, sensor={"backend": "cpu"}, reference={"renew": False})
    # The status shows its note once the camera has been silent for this long.
    rig.configure(camera={"timeout_s": 0.3})
    return rig


@pytest.fixture
def bench(milk_rig):
    bench = Bench(milk_rig)
    with bench.camera:
        yield bench
    assert bench.daemon.stop() == 0


def test_a_reader_that_stamps_the_stream_all_the_time_costs_no_frame(bench):
    header, done = Stream(stream_path("wfs_frames")).header, threading.Event()

    def look_up():
        while not done.is_set():
            header.accessed.nanoseconds += 1

    (reader := threading.Thread(target=look_up)).start()
    try:
        for _ in range(40):
            number = bench.camera.send(bench.frame)
            message = bench.rig.wait_for(bench.tilts, lambda message: message.frame == number)  # noqa: B023
            np.testing.assert_array_equal(message.tilts, bench.expected)
    finally:
        done.set()
        reader.join()


@pytest.mark.parametrize("accident", ACCIDENTS)
def test_the_daemon_names_a_lost_camera_stream_and_attaches_to_the_next(bench, accident):
    ACCIDENTS[accident](stream_path("wfs_frames"))
    bench.rig.wait_for_status(lambda status: "wfs_frames.im.shm" in status.camera_note)
    bench.assert_measures()


@pytest.mark.parametrize("shape", [(160, 140), (200, 200), (20, 20)])
def test_a_camera_stream_made_anew_in_place_in_another_shape_is_named_and_never_measured(bench, shape):
    bench.assert_measures()
    path, last = stream_path("wfs_frames"), bench.camera.send(bench.frame)
    published = bench.rig.wait_for(bench.tilts, lambda message: message.frame == last).seq + 1
    remake_in_place(path, shape)
    status = bench.rig.wait_for_status(lambda status: f"{list(shape)}, but camera.shape" in status.camera_note)
    assert status.counters.published == published
    remake_in_place(path, SHAPE)
    bench.assert_measures()


def test_a_camera_stream_made_anew_in_place_in_the_same_shape_is_attached_to_again(bench):
    remake_in_place(stream_path("wfs_frames"), SHAPE)
    bench.rig.wait_for_status(lambda _: bench.daemon.log.count("attached to") == 2)
    assert bench.daemon.process.pid in Stream(stream_path("wfs_frames")).readers
    bench.assert_measures()


@pytest.mark.parametrize("accident", ACCIDENTS)
def test_lost_tilt_streams_are_made_again_and_hold_the_tilts(bench, accident):
    paths = [stream_path("tilts" + suffix) for suffix in SUFFIXES]
    for path in paths:
        ACCIDENTS[accident](path)
    bench.assert_measures()
    for path in paths:
        bench.daemon.wait_for_log(f"made the milk stream {path} again")
    bench.assert_measures()
    np.testing.assert_array_equal(Stream(paths[0]).slices[0], bench.expected)
    assert all(Stream(path).header.cnt0 for path in paths)


@pytest.mark.cold
def test_a_tilt_stream_made_anew_in_place_in_another_shape_is_named_and_left_alone(bench):
    path = stream_path("tilts")
    # The daemon would take the file for a truncated one if it looked in the midst of this.
    bench.daemon.process.send_signal(signal.SIGSTOP)
    os.waitpid(bench.daemon.process.pid, os.WUNTRACED)
    remake_in_place(path, (50, 50))
    content = path.read_bytes()
    bench.daemon.process.send_signal(signal.SIGCONT)
    bench.assert_measures()
    bench.daemon.wait_for_log("has this milk stream in another shape")
    assert path.read_bytes() == content
    path.unlink()
    bench.daemon.wait_for_log(f"made the milk stream {path} again")
    bench.assert_measures()
    np.testing.assert_array_equal(Stream(path).slices[0], bench.expected)


def test_the_simulator_makes_its_truncated_stream_again_and_goes_on_counting(milk_rig):
    milk_rig.configure(simulator={"frame_rate": 200.0, "replay_frames": 3})
    tilts, camera, daemon = milk_rig.tilts(), milk_rig.start("simulate"), milk_rig.start("serve")
    before = milk_rig.wait_for(tilts, lambda message: message.frame > 200).frame
    os.truncate(stream_path("wfs_frames"), 0)
    milk_rig.wait_for_status(lambda _: daemon.log.count("attached to") == 2)
    assert milk_rig.wait_for(milk_rig.tilts(), lambda message: message.state == "tracking").frame > before
    assert camera.stop() == daemon.stop() == 0


@pytest.mark.parametrize("options", [[], ["-X", "faulthandler"]])
def test_a_bus_error_outside_the_streams_goes_to_the_handler_before(tmp_path, options):
    script = """
import mmap, os, pathlib, resource, numpy
from wfs_server.devices.milk import StreamWriter
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
stream = StreamWriter(pathlib.Path("ours.im.shm"), (4, 4), numpy.dtype("u2"))
os.truncate(stream.path, 0)
print(stream.slices.sum(), flush=True)
with open("other", "w+b") as file:
    file.truncate(8)
    memory = mmap.mmap(file.fileno(), 0)
    file.truncate(0)
    memory[0]
"""
    command = [sys.executable, *options, "-c", script]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=PATIENCE_S, check=False)
    assert result.stdout == "0\n"
    assert result.returncode == -signal.SIGBUS
    assert ("Bus error" in result.stderr) == bool(options)
