"""The latest raw frames, kept in memory to be saved after something has happened."""

import contextlib
import logging
import math
import threading
import time
from pathlib import Path

from wfs_server.daemon.events import Events
from wfs_server.daemon.frame_loop import FrameLoop, Ring
from wfs_server.errors import ConfigError, InputError, WfsError
from wfs_server.files.atomic import make_folder, refuse_existing, require_bare_name
from wfs_server.protocol.slopes import LOST, NO_LIGHT, TRACKING
from wfs_server.telemetry.burst import write_burst
from wfs_server.telemetry.recording import time_name

log = logging.getLogger(__name__)

_AUTOMATIC_PREFIX = "lost"
"""The start of the names of the files that are saved unasked, and so may be deleted to make room."""
_MB = 1e6


def free_memory() -> float:
    """Return the bytes that this process can still take: the host's, or less under a limit of its control group."""
    free = math.inf
    with contextlib.suppress(OSError, KeyError):
        figures = dict(line.split()[:2] for line in Path("/proc/meminfo").read_text().splitlines())
        free = 1024 * int(figures["MemAvailable:"])
    with contextlib.suppress(OSError, ValueError):
        group = Path("/sys/fs/cgroup" + Path("/proc/self/cgroup").read_text().rpartition("::")[2].strip())
        free = min(free, int((group / "memory.max").read_text()))
    return free


class FrameHistory:
    """One thread calls `tick`, and any may call `save`. While it saves, it takes in no frames."""

    def __init__(self, loop: FrameLoop, events: Events) -> None:
        config = loop.sensor.config
        self._loop, self._events, self._settings = loop, events, config.history
        self._folder, self._pixels = Path(config.history.folder), math.prod(config.camera.shape)
        self._saving = threading.Lock()
        self._was_tracking, self._saved_at = False, -math.inf
        self._pixel_bytes = math.ceil(config.camera.depth / 8)
        self._ring = self._new_ring()
        loop.start_filling(self._ring)

    def _new_ring(self) -> Ring:
        frames, frame_bytes = self._settings.frames, self._pixels * self._pixel_bytes
        if frames * frame_bytes > (free := free_memory()):
            raise ConfigError(
                f"history.frames = {frames} needs {frames * frame_bytes / _MB:,.0f} MB of memory, and "
                f"{free / _MB:,.0f} MB are free.",
                "Keep fewer.",
            )
        return self._loop.new_ring(frames, pixel_bytes=self._pixel_bytes, keeps_latest=True)

    def save(self, name: str | None = None, prefix: str = "history", overwrite: bool = False) -> tuple[Path, int]:
        """Write the frames as a burst in `history.folder`, and return its path and their count."""
        name = f"{prefix}-{time_name(time.time_ns())}" if name is None else name
        name = name if name.endswith(".fits") else f"{name}.fits"
        require_bare_name(name, self._folder, "history.folder")
        make_folder(self._folder)
        path = self._folder.absolute() / name
        refuse_existing(path, overwrite)
        with self._saving:
            self._loop.stop_filling(self._ring)
            try:
                self._loop.wait_a_turn()
                count = self._write(path, overwrite)
            finally:
                self._loop.start_filling(self._ring)
        self._events.add("history", f"{count} frames are saved in {path.name}.")
        return path, count

    def _write(self, path: Path, overwrite: bool) -> int:
        samples = [sample for sample in self._ring.samples() if sample.pixels.size]
        if not samples:
            raise InputError("the history holds no frame yet.")
        samples = [sample for sample in samples if sample.pixels.dtype == samples[-1].pixels.dtype]
        frames, numbers, times = zip(*((each.pixels, each.number, each.t_ns) for each in samples), strict=True)
        write_burst(path, frames, numbers, times, overwrite)
        return len(samples)

    def _delete_oldest(self) -> None:
        """Delete the oldest files that were saved unasked, until one more fits in `history.max_mb`."""
        bytes_left = self._settings.max_mb * _MB - len(self._ring.native) * self._pixels * self._pixel_bytes
        if bytes_left < 0:
            raise InputError(f"it is larger than history.max_mb = {self._settings.max_mb:g}.")
        for path in sorted(self._folder.glob(f"{_AUTOMATIC_PREFIX}-????????T??????.??????.fits"), reverse=True):
            bytes_left -= path.stat().st_size
            if bytes_left < 0:
                path.unlink()

    def _widen_ring(self) -> None:
        """Widen the ring if the camera sends wider pixels than its depth needs."""
        if (pixel_bytes := self._ring.native.pixel_bytes) <= self._pixel_bytes:
            return
        self._pixel_bytes = pixel_bytes
        wider = self._new_ring()
        with self._saving:
            self._loop.stop_filling(self._ring)
            self._loop.start_filling(wider)
            self._ring = wider

    def tick(self) -> None:
        """Save the frames if lock has just been lost, unless that was done within `history.interval_s`."""
        state, now = self._loop.state, time.monotonic()
        is_lost, self._was_tracking = self._was_tracking and state in (LOST, NO_LIGHT), state == TRACKING
        try:
            if is_lost and self._settings.max_mb and now - self._saved_at >= self._settings.interval_s:
                self._saved_at = now
                self._delete_oldest()
                self.save(prefix=_AUTOMATIC_PREFIX)
            self._widen_ring()
        except (WfsError, OSError) as error:
            log.warning("the history is not kept: %s", error)
            self._events.add("history", f"The history is not kept: {error}")
