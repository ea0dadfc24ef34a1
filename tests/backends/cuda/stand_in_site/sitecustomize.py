"""With this folder in PYTHONPATH, a process has the stand-in card. WFS_STAND_IN names a folder for its programs."""

import os
import sys
import tempfile
from pathlib import Path

if sys.orig_argv[3:4] == ["serve"]:
    from tests.backends.cuda.host_cupy import HostCupy
    from tests.backends.cuda.stand_in_driver import StandInDriver
    from wfs_server.backends import cuda_device

    sys.modules["cupy"] = HostCupy(os.environ["WFS_STAND_IN"])
    driver = StandInDriver(sys.modules["cupy"], Path(tempfile.mkdtemp(dir=os.environ["WFS_STAND_IN"])))
    cuda_device.DRIVER = driver.path
