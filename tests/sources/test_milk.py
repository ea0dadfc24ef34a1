import multiprocessing
import struct
import time

import numpy as np
import pytest

from tests.loops import after_turns, answers, running_loop
from tests.scenes import random_sky, rms
from tests.stand_ins import assert_clear_error, config_of, run_command
from wfs_server import Config
from wfs_server.backends.numpy import NumpyMeter
from wfs_server.devices.milk import StreamReader, StreamWriter, stream_path
from wfs_server.errors import InputError
from wfs_server.rig import PATIENCE_S
from wfs_server.simulator.simulator import Simulator
from wfs_server.sources import open_source

pytestmark = pytest.mark.slow

SHAPE, CONFIG = (464, 480), config_of(camera={"source": "milk"})


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("MILK_SHM_DIR", str(tmp_path))


def camera_stream(dtype="u2", shape=SHAPE):
    return StreamWriter(stream_path("wfs_frames"), shape, np.dtype(dtype))


def test_a_stream_has_the_offsets_and_the_size_that_milks_own_header_compiles_to(tmp_path):
    writer = StreamWriter(stream_path("cam"), (3, 5), np.dtype("u2"))
    writer.write(np.arange(15, dtype="u2").reshape(3, 5), 7, 0)
    content = (tmp_path / "cam.im.shm").read_bytes()
    fields = {
        112: ("B", 2),
        116: ("I", 5),
        120: ("I", 3),
        128: ("Q", 15),
        136: ("B", 3),
        240: ("b", -1),
        258: ("H", 10),
        264: ("Q", 1),
        288: ("B", 0),
        312: ("Q", 30),
    }
    assert {at: (code, struct.unpack_from(code, content, at)[0]) for at, (code, _) in fields.items()} == fields
    assert (content[:5], content[32:36], content[384:414]) == (b"2.00\0", b"cam\0", np.arange(15, dtype="u2").tobytes())
    assert len(content) == 384 + 32 + 11 * 32 + 4 * 40 + 10 * 64


def test_the_simulator_the_daemon_and_a_reader_of_tilts_meet_through_shared_memory(rig):
    rig.configure(
        camera={"source": "milk"}, milk={"tilts": "wfs_tilts"}, simulator={"frame_rate": 50.0, "replay_frames": 5}
    )
    rig.start("serve")
    assert "no milk stream" in rig.wait_for_status().camera_note
    tilts, truths, camera = rig.tilts(newest=False), rig.truths(), rig.start("simulate")
    joined = truths.receive().frame
    message = rig.wait_for(tilts, lambda message: message.state == "tracking" and message.frame > joined)
    errors = message.tilts - rig.wait_for(truths, lambda truth: truth.frame == message.frame).tilts
    assert rms(errors - errors.mean(axis=1, keepdims=True)) < 0.025
    camera.stop()
    last = StreamReader(stream_path("wfs_frames")).header.cnt0
    while message.frame < last:
        message = tilts.receive()
    stream, flags = StreamReader(stream_path("wfs_tilts")), StreamReader(stream_path("wfs_tilts_flags"))
    acquired, tai = stream.header.acquired, round(time.clock_gettime(time.CLOCK_TAI) - time.time())
    assert (stream.header.cnt0, stream.header.write) == (message.seq + 1, 0)
    assert (acquired.seconds - tai, acquired.nanoseconds) == divmod(message.t_camera_ns, 10**9)
    np.testing.assert_array_equal(stream.slices[0], message.tilts)
    assert (stream.header.cnt2, flags.slices.shape, flags.slices.any()) == (message.frame, (1, 1, 85), False)
    np.testing.assert_array_equal(StreamReader(stream_path("wfs_tilts_sigma")).slices[0], message.sigma)
    state = StreamReader(stream_path("wfs_tilts_state")).slices.ravel().tolist()
    assert state == [1, int(message.run, 16), message.zero_point, message.frame]
    rig.start("simulate")
    assert tilts.receive().frame > message.frame


def scribble(stop):
    writer = camera_stream()
    frames = [np.full(SHAPE, value, "u2") for value in (100, 200)]
    while not stop.is_set():
        # Bursts with no pause, so that many writes begin in the middle of a read.
        for _ in range(3):
            writer.write(frames[(writer.header.cnt0 + 1) % 2], 0, 1)
        stop.wait(0.0002)


def test_a_frame_that_is_overwritten_while_it_is_read_is_never_handed_on():
    context = multiprocessing.get_context("fork")
    stop, _ = context.Event(), camera_stream().close()
    writer = context.Process(target=scribble, args=(stop,))
    writer.start()
    try:
        with running_loop(CONFIG) as loop:
            measured = loop.ring(1000, pixel_bytes=0)
            with measured as many, loop.ring(30) as whole:
                assert many.wait(PATIENCE_S)
                assert whole.wait(PATIENCE_S)
    finally:
        stop.set()
        writer.join()
    assert (len(many.samples()), len(whole.samples()), writer.exitcode) == (1000, 30, 0)
    for sample in many.samples():
        assert set(sample.measurement.intensity) == {100 * (1 + sample.number % 2)}
    for sample in whole.samples():
        assert sample.pixels.min() == sample.pixels.max() == 100 * (1 + sample.number % 2)


