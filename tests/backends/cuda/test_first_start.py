"""What a first start can meet: an old card, a failed compile, a home that cannot be written, a silent daemon."""

import importlib.util
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import msgpack
import pytest
import zmq

from tests.backends.cases import make_case, stacked
from tests.tools import unavailable
from wfs_server.backends.cuda import CudaBackend
from wfs_server.errors import BackendError
from wfs_server.protocol.control import ControlClient
from wfs_server.rig import PATIENCE_S

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("capability", "cuda", "words"),
    [
        ((6, 1), 13, r"capability 6\.1, which CUDA 13 .* extra cuda12"),
        ((7, 0), 13, "uninstall cupy-cuda13x.* extra cuda12"),
        ((3, 5), 12, 'No extra fits .* "cpu"'),
    ],
)
def test_a_card_that_is_too_old_is_refused_with_the_extra_that_fits(emulate, capability, cuda, words):
    emulate(capability=capability, cuda=cuda)
    with pytest.raises(BackendError, match=words):
        CudaBackend()


@pytest.mark.parametrize(("capability", "cuda"), [((6, 1), 12), ((7, 5), 13), ((12, 0), 13)])
def test_a_supported_card_opens(emulate, capability, cuda):
    emulate(capability=capability, cuda=cuda)
    assert CudaBackend().description == "cuda (host emulation)"


@pytest.mark.parametrize(
    "error", ['search.cu(9): error: identifier "x" is undefined', "ptxas error   : too much shared data"]
)
def test_a_failed_compile_reports_its_error_and_not_the_warning_before_it(emulate, error):
    def compile_and_fail(**_):
        raise RuntimeError(f'search.cu(3): warning #177-D: variable "error" is unused\n  float error;\n\n{error}\n')

    emulate().RawModule = compile_and_fail
    with pytest.raises(BackendError) as raised:
        CudaBackend().meter(stacked(*make_case("scene", 9, 3, count=2))[0])
    assert str(raised.value).endswith(f"kernels: {error}")


OPEN_BOTH = """
import os, wfs_server, wfs_server.backends.cuda_device as device, wfs_server.config as config
device.DRIVER = "libc.so.6"  # so that auto goes on to import CuPy
for backend in ("auto", "cuda"):
    try:
        wfs_server.Sensor(config.parse_config({"sensor": {"backend": backend}, "geometry": {"count": 7}}))
    except wfs_server.WfsError as error:
        assert backend == "cuda" and "CuPy does not load" not in str(error), error
print(os.environ["CUPY_CACHE_IN_MEMORY"])
"""


def test_the_real_cupy_loads_with_a_home_that_cannot_be_written(tmp_path):
    if not importlib.util.find_spec("cupy"):
        unavailable("CuPy is missing: install the extra cuda13")
    (home := tmp_path / "a file").touch()
    environment = {name: value for name, value in os.environ.items() if not name.startswith("CUPY_")}
    result = subprocess.run(
        [sys.executable, "-c", OPEN_BOTH],
        env=environment | {"HOME": str(home)},
        capture_output=True,
        text=True,
        check=False,
    )
    assert result.stdout == "1\n", result.stderr


def test_the_client_waits_for_a_daemon_that_falls_silent_over_a_change():
    with zmq.Context.instance().socket(zmq.ROUTER) as daemon, ThreadPoolExecutor(1) as pool:
        daemon.rcvtimeo, daemon.linger = round(1000 * PATIENCE_S), 0
        client = ControlClient(f"tcp://127.0.0.1:{daemon.bind_to_random_port('tcp://127.0.0.1')}", timeout=2)
        reply = pool.submit(client.request, "configure", sensor={"backend": "cuda"})
        daemon.send_multipart([*daemon.recv_multipart()[:-1], msgpack.packb({"ok": True, "run": "one"})])
        # The change, a look at the status that goes unanswered, and the next look.
        change, *_ = (daemon.recv_multipart() for _ in range(3))
        daemon.send_multipart([*change[:-1], msgpack.packb({"ok": True, "backend": "cuda"})])
        assert reply.result()["backend"] == "cuda"
