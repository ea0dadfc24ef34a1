"""How the backend drives CUDA, and what it does when CUDA is missing or fails."""

import itertools
import re
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest

from tests.backends.cases import assert_conforms, make_case, random_calibration, stacked
from tests.backends.test_refine_window import case
from tests.scenes import random_sky
from tests.stand_ins import assert_clear_error, config_of
from wfs_server import Calibration, Sensor, load_config
from wfs_server.algorithms.search import Method
from wfs_server.backends import cuda_tables
from wfs_server.backends.cuda import CudaBackend
from wfs_server.errors import BackendError

pytestmark = pytest.mark.slow

PLAN, FRAME = stacked(*make_case("scene", 9, 3, count=2))
SMALL = {"sensor": {"window": 9, "search": 3}, "geometry": {"count": 7}}


def test_a_frame_costs_one_launch_one_wait_and_no_copy_or_allocation(emulate):
    cupy = emulate()
    meter = CudaBackend().meter(PLAN)
    assert cupy.calls["launch"] == 3  # each pixel type is warm
    cupy.calls.clear()
    meter.measure(FRAME)
    assert cupy.calls == {"launch": 1, "synchronize": 1}


def test_a_new_reference_makes_no_stream_and_sends_no_calibration(emulate):
    cupy, config = emulate(), config_of(**SMALL | {"sensor": SMALL["sensor"] | {"backend": "cuda"}})
    frame, sent = random_sky().frame(config, noise=0.003), []
    for calibration in (Calibration(), Calibration(dark=np.ones(frame.shape))):
        sensor = Sensor(config, calibration)
        sensor.set_reference(frame)
        streams = len(cupy.streams)
        cupy.calls.clear()
        sensor.refresh_reference(frame)
        assert len(cupy.streams) == streams
        assert (cupy.calls["copy"], cupy.calls["synchronize"]) == (0, 1)
        sent.append(cupy.calls["bytes copied"])
    assert sent[0] == sent[1] > 0


def test_a_card_that_refines_wrongly_fails_the_self_test(emulate):
    emulate(edit=lambda source: source.replace("record[NODE_X] = node_x", "record[NODE_X] = node_x ^ 1"))
    with pytest.raises(BackendError, match="its refinement is not the oracle's"):
        Sensor(config_of(**SMALL | {"sensor": SMALL["sensor"] | {"backend": "cuda", "refine": True}}))


def test_the_launch_arguments_have_the_names_and_the_order_of_the_kernels_parameters(emulate):
    emulate()
    parameters = re.search(r"#define PARAMETERS(.*?)#define", cuda_tables.kernel_source(), re.DOTALL)[1]
    names = [re.findall(r"\w+", parameter)[-1] for parameter in re.sub(r"/\*.*?\*/|//.*", "", parameters).split(",")]
    for _, arguments in CudaBackend().meter(PLAN).alone.launches.values():
        assert list(arguments) == ["frame", *names]


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("columns", 12),
        ("columns", np.int64(12)),
        ("full_scale", 0.0),
        ("full_scale", np.float64(1)),
        ("matched", "exact"),
    ],
)
def test_the_emulation_refuses_an_argument_of_the_wrong_type(emulate, name, value):
    emulate()
    kernel, arguments = CudaBackend().meter(PLAN).alone.launches[FRAME.dtype]
    with pytest.raises(TypeError, match="takes"):
        kernel((2,), (32,), tuple((arguments | {name: arguments.get(value, value)}).values()))


@pytest.mark.heavy
@pytest.mark.parametrize("sanitizer", ["address", "thread"])
def test_small_cases_are_clean_under_the_sanitizers(emulate, sanitizer):
    emulate(sanitizer=sanitizer)
    backend = CudaBackend()
    # One warp for a window, and four.
    for side, (kind, bits, calibrated) in itertools.product(
        (9, 17), [("noise", 8, 0), ("periodic", 16, 0), ("scene", 12, 1)]
    ):
        calibration = random_calibration(2, side) if calibrated else None
        assert_conforms(backend, *stacked(*make_case(kind, side, 2, bits, count=2), Method(), calibration=calibration))
    # The sums on a square, with a chance likeness and a saturated margin.
    plan, cells, _ = case(20, count=3)
    cells[1], cells[2, 10, 2] = (cells[1] + cells[0].T) / 2, 4095
    assert backend.meter(plan).measure(cells.reshape(plan.shape).astype("u2")).valid[[0, 2]].all()


