"""A pytest plugin for hardware-in-the-loop tests. Put `pytest_plugins = ["wfs_server.testing"]` in conftest.py."""

from collections.abc import Iterator
from pathlib import Path

import pytest

from wfs_server.config import Config
from wfs_server.protocol.slopes import TRACKING
from wfs_server.rig import Rig


@pytest.fixture
def wfs_optics() -> str:
    """Override or parametrize this with "fast", for many frames or a controller's real timing."""
    return "full"


@pytest.fixture
def wfs_config() -> Config:
    """Override this to test another sensor, sky or mirror. Its endpoints are replaced by free ones."""
    return Config.model_validate({"mirror": {"lockstep": True}, "reference": {"renew": False}})


@pytest.fixture
def wfs(wfs_config: Config, wfs_optics: str, tmp_path: Path) -> Iterator[Rig]:
    """A simulated camera with mirrors and a daemon that is tracking it, as real processes."""
    optics = wfs_config.simulator.optics if "optics" in wfs_config.simulator.model_fields_set else wfs_optics
    with Rig(tmp_path, wfs_config, simulator={"optics": optics}).with_mirror() as rig:
        rig.start("simulate", ready=None)
        rig.start("serve", ready=None)
        rig.wait_for_status(lambda status: status.state == TRACKING)
        yield rig
        rig.check()
