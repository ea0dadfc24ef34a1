"""What a history of 2,000 frames costs a daemon at 2 kHz through milk: frames, also while it is saved, and memory."""

import tempfile
import time
from collections.abc import Callable
from pathlib import Path

from benchmarks.common import camera_keys, memory_mb, scene_keys, sized
from benchmarks.throughput import Counts, compare, counted
from wfs_server.rig import Rig

FRAMES = sized(2000, 20)
_FILLING_S = sized(1.5, 0.2)


def main() -> None:
    memory: dict[int, float] = {}
    with tempfile.TemporaryDirectory() as folder, Rig(Path(folder), simulator=scene_keys() | camera_keys()) as rig:

        def save() -> None:
            Path(rig.ask("save_history")["file"]).unlink()

        def daemon(frames: int, saves: bool = False) -> Callable[[float], Counts]:
            def run(seconds: float) -> Counts:
                rig.configure(history={"frames": frames})
                child = rig.start("serve")
                rig.wait_for_status(lambda status: status.state == "tracking")
                time.sleep(_FILLING_S)
                counts = counted(rig, save if saves else lambda: time.sleep(seconds))
                memory[frames] = max(memory.get(frames, 0), memory_mb(child.process.pid, "VmHWM"))
                child.stop()
                return counts

            return run

        readers = {
            "No history": daemon(0),
            "A history": daemon(FRAMES),
            "While it is saved": daemon(FRAMES, saves=True),
        }
        compare(rig, sized(12, 1), readers)
        rows, columns = rig.config.camera.shape
    print(
        f"It adds {memory[FRAMES] - memory[0]:,.0f} MB at the peak, "
        f"for {FRAMES * rows * columns * 2e-6:,.0f} MB of frames."
    )


if __name__ == "__main__":
    main()
