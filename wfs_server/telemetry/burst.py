"""A burst of raw frames from the daemon, as a FITS cube that `process` and the `fits` source replay."""

import contextlib
import os
from collections.abc import Iterator, Sequence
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
_BLOCK_BYTES = 2880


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


def _header(first: np.ndarray, times: np.ndarray) -> fits.Header:
    header = fits.PrimaryHDU(first[None]).header
    header["NAXIS3"] = len(times)
    header["WFSRAW"] = FORMAT_VERSION
    header["DATE-OBS"] = datetime.fromtimestamp(times.min() / 1e9, UTC).strftime("%Y-%m-%dT%H:%M:%S.%f")
    # Across a step back of the camera's clock, the span of the times says nothing of the cadence.
    if times[-1] > times[0] and np.all(np.diff(times) >= 0):
        header["CADENCE"] = (times[-1] - times[0]) / 1e9 / (len(times) - 1), "mean seconds between frames"
    return header


def write_burst(
    path: Path, frames: Sequence[np.ndarray], numbers: Sequence[int], times_ns: Sequence[int], overwrite: bool = False
) -> None:
    """Write frames of one type, one at a time, so that it takes no copy of them all."""
    header = _header(frames[0], np.array(times_ns))
    stamps = table_hdu("WFS_FRAMES", Table({"FRAME": numbers, "T_CAMERA_NS": times_ns}))
    with drafting(path, overwrite) as draft:
        with draft.open("wb") as file:
            file.write(header.tostring().encode("ascii"))
            for frame in frames:
                stored = frame ^ header["BZERO"] if "BZERO" in header else frame
                file.write(stored.astype(frame.dtype.newbyteorder(">")).data)
            file.write(bytes(-file.tell() % _BLOCK_BYTES))
        fits.append(draft, stamps.data, stamps.header, verify=False)


def save_burst(control: ControlClient, count: int, folder: Path) -> tuple[Path, int]:
    """Returns the file, and how many of the camera's frames are missing between its first and its last."""
    reply = control.request("burst", frames=count)
    path = folder / f"burst-{time_name(reply['t_ns'][0])}.fits"
    frames = np.frombuffer(reply["pixels"], reply["dtype"]).reshape(reply["shape"])
    write_burst(path, list(frames), reply["frames"], reply["t_ns"])
    return path, int(np.maximum(np.diff(reply["frames"]) - 1, 0).sum())
