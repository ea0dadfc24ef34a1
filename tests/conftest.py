import os
import signal
import subprocess

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import hypothesis
import pytest

from tests import warm_start
from tests.remembered import share_results
from tests.stand_ins import NO_CLOCKS, ScriptedCamera
from wfs_server.protocol.control import ANSWER_VARIABLE
from wfs_server.rig import PATIENCE_S, Child, Rig

pytest_plugins = ["wfs_server.testing"]

hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
hypothesis.settings.load_profile("seeded")


os.environ[ANSWER_VARIABLE] = str(PATIENCE_S)
# A shell's background job ignores Ctrl-C, and so would the commands that the tests start and interrupt.
signal.signal(signal.SIGINT, signal.default_int_handler)
Child.start_process = warm_start.popen
share_results()

LONGEST = ("test_gige.py", "test_fast_loop.py", "test_closed_loop.py", "test_lenslets.py", "test_record.py")
"""These files start first, so that no worker is left to finish one of them alone."""
REPLAYED = {"replay_frames": 20}
"""A simulator renders its whole replay before it starts."""


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: item.path.name not in LONGEST)


def pytest_configure(config):
    # An exception that ends a thread would otherwise leave its test green.
    config.addinivalue_line("filterwarnings", "error::pytest.PytestUnhandledThreadExceptionWarning")


@pytest.fixture(autouse=True)
def _cold_start(request, monkeypatch):
    if request.node.get_closest_marker("cold"):
        monkeypatch.setattr(Child, "start_process", subprocess.Popen)
        monkeypatch.setattr(warm_start, "run", warm_start.run_cold)


@pytest.fixture(autouse=True)
def _keeps_its_share_of_the_host():
    before = os.nice(0), os.sched_getaffinity(0)
    yield
    assert (os.nice(0), os.sched_getaffinity(0)) == before, "every later test of this worker would be starved"


@pytest.fixture
def rig(tmp_path):
    with Rig(tmp_path, **NO_CLOCKS, simulator=REPLAYED) as rig:
        yield rig


@pytest.fixture
def camera(rig):
    camera = ScriptedCamera(rig)
    yield camera
    camera.close()
