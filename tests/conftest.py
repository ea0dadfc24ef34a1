import os
import signal

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import hypothesis
import pytest

from tests.stand_ins import NO_CLOCKS, ScriptedCamera
from wfs_server.protocol.control import ANSWER_VARIABLE
from wfs_server.rig import PATIENCE_S, Rig

pytest_plugins = ["wfs_server.testing"]

hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
hypothesis.settings.load_profile("seeded")


os.environ[ANSWER_VARIABLE] = str(PATIENCE_S)
# A shell's background job ignores Ctrl-C, and so would the commands that the tests start and interrupt.
signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_configure(config):
    # An exception that ends a thread would otherwise leave its test green.
    config.addinivalue_line("filterwarnings", "error::pytest.PytestUnhandledThreadExceptionWarning")


@pytest.fixture
def rig(tmp_path):
    with Rig(tmp_path, **NO_CLOCKS) as rig:
        yield rig


@pytest.fixture
def camera(rig):
    camera = ScriptedCamera(rig)
    yield camera
    camera.close()
