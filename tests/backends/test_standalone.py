"""The cpu kernels outside Python: built for ARM and run in an emulator, and built with AddressSanitizer."""

import platform
import subprocess
from pathlib import Path

import numpy as np
import pytest

from tests.backends.cases import EDGE_SIZES
from tests.scenes import random_sky
from tests.tools import require_program
from wfs_server.algorithms.search import Method, oracle_shifts
from wfs_server.resources import shipped

pytestmark = pytest.mark.heavy

KERNELS = shipped("kernels") / "cpu"
COMMON = ["-std=c++20", "-O1", "-fopenmp-simd", "-fno-strict-aliasing", "-fwrapv", f"-I{KERNELS}"]
AVX2 = ["-mavx2", "-mfma", "-mbmi", "-mbmi2"]
AVX512 = [*AVX2, "-mavx512bw", "-mavx512vl", "-mavx512dq"]
X86 = {"avx2": AVX2, "avx512bw": AVX512, "avx512": [*AVX512, "-mavx512vnni"]}


def build(folder, compiler, kernels, options):
    sources = {"main": [Path(__file__).with_name("standalone.cpp")], "meter": [KERNELS / "meter.cpp"]}
    for name, flags in kernels.items():
        sources[name] = [KERNELS / "kernel.cpp", f"-DWFS_{name.upper()}", f"-DWFS_KERNEL=run_{name}", *flags]
    jobs = [
        subprocess.Popen([compiler, *COMMON, *options, "-c", *rest, "-o", folder / name])
        for name, rest in sources.items()
    ]
    assert [job.wait() for job in jobs] == [0] * len(jobs)
    subprocess.run(
        [compiler, *options, "-pthread", *(folder / name for name in sources), "-o", folder / "run"], check=True
    )
    return folder / "run"


def assert_agrees_with_the_oracle(command):
    for (window, search), (code, mismatch) in zip(EDGE_SIZES, [(0, "sdf"), (2, "adf2")] * 6, strict=True):
        shifts = np.random.default_rng(window).uniform(-1, 1, (2, 5)) * (min(search, 3) - 0.6)
        cells = (random_sky().views(window + 2 * search, shifts) * 30_000).astype("u2")
        images = cells[:, search:-search, search:-search]
        reference = random_sky().view(window + 2 * search) * 30_000
        data = np.array([window, search, code, 5], "i4").tobytes() + reference.tobytes() + cells.tobytes()
        lines = subprocess.run(command, input=data, stdout=subprocess.PIPE, check=True).stdout.splitlines()
        expected = oracle_shifts(images, reference, Method(mismatch=mismatch)).ravel()
        assert lines
        for line in lines:
            assert np.array(line.split(), float) == pytest.approx(expected, abs=0.001)


@pytest.mark.skipif(platform.machine() != "x86_64", reason="the other tests run the portable path on this machine")
def test_the_portable_path_builds_for_arm_and_agrees_with_the_oracle(tmp_path):
    compiler = require_program("aarch64-linux-gnu-g++", "g++-aarch64-linux-gnu")
    emulator = require_program("qemu-aarch64", "qemu-user")
    assert_agrees_with_the_oracle([emulator, build(tmp_path, compiler, {"portable": []}, ["-static"])])


def test_no_kernel_reads_or_writes_outside_its_memory(tmp_path):
    kernels = {"portable": []} | (X86 if platform.machine() == "x86_64" else {})
    # With its functions and its checks left as calls, it compiles several times as fast.
    options = ["-O0", "-Dalways_inline=", "-fsanitize=address", "--param=asan-instrumentation-with-call-threshold=0"]
    assert_agrees_with_the_oracle([build(tmp_path, require_program("g++", "g++"), kernels, options)])
