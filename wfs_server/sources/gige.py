"""Frames from a GigE Vision camera."""

import logging
import math
import threading
import time
from pathlib import Path

from wfs_server import _native
from wfs_server.config import CameraConfig
from wfs_server.devices.aravis import LIBRARY, load_aravis
from wfs_server.devices.gige_camera import SOCKET_BUFFER_BYTES, Connection, NoControlError, UnreachableError
from wfs_server.devices.pixel_formats import FORMATS, SWAPPED_WORDS
from wfs_server.errors import CameraError
from wfs_server.sources import gige_health
from wfs_server.sources.interface import Inlet, Source

log = logging.getLogger(__name__)

CONTROL_PATIENCE_S = 8.0
"""A camera stays with a controller that was killed until its heartbeat runs out, commonly after 3 s."""
_RETRY_S = 0.3
_CLOSE_S = 0.3
_SILENT_PERIODS = 3


def _warn_of_small_buffers() -> None:
    path = Path("/proc/sys/net/core/rmem_max")
    if path.exists() and int(path.read_text()) < SOCKET_BUFFER_BYTES:
        log.warning(
            "net.core.rmem_max is below %d, so frames may lose packets. Raise it with sysctl.", SOCKET_BUFFER_BYTES
        )


class GigeSource(Source):
    def __init__(self, camera: CameraConfig, inlet: Inlet) -> None:
        super().__init__(camera, inlet)
        self._aravis = load_aravis()
        self._silence_s = camera.timeout_s
        self._counted = gige_health.Counts(0, 0, 0, 0)
        self._connection: Connection | None = None
        self._has_connected, self._denied_since = False, float("inf")
        self._buffers, self._last_frame_at = 0, 0.0
        self._connecting = threading.Lock()
        _warn_of_small_buffers()

    def _is_final(self, error: CameraError) -> bool:
        """Tell whether waiting can no longer cure `error`."""
        if not isinstance(error, NoControlError):
            self._denied_since = math.inf
            return not isinstance(error, UnreachableError)
        now = time.monotonic()
        self._denied_since = min(self._denied_since, now)
        return now - self._denied_since > CONTROL_PATIENCE_S

    def _open(self) -> None:
        """Until the camera has once been opened, a refusal ends the daemon: the config is then at fault."""
        try:
            opened = Connection(self._aravis, self.settings)
        except CameraError as error:
            if self._is_final(error) and not self._has_connected:
                raise error.at(self.description) from None
            self.complain(str(error))
            time.sleep(_RETRY_S)
            return
        seen = self.inlet.snapshot()
        code, _, packing = FORMATS[self.settings.pixel_format]
        packing = SWAPPED_WORDS if self.settings.swap_bytes else packing
        last_number = seen.latest.number if seen.published else -1
        self._connection, self._has_connected, self.note = opened, True, ""
        self.read_back, self.findings = opened.applied.read_back, opened.applied.findings
        self._silence_s = max(self.settings.timeout_s, _SILENT_PERIODS / (opened.rate or math.inf))
        feed = _native.GigeFeed(LIBRARY, opened.stream, self.settings.shape, code, packing, last_number)
        self.inlet.connect(feed, opened.payloads)
        self._last_frame_at = time.monotonic()
        self._counted = gige_health.Counts.of(seen, self._last_frame_at)
        read_back = ", ".join(f"{key} = {value}" for key, value in self.read_back.items())
        log.info("the camera is streaming: %s", read_back)

    def _disconnect(self) -> threading.Thread:
        """A handle to a camera that has gone never recovers, and closing it blocks for seconds."""
        assert self._connection
        self.inlet.connect(None)
        closing = threading.Thread(target=self._connection.close, name="gige-close", daemon=True)
        closing.start()
        self._connection, self.findings = None, []
        return closing

    def change_exposure(self, camera: CameraConfig) -> None:
        absent = CameraError("the camera is not connected.", "Ask again once it is.")
        # The lock is held for seconds while a camera is being looked for.
        if self._connection is None:
            raise absent
        with self._connecting:
            if self._connection is None:
                raise absent
            applied = self._connection.applied
            applied.change_exposure(camera)
            self.settings, self.read_back, self.findings = camera, applied.read_back, applied.findings

    def tend(self) -> None:
        with self._connecting:
            if self._connection is None:
                self._open()
                return
            seen, now = self.inlet.snapshot(), time.monotonic()
            self._update_findings(self._connection, seen, now)
            if (buffers := seen.published + seen.rejected) != self._buffers:
                self._buffers, self._last_frame_at, self.note = buffers, now, ""
            elif now - self._last_frame_at > self._silence_s:
                self._on_silence(self._connection)

    def _update_findings(self, connection: Connection, seen: _native.Snapshot, now: float) -> None:
        start, end = self._counted, gige_health.Counts.of(seen, now)
        set_rate = 0 if connection.applied.triggers else self.read_back.get("frame_rate", 0)
        came = end.whole + end.rejected - start.whole - start.rejected
        elapsed = now - start.time
        if elapsed >= gige_health.WINDOW_S and max(came, set_rate * elapsed) >= gige_health.ENOUGH_FRAMES:
            why = seen.why_rejected.decode(errors="replace")
            found = gige_health.stream_findings(start, end, why, set_rate, connection.packet_size)
            self._counted, self.findings = end, connection.applied.findings + found

    def _on_silence(self, connection: Connection) -> None:
        triggers = connection.applied.triggers
        if not (triggers and connection.is_ours()):
            self.complain(f"no frame from the camera for {self._silence_s:g} s; connecting again")
            self._disconnect()
            return
        self._last_frame_at = time.monotonic()
        if not self.note:
            self.complain(
                f"the camera answers, but waits for a trigger on {', '.join(triggers.values())}. Check the "
                "pulses and camera.trigger, or let it run free with a camera.frame_rate above 0 and no camera.trigger"
            )

    def close(self) -> None:
        if self._connection:
            self._disconnect().join(_CLOSE_S)
