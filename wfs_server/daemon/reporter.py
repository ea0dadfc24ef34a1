"""Publishes the status."""

import functools
import logging
import time
from collections import deque
from collections.abc import Callable
from pathlib import Path
from typing import Any

import msgpack
import numpy as np
import zmq

from wfs_server import _native
from wfs_server.config.models import Exposure
from wfs_server.daemon.events import Events
from wfs_server.daemon.frame_loop import FrameLoop, Ring, counters_in
from wfs_server.daemon.nonfatal_errors import NonfatalErrors
from wfs_server.daemon.supervision import Supervision
from wfs_server.findings import Finding, FindingKind, texts_of
from wfs_server.logs import RateLimitedLog
from wfs_server.measurement import UNLIT, Measurement
from wfs_server.open_files import open_file_findings
from wfs_server.protocol.slopes import NO_CAMERA
from wfs_server.protocol.status import (
    LATENCY_EDGES_US,
    CalibrationStatus,
    FindingStatus,
    GeometryStatus,
    Latency,
    Status,
    TravelStatus,
    WorkStatus,
)
from wfs_server.protocol.verdict import Judge
from wfs_server.seeing.running import RecentR0
from wfs_server.sensor.setup import Setup
from wfs_server.sources.interface import Source

log = logging.getLogger(__name__)

INTERVAL_S = 0.2


def _latency(nanoseconds: np.ndarray) -> Latency:
    if not (count := len(nanoseconds)):
        return Latency()
    ordered = np.sort(nanoseconds) / 1000
    p50, p90, p99, worst = (float(ordered[int(rank * (count - 1))]) for rank in (0.5, 0.9, 0.99, 1))
    histogram = np.diff([0, *np.searchsorted(ordered, LATENCY_EDGES_US), count]).tolist()
    return Latency(p50=p50, p90=p90, p99=p99, max=worst, histogram=histogram)


def _rejection(seen: _native.Snapshot) -> str:
    """Why the feed rejected a recent frame. The text may quote a camera's bytes."""
    why = "".join(c if c.isprintable() else "?" for c in seen.why_rejected.decode(errors="replace"))
    return why and f"rejected a frame: {why}"


def _light(measurement: Measurement, full_scale: int) -> float:
    """Return the brightest lit window's level, as a fraction of full scale."""
    return float(measurement.intensity[measurement.flags & UNLIT == 0].max(initial=0)) / full_scale


def _dark_findings(setup: Setup, first_exposure: Exposure) -> list[Finding]:
    """Return a finding if no dark fits the camera's setting. A daemon that has none at all may stay at its first."""
    exposure, darks = setup.config.camera.exposure, setup.calibration.darks
    if exposure in darks or (not darks and exposure == first_exposure):
        return []
    figures = {key: value for key, value in exposure._asdict().items() if value is not None}
    in_use = ", so the one from another setting is in use" if darks else ""
    text = f"No dark was taken at this exposure and gain{in_use}. Block the light, and run `wfs-server calibrate dark`."
    return [Finding(FindingKind.NO_DARK, text, figures)]


@functools.lru_cache(maxsize=1)
def _written_at(folder: str, name: str) -> float | None:
    try:
        return Path(folder, name).stat().st_mtime if name else None
    except OSError:
        return None


def _calibration_age(setup: Setup) -> float | None:
    written = _written_at(setup.config.calibration.folder, setup.calibration.name)
    return None if written is None else max(time.time() - written, 0)


