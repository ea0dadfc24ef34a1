"""`wfs-server process` on each container, and on one ten times as long: time and peak memory."""

import gzip
import struct
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import h5py
import imagecodecs
import numpy as np
import tifffile
from astropy.io import fits

from benchmarks.common import Footage, print_table, sized

# The peak of the program itself. A child's rusage would include this process's, which it starts as a copy of.
COMMAND = """
import atexit, wfs_server.cli
atexit.register(lambda: print(next(line.split()[1] for line in open("/proc/self/status") if "VmHWM" in line)))
wfs_server.cli.main()
"""
SHORT = sized(30, 1)
"""Frames. Ten times as many are 106 MB, which a reader that kept them could not hide."""


def write_gzipped(path: Path, cube: np.ndarray) -> None:
    fits.writeto(path, cube)
    path.write_bytes(gzip.compress(path.read_bytes(), compresslevel=1))


def write_pngs(path: Path, cube: np.ndarray) -> None:
    path.mkdir()
    for number, frame in enumerate(cube):
        (path / f"{number}.png").write_bytes(imagecodecs.png_encode(frame, level=0))


def write_ser(path: Path, cube: np.ndarray) -> None:
    count, rows, columns = cube.shape
    header = struct.pack("<14s7i136x", b"LUCAM-RECORDER", 0, 0, 0, columns, rows, 12, count)
    path.write_bytes(header + cube.astype("<u2").tobytes())


def write_npy(path: Path, cube: np.ndarray) -> None:
    with path.open("wb") as file:
        np.save(file, cube)


def write_hdf5(path: Path, cube: np.ndarray) -> None:
    with h5py.File(path, "w") as file:
        file.create_dataset("frames", data=cube, chunks=(min(len(cube), 8), *cube.shape[1:]))


WRITERS: dict[str, Callable[[Path, np.ndarray], object]] = {
    "FITS": fits.writeto,
    "FITS, gzipped": write_gzipped,
    "FITS, tiled": lambda path, cube: fits.CompImageHDU(cube).writeto(path),
    "TIFF": tifffile.imwrite,
    "PNG folder": write_pngs,
    "SER": write_ser,
    ".npy": write_npy,
    "HDF5": write_hdf5,
}


def process(kind: str, cube: np.ndarray) -> tuple[float, float]:
    """Seconds, and the peak in MB."""
    with tempfile.TemporaryDirectory() as folder:
        WRITERS[kind](Path(folder) / "frames", cube)
        command = [sys.executable, "-c", COMMAND, "process", "sst85", "frames", "-o", "tilts.fits"]
        start = time.monotonic()
        output = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True).stdout
        return time.monotonic() - start, int(output.split()[-1]) * 1024 / 1e6


def main() -> None:
    frames, rows = Footage(sized(16, 2)).frames, []
    cube = np.array([frames[number % len(frames)] for number in range(10 * SHORT)])
    for kind in sys.argv[1:] or WRITERS:
        (quick, small), (slow, large) = process(kind, cube[:SHORT]), process(kind, cube)
        rows.append([kind, f"{SHORT} / {len(cube)}", f"{quick:.1f} / {slow:.1f}", f"{small:.0f} / {large:.0f}"])
    print_table(["Container", "Frames", "Seconds", "Peak MB"], rows)


if __name__ == "__main__":
    main()
