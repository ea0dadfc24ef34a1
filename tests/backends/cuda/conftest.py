import sys

import pytest

from tests.backends.cuda.host_cupy import HostCupy
from tests.backends.cuda.stand_in_driver import StandInDriver
from wfs_server.backends import cuda_device
from wfs_server.backends.cuda import CudaBackend
from wfs_server.errors import BackendError


@pytest.fixture(scope="session")
def programs(tmp_path_factory):
    return tmp_path_factory.mktemp("host-cuda")


@pytest.fixture
def emulate(programs, monkeypatch):
    """Puts a HostCupy in CuPy's place."""

    def emulate(**options):
        # A real driver must not be given the stand-in's kernels.
        monkeypatch.setattr(cuda_device, "DRIVER", "no-driver.so")
        monkeypatch.setitem(sys.modules, "cupy", HostCupy(programs, **options))
        return sys.modules["cupy"]

    return emulate


@pytest.fixture(params=["host", pytest.param("gpu", marks=pytest.mark.gpu)])
def backend(request, emulate):
    if request.param == "host":
        emulate()
        return CudaBackend()
    try:
        return CudaBackend()
    except BackendError as error:
        pytest.skip(f"no GPU: {error}")


@pytest.fixture
def driver(emulate, tmp_path, monkeypatch):
    monkeypatch.setenv("MILK_SHM_DIR", str(tmp_path))
    driver = StandInDriver(emulate(), tmp_path)
    monkeypatch.setattr(cuda_device, "DRIVER", driver.path)
    yield driver
    assert driver.faults == []
