"""The frame loop under AddressSanitizer and ThreadSanitizer, while its setups, feeds and rings are swapped."""

import platform
import subprocess
from pathlib import Path

import pytest

from tests.tools import require_program
from wfs_server.resources import shipped

pytestmark = pytest.mark.heavy

KERNELS = shipped("kernels")
# Only the portable kernel runs, so it stands in for the others.
OTHERS = "".join(
    f"void run_{name}(const Task& j, const Scratch& s, int a, int b) {{ run_portable(j, s, a, b); }}"
    for name in ("avx512", "avx512bw", "avx2")
)


@pytest.mark.parametrize("sanitizer", ["address,undefined", "thread"])
def test_the_loop_and_its_parser_are_clean_and_a_planted_fault_is_found(sanitizer, tmp_path):
    (tmp_path / "others.cpp").write_text(f'#include "cpu/plan.hpp"\nnamespace wfs {{ {OTHERS} }}')
    sources = [Path(__file__).with_name("standalone_loop.cpp"), tmp_path / "others.cpp"]
    sources += [KERNELS / "cpu" / "meter.cpp", KERNELS / "cpu" / "kernel.cpp"]
    options = ["-std=c++20", "-w", "-fwrapv", "-pthread", f"-I{KERNELS}", "-DWFS_PORTABLE", "-DWFS_KERNEL=run_portable"]
    options += [f"-fsanitize={sanitizer}", "-fno-sanitize-recover=all", "-o", tmp_path / "run"]
    options += ["--param=asan-instrumentation-with-call-threshold=0"]  # which compiles sooner
    subprocess.run([require_program("g++", "g++"), *options, *sources], check=True)
    # An older ThreadSanitizer cannot start where addresses are widely randomised.
    command = [require_program("setarch", "util-linux"), platform.machine(), "-R", tmp_path / "run"]
    clean = subprocess.run(command, capture_output=True, text=True, check=False)
    assert (clean.returncode, clean.stderr) == (0, "")
    assert "Sanitizer" in subprocess.run([*command, "fault"], capture_output=True, text=True, check=False).stderr
