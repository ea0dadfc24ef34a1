"""`wfs-server process` on a cube and on one ten times as long: time and peak memory."""

import gzip
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from astropy.io import fits

from benchmarks.common import Footage, print_table

# The peak of the program itself. A child's rusage would include this process's, which it starts as a copy of.
COMMAND = """
import atexit, wfs_server.cli
atexit.register(lambda: print(next(line.split()[1] for line in open("/proc/self/status") if "VmHWM" in line)))
wfs_server.cli.main()
"""


def write_cube(path: Path, frames: list[np.ndarray], count: int, kind: str) -> None:
    cube = np.array([frames[number % len(frames)] for number in range(count)])
    fits.HDUList([fits.PrimaryHDU(), (fits.CompImageHDU if kind == "tiled" else fits.ImageHDU)(cube)]).writeto(path)
    if kind == "gzipped":
        with path.open("rb") as plain, gzip.open(path.with_suffix(".gz"), "wb", compresslevel=1) as zipped:
            shutil.copyfileobj(plain, zipped)
        path.with_suffix(".gz").replace(path)


def main() -> None:
    frames, rows = Footage(16).frames, []
    for kind, short in (("plain", 300), ("gzipped", 100), ("tiled", 100)):
        figures = []
        for count in (short, 10 * short):
            with tempfile.TemporaryDirectory() as folder:
                write_cube(Path(folder) / "cube.fits", frames, count, kind)
                start, command = (
                    time.monotonic(),
                    [sys.executable, "-c", COMMAND, "process", "sst85", "cube.fits", "-o", "tilts.fits"],
                )
                output = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True).stdout
                figures.append((time.monotonic() - start, int(output.split()[-1]) * 1024 / 1e6))
        (quick, small), (slow, large) = figures
        rows.append(
            [
                kind,
                f"{short} / {10 * short:,}",
                f"{quick:.1f} / {slow:.1f}",
                f"{slow / quick:.1f}",
                f"{small:.0f} / {large:.0f}",
            ]
        )
    print_table(["Cube", "Frames", "Seconds", "Ratio", "Peak MB"], rows)


if __name__ == "__main__":
    main()
