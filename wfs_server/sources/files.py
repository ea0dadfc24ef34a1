"""Frames from files, played at `camera.frame_rate` as if they were live."""

import itertools
import logging
import time

import numpy as np

from wfs_server.backends.interface import as_pixels
from wfs_server.config import CameraConfig
from wfs_server.files.frames import FrameFiles
from wfs_server.protocol.frames import Frame
from wfs_server.sources.interface import WAIT_S, Inlet, PythonSource

log = logging.getLogger(__name__)

_NORMALISED = 2.0
"""Floating-point pixels that stay below this are not counts."""


def range_warnings(frame: np.ndarray, camera: CameraConfig) -> list[str]:
    """Why every tilt of such frames would be flagged, if their pixels do not fit `camera.bits`."""
    if not (pixels := frame[np.isfinite(frame)]).size:
        return []
    data = f"{camera.path}: the first frame runs from {float(pixels.min()):g} to {float(pixels.max()):g}"
    if pixels.max() > camera.full_scale:
        return [f"{data}, beyond the full scale of {camera.full_scale}. Raise camera.bits, or scale the pixels."]
    if pixels.dtype.kind == "f" and 0 < pixels.max() < _NORMALISED:
        return [f"{data}, so its pixels are not counts. Scale them to counts, or set flags.dark_level = 0."]
    return []


class FileSource(PythonSource):
    """It skips no frame: where reading or measuring is slower than the rate, the replay slows down."""

    def __init__(self, camera: CameraConfig, inlet: Inlet) -> None:
        assert camera.path
        frames = FrameFiles([camera.path], camera.shape, hdu=camera.hdu, option="camera.hdu")
        warnings = range_warnings(next(iter(frames)), camera)
        for note in frames.notes + warnings:
            log.warning("%s", note)
        self._frames = enumerate(itertools.chain.from_iterable(itertools.repeat(frames)) if camera.repeat else frames)
        self._period, self._due = 1 / camera.frame_rate, 0.0
        # Last, as the loop may call `receive` from here on.
        super().__init__(camera, inlet)
        self.warnings += warnings

    def receive(self, wait: bool) -> Frame | None:
        early = self._due - time.monotonic()
        if early > 0:
            time.sleep(min(early, WAIT_S) * wait)
            return None
        try:
            number, frame = next(self._frames)
        except StopIteration:
            self.note, self._due = "the file has ended", float("inf")
            return None
        self._due = max(self._due, time.monotonic() - self._period) + self._period
        pixels = as_pixels(frame)
        return Frame(number, time.time_ns(), pixels)

    def close(self) -> None:
        self._frames = enumerate(())