class Reporter:
    """`recent` is a ring of measurements with no pixels, for the seeing."""

    def __init__(
        self,
        run: str,
        loop: FrameLoop,
        source: Source,
        supervision: Supervision,
        recent: Ring,
        socket: zmq.Socket,
        preview: str,
        work: Callable[[], list[WorkStatus]],
        events: Events,
        first_exposure: Exposure,
    ) -> None:
        self._work, self._events, self._first_exposure = work, events, first_exposure
        self._light, self._judge = 0.0, Judge()
        self.errors = NonfatalErrors()
        self._run, self._loop, self._source, self._supervision = run, loop, source, supervision
        self._recent, self._socket, self._preview = recent, socket, preview
        self._limited_log = RateLimitedLog(log)
        self._started = time.monotonic()
        self._progress = deque([(self._started, 0)], maxlen=6)
        self._rejected = 0
        self._seeing = RecentR0(loop.sensor.config)
        self._zero_point = 0
        self._r0: float | None = None
        self._described: tuple[object, GeometryStatus, dict] | None = None

    def _description(self, setup: Setup) -> tuple[GeometryStatus, dict]:
        """The parts that change only with the config."""
        config, geometry = setup.config, setup.geometry
        if self._described is None or self._described[0] is not config:
            described = GeometryStatus(
                count=geometry.count,
                centres=geometry.centres.tolist(),
                window=geometry.window,
                search=geometry.search,
                shape=config.camera.shape,
                plate_scale=config.sensor.plate_scale,
                regions=len(setup.regions),
            )
            self._described = config, described, config.daemon_tables()
        return self._described[1:]

    def _latency(self, nanoseconds: np.ndarray) -> Latency:
        with self.errors.catching("the latencies"):
            return _latency(nanoseconds)
        return Latency()

    def status(self) -> Status:
        loop, now = self._loop, time.monotonic()
        setup, seen = loop.sensor.setup, loop.snapshot()
        state, counters, timings = loop.state_in(seen), counters_in(seen), loop.timings(seen.published)
        then, published = self._progress[0]
        valid, _, tip, tilt, correlation = (0, 0, 0, 0, 0) if state == NO_CAMERA else seen.latest.summary
        geometry, settings = self._description(setup)
        has_camera_fault = state == NO_CAMERA or counters.rejected > self._rejected
        findings = [*self._source.findings, *loop.sensor.findings, *self._supervision.findings, *self.errors.findings]
        findings += [*_dark_findings(setup, self._first_exposure), *open_file_findings()]
        move = loop.sensor.supervisor.travel.move
        return Status(
            run=self._run,
            t_ns=time.time_ns(),
            uptime_s=now - self._started,
            state=state,
            verdict=self._judge.verdict,
            backend=setup.choice.backend.name,
            backend_detail=setup.choice.backend.description,
            camera=self._source.description,
            camera_note=(self._source.note or _rejection(seen)) if has_camera_fault else "",
            geometry=geometry,
            settings=settings | {"read_back": self._source.read_back} if self._source.read_back else settings,
            counters=counters,
            rate_hz=(counters.published - published) / max(now - then, INTERVAL_S),
            latency_us=self._latency(timings.from_receipt),
            camera_latency_us=self._latency(timings.from_camera),
            overhead_us=self._latency(timings.from_receipt - timings.measuring),
            reference=self._supervision.reference_status(),
            calibration=CalibrationStatus(
                file=setup.calibration.name,
                parts=setup.calibration.kinds,
                bad_pixels=setup.bad_count,
                age_s=_calibration_age(setup),
            ),
            masked=setup.masked,
            lock_point=setup.lock_point,
            travel=TravelStatus(target=move.target, rate=move.rate) if move else None,
            light=0 if state == NO_CAMERA else self._light,
            events=self._events.recent(),
            setups=loop.history.recent(),
            r0=self._r0,
            preview=self._preview,
            tip_tilt=(tip, tilt),
            valid=valid,
            correlation=correlation,
            warnings=texts_of(findings),
            findings=[FindingStatus(**finding.as_map()) for finding in findings],
            work=self._work(),
        )

    def _latest_r0(self, measurements: list[Measurement]) -> float | None:
        zero_point = self._loop.sensor.setup.zero_point_count
        if zero_point == self._zero_point:
            self._seeing.add(measurements)
        else:
            self._seeing.reset()
        self._zero_point = zero_point
        return self._seeing.r0

    def tick(self) -> None:
        """Publish one status. If a figure fails, the status goes out without it."""
        r0, measurements = None, [sample.measurement for sample in self._recent.drain()]
        if measurements:
            self._light = _light(measurements[-1], self._loop.sensor.config.camera.full_scale)
        with self.errors.catching("the seeing"):
            r0 = self._latest_r0(measurements)
        self._r0 = r0
        with self.errors.catching("the status"):
            self._publish()

    def reply(self) -> dict[str, Any]:
        """Return the answer to a request for the status."""
        with self.errors.catching("the status"):
            return {"ok": True, **self.status().model_dump()}
        return {"ok": False, "error": texts_of(self.errors.findings)[0]}

    def _publish(self) -> None:
        status = self.status()
        if status.counters.rejected > self._rejected and (why := _rejection(self._loop.snapshot())):
            self._limited_log.warning(why, status.counters.rejected - self._rejected)
        self._rejected = status.counters.rejected
        self._events.follow(status)
        status.events, status.verdict = self._events.recent(), self._judge.add(status)
        self._socket.send(msgpack.packb(status.model_dump()))
        self._progress.append((time.monotonic(), status.counters.published))
