"""`wfs-server process --each` with one job and with two, from start to exit. It needs two idle cores."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from astropy.io import fits

from benchmarks.common import Footage, print_table, sized

FRAMES_PER_FILE = sized(1000, 3)
SIZES = sized((20, 60), (2,))
"""Files in an archive. Starting Dask takes seconds, which shows in a small one."""


def run(folder: Path, files: int, jobs: int) -> float:
    """Seconds for the whole command. The files are links to one cube, so the disk is not what is timed."""
    names = [f"{number}.fits" for number in range(files)]
    for name in names:
        if not (folder / name).exists():
            (folder / name).hardlink_to(folder / "cube.fits")
    command = [sys.executable, "-m", "wfs_server", "process", "sst85", *names, "--each", "--jobs", str(jobs)]
    start = time.monotonic()
    subprocess.run([*command, "--output", f"out-{start}"], cwd=folder, capture_output=True, check=True)
    return time.monotonic() - start


def main() -> None:
    frames, rows = Footage(16).frames, []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        fits.writeto(folder / "cube.fits", np.array([frames[k % len(frames)] for k in range(FRAMES_PER_FILE)]))
        for files in SIZES:
            # Two jobs before and after one, so that a drift in the machine's speed cancels.
            before, one, after = (run(folder, files, jobs) for jobs in (2, 1, 2))
            two = (before + after) / 2
            rows.append([files, f"{one:.1f}", f"{two:.1f}", f"{one / two:.2f}"])
    print_table([f"Files of {FRAMES_PER_FILE:,} frames", "One job, s", "Two jobs, s", "Speed-up"], rows)


if __name__ == "__main__":
    main()