@pytest.mark.parametrize(
    ("sanitizer", "old", "new", "report"),
    [
        (
            "thread",
            "    __syncthreads();\n    const auto uncount_saturated",
            "    const auto uncount_saturated",
            "data race",
        ),
        ("address", "if (lane < PIXELS % 32)", "if (lane <= PIXELS % 32)", "buffer-overflow"),
    ],
)
def test_the_sanitizers_find_a_planted_fault(emulate, sanitizer, old, new, report):
    emulate(sanitizer=sanitizer, edit=lambda source: source.replace(old, new))
    with pytest.raises(BackendError, match=report):
        CudaBackend().meter(PLAN).measure(FRAME)


def test_a_gpu_that_measures_wrongly_is_refused_by_name_and_passed_over_by_auto(emulate):
    emulate(
        edit=lambda source: source.replace(
            "(1.0f / PIXELS), UNKNOWN", "(1.0f / PIXELS) + 0.003f * (shift % SPAN), UNKNOWN"
        )
    )
    with pytest.raises(BackendError, match=r"failed its self-test .* px from the oracle"):
        Sensor(config_of(**SMALL | {"sensor": SMALL["sensor"] | {"backend": "cuda"}}))
    choice = Sensor(config_of(**SMALL)).setup.choice
    assert choice.backend.name == "cpu"
    assert "cuda: cuda (host emulation) failed its self-test" in choice.reason


def test_auto_takes_the_fastest_backend_that_passes(monkeypatch, emulate):
    emulate()
    monkeypatch.setattr("wfs_server.backends.selection.verify", lambda b, *_, **__: {"cuda": 1e-5}.get(b.name, 1e-4))
    assert Sensor(config_of(**SMALL)).backend == "cuda"


def failing_cupy(status):
    def count():
        raise type("CUDARuntimeError", (RuntimeError,), {"status": status})("cudaErrorUnknown")

    return SimpleNamespace(cuda=SimpleNamespace(runtime=SimpleNamespace(getDeviceCount=count)))


@pytest.mark.parametrize(
    ("cupy", "words"),
    [
        (None, "CuPy is not installed.*cuda12 or cuda13"),
        (failing_cupy(35), "no NVIDIA driver"),
        (failing_cupy(100), "no CUDA device"),
        (failing_cupy(999), "cudaErrorUnknown"),
    ],
)
def test_cuda_never_falls_back_and_says_what_is_missing(monkeypatch, cupy, words):
    monkeypatch.setitem(sys.modules, "cupy", cupy)
    with pytest.raises(BackendError, match=words):
        Sensor(load_config("sst85-gpu.toml"))


FAILING_DAEMON = """
import sys, tests.backends.cuda.host_cupy as host, wfs_server.cli, wfs_server.daemon.supervision as supervision
sys.modules["cupy"] = host.HostCupy(sys.argv.pop())
import wfs_server.backends.cuda_device as device
device.DRIVER = "no-driver.so"
install = supervision.Supervision._look_at
def fail(self):
    raise RuntimeError("cudaErrorIllegalAddress: an illegal memory access was encountered")
def break_once_tracking(*arguments):
    install(*arguments)
    host.Stream.synchronize = fail
supervision.Supervision._look_at = break_once_tracking
wfs_server.cli.main()
"""


def test_a_cuda_error_while_running_ends_the_daemon_with_a_failure(rig, programs, request):
    rig.configure(
        **SMALL | {"sensor": SMALL["sensor"] | {"backend": "cuda"}},
        simulator={"frame_rate": 50, "replay_frames": 2, "r0": 1.0},
    )
    rig.start("simulate")
    command = [sys.executable, "-c", FAILING_DAEMON, "serve", rig.path, programs]
    result = subprocess.run(
        command, capture_output=True, text=True, timeout=120, cwd=request.config.rootpath, check=False
    )
    assert_clear_error(
        result, "backend cuda (host emulation)", "CUDA error while measuring a frame: cudaErrorIllegalAddress"
    )
