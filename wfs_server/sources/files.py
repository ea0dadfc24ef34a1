"""Frames from files, played at `camera.frame_rate` as if they were live."""

import itertools
import logging
import time
from dataclasses import replace

import numpy as np

from wfs_server.backends.interface import as_pixels
from wfs_server.config import CameraConfig
from wfs_server.config.models import FlagsConfig
from wfs_server.files.frames import FrameFiles
from wfs_server.findings import Finding, FindingKind, texts_of
from wfs_server.protocol.frames import Frame
from wfs_server.sensor.data_range import DataRange, without_counter
from wfs_server.sources.interface import WAIT_S, Inlet, PythonSource

log = logging.getLogger(__name__)

_LASTING = (FindingKind.BEYOND_FULL_SCALE, FindingKind.NOT_COUNTS)
"""What the first frame shows of all the others. A dark or clipped first frame may be the only one."""


def _range_findings(frame: np.ndarray, camera: CameraConfig) -> list[Finding]:
    data_range = DataRange()
    data_range.add(without_counter(frame))
    found = data_range.findings(camera, FlagsConfig().dark_level)
    return [replace(each, text=f"{camera.path}, first frame: {each.text}") for each in found if each.kind in _LASTING]


class FileSource(PythonSource):
    """It skips no frame: where reading or measuring is slower than the rate, the replay slows down."""

    def __init__(self, camera: CameraConfig, inlet: Inlet) -> None:
        assert camera.path
        frames = FrameFiles([camera.path], camera.shape, hdu=camera.hdu, option="camera.hdu")
        findings = _range_findings(next(iter(frames)), camera)
        for note in frames.notes + texts_of(findings):
            log.warning("%s", note)
        self._frames = enumerate(itertools.chain.from_iterable(itertools.repeat(frames)) if camera.repeat else frames)
        self._period, self._due = 1 / camera.frame_rate, 0.0
        # Last, as the loop may call `receive` from here on.
        super().__init__(camera, inlet)
        self.findings = findings

    def receive(self, wait: bool) -> Frame | None:
        early = self._due - time.monotonic()
        if early > 0:
            time.sleep(min(early, WAIT_S) if wait else 0)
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
