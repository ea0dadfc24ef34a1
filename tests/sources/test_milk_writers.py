"""Writers that order their steps, and stamp their frames, otherwise than ours."""

import ctypes
import os
import threading
import time

import numpy as np
import pytest

from tests.loops import after_turns, answers, running_loop
from tests.scenes import random_sky
from tests.stand_ins import config_of
from wfs_server.backends.numpy import NumpyMeter
from wfs_server.devices import milk
from wfs_server.rig import PATIENCE_S

pytestmark = pytest.mark.slow

CONFIG, SECOND = config_of(camera={"source": "milk"}, geometry={"count": 1}), 10**9
LIBC = ctypes.CDLL(None)


@pytest.fixture
def make_writer(tmp_path, monkeypatch):
    monkeypatch.setenv("MILK_SHM_DIR", str(tmp_path))
    return lambda dtype="u2": milk.StreamWriter(milk.stream_path("wfs_frames"), CONFIG.camera.shape, np.dtype(dtype))


@pytest.fixture
def one_core():
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    yield
    os.sched_setaffinity(0, cores)


def post(writer):
    for semaphore in writer.semaphores:
        LIBC.sem_post(semaphore)


def fill_and_post(writer, pixels):
    writer.header.write = 1
    writer.slices[0] = pixels
    post(writer)


def finish(writer):
    writer.header.write = 0
    writer.header.cnt0 += 1


@pytest.mark.parametrize("cleared", [False, True])
def test_a_writer_that_dawdles_after_its_post_loses_no_frame(make_writer, one_core, cleared):
    writer = make_writer()
    with running_loop(CONFIG) as loop:
        for number in range(1, 6):
            fill_and_post(writer, 100 * number)
            writer.header.write = not cleared
            # A loop that went back to sleep on its semaphore would take 200 s for these looks.
            turns, deadline = loop.snapshot().turns + 2000, time.monotonic() + PATIENCE_S
            while after_turns(loop).turns < turns:
                assert time.monotonic() < deadline
            assert loop.snapshot().published == number - 1
            (sample,) = answers(loop, lambda: finish(writer))
            assert (sample.number, sample.pixels.min(), sample.pixels.max()) == (number, 100 * number, 100 * number)


def test_the_loop_stops_napping_when_the_frames_stop(make_writer):
    writer = make_writer()
    with running_loop(CONFIG) as loop:
        answers(loop, lambda: writer.write(np.zeros(CONFIG.camera.shape), 1, time.time_ns()))
        start = time.monotonic()
        after_turns(loop, 55)
        took = time.monotonic() - start
    # No more than 50 naps fit in their 5 ms, and each later turn sleeps 0.1 s. A slow machine only takes longer.
    assert took > 0.2


def meddle(loop, frame, action):
    """Has `action` happen while the next frame is measured. Returns the event that it has."""
    done = threading.Event()

    class Meddling(NumpyMeter):
        def measure(self, pixels):
            if not done.is_set():
                action()
                done.set()
            return super().measure(pixels)

    setup = loop.sensor.setup.with_new_reference([frame])
    setup.regions[0].__dict__["meter"] = Meddling(setup.regions[0].plan)
    loop.sensor.install(setup)
    return done


@pytest.mark.parametrize("trace", ["post", "stamp"])
def test_a_write_that_has_cleared_its_flag_and_not_yet_counted_is_noticed(make_writer, trace):
    writer, frame = make_writer(), random_sky().frame(CONFIG)

    def overwrite():
        writer.slices[0] = frame + 1
        if trace == "stamp":
            writer.header.accessed.seconds += 1
        post(writer)

    with running_loop(CONFIG) as loop, loop.ring(1) as ring:
        done = meddle(loop, frame, overwrite)
        if trace == "post":
            fill_and_post(writer, frame)
        else:
            # No post is seen in the midst of a write, so only the stamp tells the next one from a second post.
            writer.slices[0] = frame
            post(writer)
        after_turns(loop, 3)
        finish(writer)
        assert done.wait(PATIENCE_S)
        assert after_turns(loop).published == 0
        finish(writer)
        post(writer)
        assert ring.wait(PATIENCE_S)
        assert ring.samples()[0].number == 2


@pytest.mark.parametrize("posted", ["before", "meanwhile"])
def test_a_readers_stamp_while_a_frame_is_measured_does_not_drop_it(make_writer, posted):
    writer, frame = make_writer(), random_sky().frame(CONFIG)

    def look_up():
        writer.header.accessed.seconds += 1
        if posted == "meanwhile":
            post(writer)

    with running_loop(CONFIG) as loop:
        done = meddle(loop, frame, look_up)
        writer.slices[0] = frame
        if posted == "before":
            post(writer)
        (sample,) = answers(loop, lambda: finish(writer))
        assert done.is_set()
        assert sample.number == 1
        np.testing.assert_array_equal(sample.pixels, frame)


def test_a_late_frame_is_copied_so_that_the_next_write_does_not_spoil_it(make_writer):
    writer, frame = make_writer(), random_sky().frame(CONFIG)
    with running_loop(CONFIG) as loop:
        answers(loop, lambda: writer.write(frame, 0, 1))
        after_turns(loop, 55)  # past the naps, so far beyond a period
        meddle(loop, frame, lambda: fill_and_post(writer, frame + 1))
        (sample,) = answers(loop, lambda: writer.write(frame, 0, 1))
        assert sample.number == 2
        np.testing.assert_array_equal(sample.pixels, frame)


def test_a_second_post_of_the_same_frame_does_not_drop_it(make_writer):
    writer, frame = make_writer(), random_sky().frame(CONFIG)
    with running_loop(CONFIG) as loop:
        meddle(loop, frame, lambda: post(writer))
        assert answers(loop, lambda: writer.write(frame, 0, 1))[0].number == 1


def stamped(loop, writer, field, t_ns):
    def send():
        stamp = getattr(writer.header, field)
        stamp.seconds, stamp.nanoseconds = divmod(t_ns, SECOND)
        finish(writer)
        post(writer)

    return answers(loop, send)[0]


@pytest.mark.parametrize("field", ["acquired", "written"])
@pytest.mark.parametrize(("host_s", "writer_s"), [(0, 0), (37, 0), (37, 37)])
def test_a_stamp_is_read_in_the_clock_that_is_nearer_to_now(make_writer, monkeypatch, field, host_s, writer_s):
    monkeypatch.setattr(milk, "_tai_offset_ns", lambda: host_s * SECOND)
    writer = make_writer()
    with running_loop(CONFIG) as loop:
        exposed = time.time_ns()
        assert stamped(loop, writer, field, exposed + writer_s * SECOND).t_ns == exposed


def test_a_stamp_that_does_not_advance_gives_way_to_the_time_of_receipt(make_writer):
    writer, old = make_writer(), time.time_ns() - 5 * SECOND
    writer.write(np.zeros(CONFIG.camera.shape), 0, old)
    with running_loop(CONFIG) as loop:
        for t_ns in (old, old, old - 1):
            before = time.time_ns()
            assert before <= stamped(loop, writer, "acquired", t_ns).t_ns <= time.time_ns()
        assert stamped(loop, writer, "acquired", old + 1).t_ns == old + 1


def test_every_float16_is_read_as_numpy_reads_it(make_writer):
    writer, frame = make_writer("f2"), np.resize(np.arange(1 << 16, dtype="u2"), CONFIG.camera.shape).view("f2")
    assert writer.header.type == 13
    with running_loop(CONFIG) as loop:
        np.testing.assert_array_equal(answers(loop, lambda: writer.write(frame, 0, 1))[0].pixels, frame)
