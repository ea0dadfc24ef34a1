"""The frame loop's own launches, against a stand-in driver that runs the real kernel on the host."""

import ctypes
import platform
import subprocess
import threading
from pathlib import Path

import numpy as np
import pytest
import zmq

from tests.backends.cases import make_case, stacked
from tests.backends.cuda.stand_in_driver import DEVICE_OFFSET
from tests.figures import sweep
from tests.loops import QueueSource, answers, running_loop
from tests.scenes import random_sky, rms
from tests.sensor import test_regions
from tests.stand_ins import config_of
from wfs_server import Calibration, Sensor
from wfs_server.backends import cuda, cuda_device, cuda_launch
from wfs_server.backends.selftest import page_aligned
from wfs_server.daemon.frame_loop import FrameLoop, LiveSensor
from wfs_server.devices.milk import StreamWriter, stream_path
from wfs_server.errors import BackendError
from wfs_server.protocol.frames import Frame
from wfs_server.resources import shipped

pytestmark = pytest.mark.slow

SENSOR = {"window": 16, "search": 3, "backend": "cuda"}
CONFIG = config_of(sensor=SENSOR, geometry={"count": 7}, camera={"source": "milk"})
ON_THE_CPU = config_of(sensor=SENSOR | {"backend": "cpu"}, geometry={"count": 7}, camera={"source": "milk"})
SHIFTS = np.random.default_rng(0).uniform(-2, 2, (2, 7))
HOME, MOVED = (random_sky().frame(CONFIG, shifts, noise=0.003) for shifts in (None, SHIFTS))
FRAME_CALLS = ["cuCtxSetCurrent", "cuLaunchKernel", "cuStreamSynchronize"]


@pytest.mark.parametrize(
    ("dtype", "can_register", "how"),
    [("u2", True, "in place"), ("f4", True, "in place"), ("u2", False, "copied"), ("i4", True, "copied")],
)
def test_a_frame_is_read_where_it_lies_if_it_can_be_with_no_python_of_the_backend(
    driver, dtype, can_register, how, monkeypatch
):
    driver.can_register, stream = can_register, StreamWriter(stream_path("wfs_frames"), HOME.shape, np.dtype(dtype))
    with running_loop(CONFIG) as loop:
        loop.sensor.install(loop.sensor.setup.with_calibration(Calibration(dark=np.full(HOME.shape, 9.0))))
        loop.sensor.set_reference(HOME)
        expected = loop.sensor.process(MOVED)
        monkeypatch.setattr(cuda_launch.CudaLaunch, "run", None)
        driver.calls.clear()
        driver.frames.clear()
        (sample,) = answers(loop, lambda: stream.write(MOVED, 0, 1))
        assert (driver.calls, driver.frames) == (FRAME_CALLS, [how])
        loop.connect(None)
    assert driver.registered == {}
    np.testing.assert_array_equal(sample.measurement.shifts, expected.shifts)
    assert rms(sample.measurement.shifts - SHIFTS) < 0.04


@pytest.mark.parametrize("changes", [["sdf"], ["sdf", "adf2"]])
def test_a_change_to_cuda_maps_the_camera_that_is_already_connected(driver, changes):
    stream = StreamWriter(stream_path("wfs_frames"), HOME.shape, HOME.dtype)
    with running_loop(ON_THE_CPU) as loop:
        loop.sensor.set_reference(HOME)
        assert driver.calls == []
        for mismatch in changes:
            loop.sensor.install(loop.sensor.setup.with_settings({"backend": "cuda", "mismatch": mismatch}))
        # One frame only, because a second would come late, and so be copied.
        assert answers(loop, lambda: stream.write(MOVED, 0, 1))[0].measurement.valid.all()
        registered = len(driver.registered)
    assert (driver.frames[-1], registered) == ("in place", 1)


def test_tilts_go_on_while_a_cold_card_starts_and_cupy_finds_it_started(driver, monkeypatch):
    stream = StreamWriter(stream_path("wfs_frames"), HOME.shape, HOME.dtype)
    runtime = cuda_device.load_cupy().cuda.runtime
    meanwhile = []
    with running_loop(ON_THE_CPU) as loop:
        loop.sensor.set_reference(HOME)
        driver.calls.clear()
        driver.cuInit = driver.cuDevicePrimaryCtxRetain = lambda *_: meanwhile.extend(
            answers(loop, lambda: stream.write(MOVED, 0, 1))
        )
        monkeypatch.setattr(runtime, "getDeviceCount", lambda: driver.calls.count("cuInit"))
        loop.sensor.install(loop.sensor.setup.with_settings({"backend": "cuda"}))
        assert loop.sensor.backend == "cuda"
    assert driver.calls[:3] == ["cuInit", "cuDeviceGet", "cuDevicePrimaryCtxRetain"]
    assert [sample.measurement.valid.all() for sample in meanwhile] == [True, True]