@pytest.mark.parametrize("meanwhile", ["write", "cnt0"])
def test_a_write_that_begins_or_ends_while_a_frame_is_measured_is_noticed(meanwhile):
    writer, touched = camera_stream(), []

    class Meddling(NumpyMeter):
        def measure(self, frame):
            if not touched:
                setattr(writer.header, meanwhile, getattr(writer.header, meanwhile) + 1)
                touched.append(True)
            return super().measure(frame)

    config = config_of(camera={"source": "milk"}, geometry={"count": 1})
    frame = random_sky().frame(config)
    with running_loop(config) as loop, loop.ring(1) as ring:
        setup = loop.sensor.setup.with_new_reference([frame])
        setup.regions[0].__dict__["meter"] = Meddling(setup.regions[0].plan)
        loop.sensor.install(setup)
        writer.write(frame, 0, 1)
        while not touched:
            after_turns(loop, 1)
        after_turns(loop)
        writer.write(frame, 0, 1)
        assert ring.wait(PATIENCE_S)
        assert ring.samples()[0].number == 2


@pytest.mark.parametrize("dtype", ["u1", "i1", "i2", "u4", "i4", "u8", "i8", "f4", "f8"])
def test_a_stream_that_is_made_anew_in_another_type_is_followed_and_an_old_frame_is_not_measured(dtype):
    frame, first = random_sky().frame(Config()) // 20, camera_stream()
    first.write(frame, 0, 1)
    with running_loop(CONFIG) as loop:
        assert after_turns(loop, 1).published == 0
        first.path.unlink()
        second = camera_stream(dtype)
        loop.source.tend()
        np.testing.assert_array_equal(answers(loop, lambda: second.write(frame, 0, 1))[0].pixels, frame)


@pytest.mark.parametrize("sensor", [{}, {"refine": True, "refine_window": 28, "search": 3}], ids=["windows", "cells"])
def test_a_frame_of_which_only_what_is_read_is_copied_gives_the_same_tilts(sensor):
    config, stream = config_of(camera={"source": "milk"}, sensor=sensor), camera_stream("i4")
    simulator = Simulator(config)
    frames = [simulator.expose(0.1 * number).pixels for number in range(14)]
    split = np.roll(frames[-1], 3)
    with running_loop(config) as loop:
        loop.sensor.set_reference(frames[0])
        for frame in frames[1:-1]:
            loop.sensor.inspect(frame, loop.sensor.process(frame))
        assert len(loop.sensor.setup.stops.probes)
        for frame in (frames[-1], split):
            with loop.ring(1, pixel_bytes=0) as ring:
                stream.write(frame, 0, 1)
                assert ring.wait(PATIENCE_S)
            found, expected = ring.samples()[0].measurement, loop.sensor.setup.meter.measure(frame, new_frame=False)
            np.testing.assert_array_equal(found.tilts, expected.tilts)
            np.testing.assert_array_equal(found.flags, expected.flags)
            assert found.valid.any() == (frame is not split)


def test_an_unknown_struct_version_is_refused_by_name(rig):
    camera_stream().header.version = b"1.04"
    rig.configure(camera={"source": "milk"})
    assert_clear_error(run_command("serve", rig.path), "wfs_frames.im.shm", "version '1.04'", "2.00")


def test_a_stream_of_another_shape_or_size_is_refused():
    writer = camera_stream(shape=(480, 464))
    with pytest.raises(InputError, match=r"\[480, 464\], but camera.shape"):
        open_source(CONFIG.camera, None)
    writer.header.keywords = 50
    with pytest.raises(InputError, match="size does not fit"):
        open_source(CONFIG.camera, None)


def test_a_stream_has_one_writer():
    first = camera_stream()
    for options in ({}, {"dtype": "f4"}):
        with pytest.raises(InputError, match="another name"):
            camera_stream(**options)
    first.close()
    assert not camera_stream().replaced
    assert not first.replaced


def test_struct_version_2_01_is_read_and_written_and_an_existing_stream_keeps_its_own(tmp_path):
    def version_after(version):
        StreamWriter(stream_path("cam"), (3, 5), np.dtype("u2"), version).close()
        return (tmp_path / "cam.im.shm").read_bytes()[:5]

    assert version_after("2.01") == b"2.01\0"
    assert version_after(None) == b"2.01\0"
    assert StreamReader(stream_path("cam")).slices.shape == (1, 3, 5)
