"""Each benchmark runs to its end at its smallest size. No time is asserted."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.scenes import shared_file
from tests.tools import require_program

ROOT = Path(__file__).parents[1]
SOURCES = {path.stem: path.read_text(encoding="utf-8") for path in sorted((ROOT / "benchmarks").glob("*.py"))}
STARTED_BY_OTHERS = {"release_timer"}
BENCHMARKS = [name for name, text in SOURCES.items() if "__main__" in text and name not in STARTED_BY_OTHERS]
PROGRAMS = {"gige": ("arv-fake-gv-camera-0.8", "aravis-tools"), "monitor": ("chromedriver", "chromium-driver")}


def python(*arguments, **variables):
    options = {"cwd": ROOT, "env": os.environ | variables, "capture_output": True, "encoding": "utf-8"}
    result = subprocess.run([sys.executable, *map(str, arguments)], check=False, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def arguments_of(name, folder):
    if name == "gpu_counts":
        return [shared_file("tools/ptx_gpu")]
    return {"race": [folder / "race.png"], "latency": [folder / "latency.png"], "releases": [sys.executable]}.get(
        name, []
    )


@pytest.mark.heavy
@pytest.mark.parametrize("name", BENCHMARKS)
def test_a_benchmark_runs_to_its_end_and_prints_figures(name, tmp_path):
    if name in PROGRAMS:
        require_program(*PROGRAMS[name])
    output = python("-m", f"benchmarks.{name}", *arguments_of(name, tmp_path), WFS_BENCHMARK_SMALLEST="1")
    assert any(character.isdigit() for character in output)


@pytest.mark.slow
@pytest.mark.skipif(os.uname().machine != "x86_64", reason="the kernel that it names is for x86")
def test_the_environment_cannot_hold_the_baseline_back():
    ask = "from benchmarks.contestants import blas_kernel; print(blas_kernel())"
    held_back = "import numpy; " + ask
    assert "Nehalem" in python("-c", held_back, OPENBLAS_CORETYPE="Nehalem")
    assert "Nehalem" not in python("-c", ask, OPENBLAS_CORETYPE="Nehalem")
