"""Camera, daemon and example controller running free, with each optics: their rate, the loop's delay and its start."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.common import memory_mb, print_table, sized
from wfs_server.rig import Rig

SECONDS = sized(10, 1)
CASES = sized([("fast", 2000.0), ("fast", 1000.0), ("full", 2000.0)], [("fast", 1000.0)])


def run_free(optics: str, rate: float) -> list[str]:
    simulator = {"optics": optics, "frame_rate": rate}
    with tempfile.TemporaryDirectory() as folder, Rig(Path(folder), simulator=simulator) as rig:
        rig.with_mirror().with_shared_memory()
        for command in ("serve", "simulate", "loop"):
            rig.start(command)
        mirror = rig.mirror()
        time.sleep(1)
        mirror.request("reset_exposure")
        time.sleep(SECONDS)
        report = mirror.request("report")
        memory = sum(memory_mb(child.process.pid, "VmHWM") for child in rig.children)
    return [
        optics,
        f"{rate:.0f}",
        f"{report['exposure_s'] * rate / SECONDS:.0f}",
        f"{report['answers'] / SECONDS:.0f}",
        f"{report['loop_delay_frames']['mean']:.2f}",
        f"{report['answer_delay_us']['p50']:.0f}",
        f"{report['strehl']:.2f}",
        f"{memory:.0f}",
    ]


def seconds_to_close() -> float:
    """Time the demo from its start to its first figures, which it shows once the loop is closed."""
    start = time.monotonic()
    command = [sys.executable, "-m", "wfs_server", "demo", "--closed-loop", "--seconds", "1"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as demo:
        assert demo.stdout
        times = [time.monotonic() - start for line in demo.stdout if "Strehl" in line]
    return times[0]


def main() -> None:
    rows = [run_free(optics, rate) for optics, rate in CASES]
    print_table(["Optics", "Asked", "Frames/s", "Commands/s", "Delay, frames", "Answer, µs", "Strehl", "MB"], rows)
    print(f"The demo's loop is closed after {seconds_to_close():.1f} s.")


if __name__ == "__main__":
    main()
