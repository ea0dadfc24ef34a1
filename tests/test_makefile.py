"""What `make` installs, seen through a stand-in for the environment's programs."""

import shutil
import subprocess
from pathlib import Path

import pytest

from tests.tools import unavailable

ROOT = Path(__file__).parents[1]


@pytest.fixture
def make(tmp_path):
    if not shutil.which("make"):
        unavailable("make is missing")
    (tmp_path / "bin").mkdir()
    log = tmp_path / "log"
    for name in ("pip", "pytest", "python", "wfs-server"):
        (tmp_path / "bin" / name).write_text(f'#!/bin/sh\necho {name} "$@" >> {log}\n')
        (tmp_path / "bin" / name).chmod(0o755)

    def run(*arguments):
        """pip's command lines. The `make` that runs the tests must not hand down its own variables."""
        log.write_text("")
        command = [shutil.which("make"), f"VENV={tmp_path}", *arguments]
        subprocess.run(command, cwd=ROOT, env={"PATH": "/usr/bin:/bin"}, check=True, capture_output=True)
        return [line.split()[1:] for line in log.read_text().splitlines() if line.startswith("pip")]

    return run


def test_another_cuda_replaces_the_wheel_of_the_last_and_is_then_kept(make):
    assert make("test")[-1][-1] == ".[dev,cuda13]"
    removal, install = make("gpu", "CUDA=cuda12")
    assert removal[0] == "uninstall"
    assert "cupy-cuda13x" in removal
    assert install[-1] == ".[dev,cuda12]"
    assert make("test") == []
    assert make("gpu", "CUDA=cuda13")[-1][-1] == ".[dev,cuda13]"


def test_the_tests_are_installed_on_the_objects_that_the_demo_has_compiled(make):
    for_the_demo, for_the_tests = make("demo")[-1], make("quick")[-1]
    assert for_the_demo[:-1] == for_the_tests[:-1]
    assert "--no-build-isolation" in for_the_tests
    assert any(option.startswith("--config-settings=build-dir=") for option in for_the_tests)


def test_an_unknown_cuda_is_refused(make):
    with pytest.raises(subprocess.CalledProcessError) as refusal:
        make("gpu", "CUDA=12")
    assert b"cuda12 and cuda13" in refusal.value.stderr
