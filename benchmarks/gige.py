"""The highest rate held from the simulator's GigE camera, and the time to stream again from the stock one."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.common import print_table, sized
from tests.isolation import isolated, only_loopback
from wfs_server.rig import Rig

SECONDS = sized(5, 0.5)


def held(folder: Path, pixel_format: str, rate: float) -> str:
    """The fake camera leaves out a frame whenever it is late, so what it sent is counted from the block ids."""
    camera = {"source": "gige", "pixel_format": pixel_format, "frame_rate": rate, "packet_size": 8192}
    with Rig(folder, camera=camera, simulator={"replay_frames": 20, "truth_endpoint": None}) as rig:
        rig.start("simulate")
        rig.start("serve")
        before = rig.wait_for_status(lambda status: status.state == "tracking")
        time.sleep(SECONDS)
        after = rig.wait_for_status()
    counts = {key: count - getattr(before.counters, key) for key, count in after.counters}
    published = counts["published"]
    sent = published + counts["skipped"] + counts["rejected"]
    return f"{published / sent:.1%} of {sent / (after.uptime_s - before.uptime_s):,.0f}"


def seconds_to_stream(folder: Path) -> list[float]:
    """From the camera's start: first with the daemon waiting, then after each of several kills."""
    took = []
    with Rig(folder, camera={"source": "gige"}) as rig:
        rig.start("serve")
        for pause in sized((1, 0, 1, 2, 4), (0,)):
            time.sleep(pause)
            start, published = time.monotonic(), rig.ask("status")["counters"]["published"]
            with subprocess.Popen(["arv-fake-gv-camera-0.8", "-i", "127.0.0.1"]) as camera:
                try:
                    rig.wait_for_status(lambda status: status.counters.published > published + 5)  # noqa: B023
                    took.append(time.monotonic() - start)
                finally:
                    camera.kill()
    return took


def main() -> None:
    if not only_loopback():
        command = isolated(sys.executable, "-m", "benchmarks.gige")
        os.execvp(command[0], command)
    rates = sized((500.0, 1000.0, 2000.0, 3000.0), (100.0,))
    with tempfile.TemporaryDirectory() as folder:
        rows = [[name, *(held(Path(folder), name, rate) for rate in rates)] for name in ("Mono8", "Mono12")]
        print_table(["Published of frames/s sent, at a setting of", *(f"{rate:,.0f}" for rate in rates)], rows)
        print(f"Streaming at worst {max(seconds_to_stream(Path(folder))):.1f} s after the camera starts.")


if __name__ == "__main__":
    main()
