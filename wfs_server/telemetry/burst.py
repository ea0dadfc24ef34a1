"""A burst of raw frames from the daemon, as a FITS cube that `process` and the `fits` source replay."""

import contextlib
import os
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.table import Table

from wfs_server.files.atomic import drafting, make_folder
from wfs_server.protocol.control import ControlClient
from wfs_server.telemetry.aot import table_hdu
from wfs_server.telemetry.recording import time_name

FORMAT_VERSION = 1


@contextlib.contextmanager
def folder_if_used(folder: Path) -> Iterator[None]:
    """Make `folder` and its parents, and remove those that were made if they are still empty afterwards."""
    new = [path for path in (folder, *folder.parents) if not os.path.lexists(path)]
    try:
        make_folder(folder)
        yield
    finally:
        for path in new:
            with contextlib.suppress(OSError):
                path.rmdir()


def save_burst(control: ControlClient, count: int, folder: Path) -> tuple[Path, int]:
    """Returns the file, and how many of the camera's frames are missing between its first and its last."""
    reply = control.request("burst", frames=count)
    numbers, times = np.array(reply["frames"]), np.array(reply["t_ns"])
    cube = fits.PrimaryHDU(np.frombuffer(reply["pixels"], reply["dtype"]).reshape(reply["shape"]))
    cube.header["WFSRAW"] = FORMAT_VERSION
    cube.header["DATE-OBS"] = datetime.fromtimestamp(times.min() / 1e9, UTC).strftime("%Y-%m-%dT%H:%M:%S.%f")
    # Across a step back of the camera's clock, the span of the times says nothing of the cadence.
    if times[-1] > times[0] and np.all(np.diff(times) >= 0):
        cube.header["CADENCE"] = (times[-1] - times[0]) / 1e9 / (count - 1), "mean seconds between frames"
    stamps = table_hdu("WFS_FRAMES", Table({"FRAME": numbers, "T_CAMERA_NS": times}))
    path = folder / f"burst-{time_name(reply['t_ns'][0])}.fits"
    with drafting(path) as draft:
        fits.HDUList([cube, stamps]).writeto(draft)
    return path, int(np.maximum(np.diff(numbers) - 1, 0).sum())
