"""What `wfs-server seeing` costs beside a daemon at 2 kHz, and what an estimate costs for a large sensor."""

import os
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.common import camera_keys, memory_mb, sized
from tests.phase_screens import blown, through_a_loop, zernike_slopes
from wfs_server import load_config
from wfs_server.rig import Rig
from wfs_server.seeing.estimate import Atmosphere
from wfs_server.seeing.log import read_log

SECONDS = sized(20, 3)


def cpu_seconds(pid: int) -> float:
    return sum(map(int, Path(f"/proc/{pid}/stat").read_text().split()[13:15])) / os.sysconf("SC_CLK_TCK")


def follow() -> None:
    with tempfile.TemporaryDirectory() as folder, Rig(Path(folder), simulator=camera_keys()) as rig:
        rig.with_shared_memory()
        rig.start("serve")
        rig.start("simulate")
        pid = rig.start("seeing", "--output", Path(folder) / "seeing.csv").process.pid
        time.sleep(SECONDS / 4)
        before, memory = cpu_seconds(pid), memory_mb(pid, "VmHWM")
        time.sleep(SECONDS)
        share, rate = (cpu_seconds(pid) - before) / SECONDS, np.median(read_log(Path(folder) / "seeing.csv")["frames"])
        later = memory_mb(pid, "VmHWM")
    print(f"Following {rate:.0f} frames/s takes {share:.0%} of a core. Its peak is {memory:.0f} MB, then {later:.0f}.")


def large_sensor() -> None:
    config, times = load_config(sized("dkist", "sst85")), np.arange(sized(4000, 400)) / 2000
    tilts, matrix = blown(config, times, 0.1, 10, 20).astype("f4"), zernike_slopes(config, sized(300, 27))
    cases = {"open": (tilts, None), "closed": (through_a_loop(tilts, matrix).astype("f4"), matrix)}
    for name, (seen, interaction) in cases.items():
        atmosphere, marks = Atmosphere(config, interaction), [time.monotonic()]
        for _ in range(2):
            atmosphere.estimate(seen, times)
            marks.append(time.monotonic())
        first, later = np.diff(marks)
        print(f"DKIST-like, {name} loop, 2 s of frames: {first:.1f} s at first, and then {later:.1f} s.")
    print(f"This process has peaked at {memory_mb('self', 'VmHWM'):.0f} MB, with the screens and the tilts.")


if __name__ == "__main__":
    follow()
    large_sensor()
