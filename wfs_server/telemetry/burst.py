"""A burst of raw frames from the daemon, as a FITS cube that `process` and the `fits` source replay."""

from datetime import UTC, datetime
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.table import Table

from wfs_server.files.atomic import drafting
from wfs_server.protocol.control import ControlClient
from wfs_server.telemetry.recording import time_name

FORMAT_VERSION = 1


def save_burst(control: ControlClient, count: int, folder: Path) -> tuple[Path, int]:
    """Returns the file, and how many of the camera's frames are missing between its first and its last."""
    reply = control.request("burst", frames=count)
    numbers, times = np.array(reply["frames"]), np.array(reply["t_ns"])
    cube = fits.PrimaryHDU(np.frombuffer(reply["pixels"], reply["dtype"]).reshape(reply["shape"]))
    cube.header["WFSRAW"] = FORMAT_VERSION
    cube.header["DATE-OBS"] = datetime.fromtimestamp(times[0] / 1e9, UTC).strftime("%Y-%m-%dT%H:%M:%S.%f")
    if times[-1] > times[0]:
        cube.header["CADENCE"] = (times[-1] - times[0]) / 1e9 / (count - 1), "mean seconds between frames"
    stamps = fits.BinTableHDU(Table({"FRAME": numbers, "T_CAMERA_NS": times}), name="WFS_FRAMES")
    path = folder / f"burst-{time_name(reply['t_ns'][0])}.fits"
    with drafting(path) as draft:
        fits.HDUList([cube, stamps]).writeto(draft)
    return path, int(np.maximum(np.diff(numbers) - 1, 0).sum())
