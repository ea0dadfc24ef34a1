"""`wfs-server calibrate geometry`: time and peak memory on a real frame, on growing arrays, and on frames to refuse."""

import itertools
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from astropy.io import fits
from scipy import special

from benchmarks.common import SCENES, print_table, sized
from benchmarks.files import COMMAND
from wfs_server.files.frames import FrameFiles

LAB = SCENES.parent / "extended" / "lab_square_extended.png"
PITCH, STOP = 25.6, 22


def flat(across: int) -> np.ndarray:
    """A square array of `across` by `across` field stops."""
    x = np.arange(round((across + 1) * PITCH)) - PITCH / 2
    profile = special.ndtr((STOP / 2 - np.abs(x % PITCH - PITCH / 2)) / 0.6) * (x > 0) * (x < across * PITCH)
    return np.random.default_rng(0).poisson(100 + 2000 * np.outer(profile, profile)).astype("u2")


def frames() -> Iterator[tuple[str, np.ndarray | Path]]:
    for across in (16, 32, 64, 128):
        yield f"A flat of {across}×{across} stops", flat(across)
    if LAB.exists():
        yield LAB.name, LAB
    random, stripes = np.random.default_rng(0), np.arange(1280) % 24 < 12
    yield "Stripes", random.poisson(100 + 2000 * stripes, (1024, 1280)).astype("u2")
    yield "Noise", random.poisson(100, (1024, 1280)).astype("u2")
    yield "Too many lenslets", flat(140)
    yield "Too many pixels", np.zeros((5000, 5000), "u2")


def main() -> None:
    rows = []
    for name, frame in itertools.islice(frames(), sized(None, 1)):
        print(name, file=sys.stderr)
        with tempfile.TemporaryDirectory() as folder:
            path = frame if isinstance(frame, Path) else Path(folder) / "frame.fits"
            if not isinstance(frame, Path):
                fits.writeto(path, frame)
            shape = next(iter(FrameFiles([path]))).shape
            start, command = time.monotonic(), [sys.executable, "-c", COMMAND, "calibrate", "geometry", str(path)]
            result = subprocess.run(command, cwd=folder, stdout=subprocess.PIPE, text=True, check=False)
            seconds, words = time.monotonic() - start, result.stdout.split()
        found = "refused" if result.returncode else words[0]
        rows.append([name, "×".join(map(str, shape)), found, f"{seconds:.1f}", f"{int(words[-1]) * 1024 / 1e6:.0f}"])
    print_table(["Frame", "Pixels", "Lenslets", "Seconds", "Peak MB"], rows)


if __name__ == "__main__":
    main()
