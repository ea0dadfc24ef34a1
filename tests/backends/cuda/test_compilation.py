"""The kernels through the real NVRTC, and the backend's calls against the real CuPy. Neither needs a GPU."""

import importlib
import re

import numpy as np
import pytest

from tests.tools import unavailable
from wfs_server.backends import cuda_tables

pytestmark = pytest.mark.slow

ARCHITECTURES = [75, 80, 86, 89, 90, 120]
STATIC_SHARED_LIMIT = 48 * 1024


@pytest.fixture(scope="module")
def cupy():
    try:
        return importlib.import_module("cupy")
    except ImportError:
        unavailable("CuPy is missing: install the extra cuda13")


def resource_report(nvrtc, options, architecture):
    program = nvrtc.createProgram(cuda_tables.kernel_source(), "search.cu", (), ())
    try:
        # CuPy adds -ftz=true to every compilation.
        nvrtc.compileProgram(
            program, (*options, "-ftz=true", f"-arch=sm_{architecture}", "--ptxas-options=-v", "--no-cache")
        )
        assert nvrtc.getCUBIN(program)
        return nvrtc.getProgramLog(program)
    except nvrtc.NVRTCError:
        pytest.fail(nvrtc.getProgramLog(program))
    finally:
        nvrtc.destroyProgram(program)


@pytest.mark.heavy
@pytest.mark.parametrize("mismatch", ["sdf", "adf2"])
@pytest.mark.parametrize(("window", "search"), [(24, 8), (9, 1), (14, 3), (64, 16)])
def test_every_kernel_compiles_for_every_architecture_without_spills(cupy, window, search, mismatch):
    # The widest smoothing that each size can have, with one of the mismatches.
    radius = min(search, 4) if mismatch == "adf2" else 0
    options = cuda_tables.compile_options(window, search, mismatch, radius, cells=window == 14 and not radius)
    # At the extreme sizes the two mismatches share the architectures, because each takes seconds.
    for architecture in ARCHITECTURES if window == 24 else ARCHITECTURES[mismatch == "adf2" :: 2]:
        report = resource_report(cupy.cuda.nvrtc, options, architecture)
        assert "warning" not in report
        spills = re.findall(r"(\d+) bytes stack frame, (\d+) bytes spill stores, (\d+) bytes spill loads", report)
        usage = np.array(re.findall(r"Used (\d+) registers.* (\d+) bytes smem", report), int)
        assert len(usage) == 3 <= len(spills)
        assert set(spills) == {("0", "0", "0")}
        assert usage[:, 0].max() * cuda_tables.block_threads(window) <= 65536
        assert usage[:, 1].max() <= STATIC_SHARED_LIMIT


# CuPy's Stream complains in __del__ when it could not be made.
@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
def test_the_real_cupy_takes_each_call_that_the_backend_makes(cupy):
    """Without a driver, a call that is well formed gets as far as CUDA's own error. A wrong one is a TypeError."""
    runtime = cupy.cuda.runtime
    try:
        runtime.getDeviceCount()
    except runtime.CUDARuntimeError as error:
        assert error.status in (35, 100)  # noqa: PT017
    else:
        pytest.skip("a GPU is present, and the gpu tests make these calls for real")
    options = cuda_tables.compile_options(24, 8, "sdf")
    kernel = cupy.RawKernel(cuda_tables.kernel_source(), "search_uint16", options)
    calls = [
        runtime.getDevice,
        lambda: runtime.getDeviceProperties(0),
        lambda: runtime.deviceGetAttribute(75, 0),
        lambda: runtime.memcpyAsync(1 << 40, 1 << 41, 8, runtime.memcpyHostToDevice, 0),
        lambda: cupy.cuda.Stream(non_blocking=True),
        cupy.cuda.Stream.null.synchronize,
        cupy.cuda.Stream.null.__enter__,
        lambda: cupy.cuda.alloc_pinned_memory(64),
        lambda: cupy.empty((2, 3), np.dtype("u2")).data.ptr,
        lambda: cupy.RawModule(code=cuda_tables.kernel_source(), options=options).get_function("search_uint16"),
        lambda: kernel.kernel.ptr,
        lambda: kernel((85,), (128,), ()),
    ]
    for call in calls:
        with pytest.raises(runtime.CUDARuntimeError):
            call()
    assert cupy.cuda.nvrtc.getVersion()[0] in (12, 13)
    assert hasattr(cupy.cuda.Function, "ptr")
    assert (kernel.name, cupy.cuda.Stream.null.ptr) == ("search_uint16", 0)
