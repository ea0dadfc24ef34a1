"""What `process` spends on each frame of a long cube at 2 kHz, beside the kernel alone in the same run."""

import tempfile
import time
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
from astropy.io import fits

from benchmarks.common import Entry, Footage, print_table, race, sized
from benchmarks.files import write_ser
from wfs_server.offline.job import Job, process_files

FRAMES = sized(4096, 12)
ROUNDS = sized(3, 1)
STRETCH = FRAMES // 4


def micros_per_frame(job: Job) -> float:
    """Of the last stretch, by when the supervisor's first looks are over."""
    times = []

    def clocked(frames: Iterable[np.ndarray], _: int) -> Iterator[np.ndarray]:
        for frame in frames:
            times.append(time.perf_counter())
            yield frame

    process_files(job, clocked)
    return (times[-1] - times[-1 - STRETCH]) / STRETCH * 1e6


def main() -> None:
    footage, rows = Footage(camera={"frame_rate": 2000.0}), []
    kernel = {"kernel": Entry(footage.sensor().process, footage.frames)}
    cube = np.tile(footage.frames, (FRAMES // len(footage.frames), 1, 1))
    with tempfile.TemporaryDirectory() as folder:
        for kind, write in (("FITS", fits.writeto), ("SER", write_ser)):
            write(path := Path(folder) / f"frames.{kind.lower()}", cube)
            for output in ("tilts.fits", "tilts.csv"):
                job = Job(config=footage.config, frames=[path], output=Path(folder) / output, overwrite=True)
                turns = [(micros_per_frame(job), np.median(race(kernel, 100)["kernel"])) for _ in range(ROUNDS)]
                whole, alone = np.median(turns, axis=0)
                rows.append([kind, output, f"{whole:.0f}", f"{alone:.0f}", f"{whole / alone:.1f}"])
            path.unlink()
    print_table(["Cube", "Output", "µs a frame", "The kernel", "Ratio"], rows)


if __name__ == "__main__":
    main()