def test_a_camera_may_connect_from_a_thread_that_has_no_context(driver):
    backend = cuda.CudaBackend()
    backend.meter(stacked(*make_case("scene", 16, 3, count=2))[0])
    access = backend.reading_in_place([HOME])
    (camera := threading.Thread(target=access.__enter__)).start()
    camera.join()
    assert driver.registered == {HOME.ctypes.data: HOME.nbytes}
    access.__exit__(None, None, None)


@pytest.mark.parametrize("smoothing", sweep(1.2, 0))
def test_regions_agree_with_the_oracle_in_one_launch(driver, smoothing):
    tables, results = test_regions.TABLES, []
    for backend in ("numpy", "cuda"):
        keys = tables["sensor"] | {"backend": backend, "smoothing": smoothing}
        sensor = Sensor(config_of(**tables | {"sensor": keys}))
        sensor.set_reference(test_regions.frame())
        driver.calls.clear()
        results.append(sensor.setup.meter.measure(test_regions.frame(test_regions.SHIFTS, seed=1)))
    assert driver.calls == FRAME_CALLS
    assert results[1].valid.all()
    assert results[1].shifts == pytest.approx(results[0].shifts, abs=0.001)


@pytest.mark.parametrize("gathers", [False, True])
@pytest.mark.parametrize("copies", [False, True])
def test_a_large_frame_takes_the_route_that_was_timed_as_the_fastest(driver, monkeypatch, gathers, copies):
    timed, clock = [], cuda_launch._seconds

    def seconds(launcher, route, frame):
        timed.append(clock(launcher, route, frame))
        return (route.gathers != gathers) + (route.copies_staged != copies)

    monkeypatch.setattr(cuda_launch, "LARGE", 0)
    monkeypatch.setattr(cuda_launch, "_TIMINGS", 1)
    monkeypatch.setattr(cuda_launch, "_seconds", seconds)
    sensor = Sensor(CONFIG)
    sensor.set_reference(HOME)
    backend, frame = sensor.setup.choice.backend, page_aligned(MOVED.shape, MOVED.dtype)
    assert len(timed) == 4
    assert list(backend.routes.values()) == [(gathers, copies, copies)]
    frame[:] = MOVED
    for buffers in ([], [frame]):
        with backend.reading_in_place(buffers):
            driver.calls.clear()
            assert rms(sensor.setup.meter.measure(frame).shifts - SHIFTS) < 0.04
            assert driver.calls.count("cuMemcpyHtoDAsync_v2") == copies


def test_a_fault_of_the_card_ends_the_loop_with_its_name(driver):
    loop = FrameLoop(LiveSensor(CONFIG), zmq.Context.instance(), [])
    loop.sensor.set_reference(HOME)
    QueueSource(CONFIG.camera, loop).frames.put(Frame(0, 0, MOVED))
    driver.broken = True
    with pytest.raises(BackendError, match="CUDA error while measuring a frame: CUDA_ERROR_ILLEGAL_ADDRESS"):
        loop.run()


def test_a_launch_that_does_nothing_fails_the_self_test(driver):
    driver.cuLaunchKernel = lambda *_: None
    with pytest.raises(BackendError, match=r"failed its self-test.*wrote no result"):
        Sensor(CONFIG)


@pytest.mark.parametrize("pair", [(4, 5), (8, 10), (13, 14)], ids=["dark and gain", "two tables", "two numbers"])
def test_swapped_arguments_fail_the_self_test(driver, pair):
    launch = driver.cuLaunchKernel

    def swapping(*call):
        places = (ctypes.c_uint64 * 20).from_address(call[-2])
        swapped = (ctypes.c_uint64 * 20)(*places)
        swapped[pair[0]], swapped[pair[1]] = places[pair[1]], places[pair[0]]
        launch(*call[:-2], ctypes.addressof(swapped), call[-1])

    driver.cuLaunchKernel = swapping
    with pytest.raises(BackendError, match="failed its self-test"):
        Sensor(CONFIG)
    driver.faults.clear()


@pytest.mark.parametrize(("how", "words"), [("in place", "in the camera's memory"), ("copied", "as they come")])
def test_a_card_that_reads_a_stale_buffer_fails_the_self_test(driver, how, words):
    read, first_seen = driver._argument, {}

    def stale(kind, place):
        memory = read(kind, place)
        address = ctypes.c_uint64.from_address(place).value if "*" in kind else 0
        is_frame = address >= DEVICE_OFFSET if how == "in place" else address in driver._cupy.pinned
        return first_seen.setdefault(address, memory.copy()) if is_frame and kind.endswith("const") else memory

    driver._argument = stale
    with pytest.raises(BackendError, match=f"failed its self-test .* {words}"):
        Sensor(CONFIG)


@pytest.mark.heavy
def test_threads_may_map_memory_at_once_under_the_thread_sanitizer(tmp_path):
    here, program = Path(__file__).parent, tmp_path / "mapping"
    options = ["-std=c++20", "-O1", "-pthread", "-fsanitize=thread", "-rdynamic", f"-I{shipped('kernels')}"]
    subprocess.run(["g++", *options, here / "mapping.cpp", "-o", program], check=True)
    subprocess.run(["setarch", platform.machine(), "-R", program], check=True)
