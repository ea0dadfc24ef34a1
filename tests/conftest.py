import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import hypothesis
import pytest

from tests.stand_ins import ScriptedCamera
from wfs_server.rig import Rig

pytest_plugins = ["wfs_server.testing"]

hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
hypothesis.settings.load_profile("seeded")


@pytest.fixture
def rig(tmp_path):
    with Rig(tmp_path) as rig:
        yield rig


@pytest.fixture
def camera(rig):
    camera = ScriptedCamera(rig)
    yield camera
    camera.close()
