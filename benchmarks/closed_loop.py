"""The rate of camera, daemon and controller in lockstep, and the memory of all three."""

import tempfile
import time
from pathlib import Path

from benchmarks.common import memory_mb
from wfs_server.rig import Rig


def main() -> None:
    with tempfile.TemporaryDirectory() as folder, Rig(Path(folder), mirror={"lockstep": True}).with_mirror() as rig:
        for command in ("serve", "simulate", "loop"):
            rig.start(command)
        mirror = rig.mirror()
        before, start = mirror.request("report"), time.monotonic()
        time.sleep(20)
        rate = (mirror.request("report")["moves"] - before["moves"]) / (time.monotonic() - start)
        memory = {child.name: memory_mb(child.process.pid, "VmHWM") for child in rig.children}
    parts = ", ".join(f"{name} {size:.0f}" for name, size in memory.items())
    print(f"Lockstep: {rate:.0f} frames/s. Peak memory: {sum(memory.values()):.0f} MB ({parts}).")


if __name__ == "__main__":
    main()
