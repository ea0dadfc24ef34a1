"""The end of `make gpu`: `wfs-server check-gpu` where the host has a card, and else real daemons on the stand-in."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.stand_ins import config_of
from wfs_server.backends.cuda import CudaBackend
from wfs_server.errors import BackendError
from wfs_server.evaluation.gpu_check import compare_daemons

HERE = Path(__file__).parent
SMALL = config_of(geometry={"count": 7, "centre": [79.5, 79.5]}, camera={"shape": [160, 160]})
NVIDIA, DISPLAY_CONTROLLER = "0x10de", "0x03"


def has_a_card(root=Path("/")):
    """Whether or not it can be opened: a device file, or a card on the bus."""
    on_the_bus = (
        (device / "vendor").read_text().strip() == NVIDIA
        and (device / "class").read_text().startswith(DISPLAY_CONTROLLER)
        for device in root.glob("sys/bus/pci/devices/*")
    )
    return any(root.glob("dev/nvidia[0-9]*")) or any(root.glob("usr/lib/wsl/lib/libcuda*")) or any(on_the_bus)


def opens():
    try:
        CudaBackend()
    except BackendError:
        return False
    return True


def main():
    if has_a_card() or opens():
        return subprocess.run([sys.executable, "-m", "wfs_server", "check-gpu"], check=False).returncode
    print("This host has no card. The daemons run on a stand-in, which runs the kernel's source on the CPU.")
    with tempfile.TemporaryDirectory() as folder:
        stand_in = {"WFS_STAND_IN": folder, "PYTHONPATH": f"{HERE / 'stand_in_site'}{os.pathsep}{HERE.parents[2]}"}
        passed = [compare_daemons(SMALL, link, 5, print, stand_in) for link in ("zmq", "milk")]
    print("No card was checked. The stand-in " + ("passed." if all(passed) else "FAILED."))
    return int(not all(passed))


if __name__ == "__main__":
    sys.exit(main())
