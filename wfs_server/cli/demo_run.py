"""The demo's client: it starts the processes, scores the tilts and shows the figures."""

import shlex
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

from wfs_server.cli.common import Countdown
from wfs_server.cli.display import Display, daemon_figures
from wfs_server.cli.scoring import Score
from wfs_server.config import Config
from wfs_server.config.reader import parse_config
from wfs_server.errors import WfsError
from wfs_server.protocol.slopes import TRACKING, Slopes
from wfs_server.protocol.status import Status
from wfs_server.rig import Child, Rig

_START_S = 120
_SETTLE_S = 0.02
_POLL_S = 0.02
_LOOP_KEYS = ("strehl_open", "exposure_s", "residual_nm", "answers", "late", "loop_delay_frames", "answer_delay_us")
_SITE_TABLES = {"camera", "calibration", "control", "endpoints", "history", "milk", "realtime"}


class DemoClient:
    """Reads the newest tilts 50 times a second, which leaves a small machine's cores to the camera and daemon."""

    def __init__(self, rig: Rig) -> None:
        self._rig = rig
        self._tilts, self._truths, self._statuses = rig.tilts(), rig.truths(), rig.statuses()
        self._score = Score()
        self.slopes: Slopes | None = None
        self.status: Status | None = None

    def poll(self) -> None:
        self._rig.check()
        slopes = self._tilts.poll(0.1)
        time.sleep(_POLL_S)
        while truth := self._truths.poll():
            self._score.add_truth(truth)
        if slopes:
            self._score.add(slopes)
            self.slopes = slopes
        self.status = self._statuses.poll() or self.status

    @property
    def ready(self) -> bool:
        return bool(self.status and self.status.state == TRACKING and self._score.rms is not None)

    def figures(self) -> dict[str, str]:
        assert self.status
        error = self._score.rms or 0
        pixels = error / self._rig.config.sensor.plate_scale
        return daemon_figures(self.status, self.slopes) | {
            "error": f"{error:.4f} arcsec rms ({pixels:.3f} px) against the true Z-tilts"
        }

    def summary(self) -> dict[str, Any]:
        status, error = self.status, self._score.rms
        assert status and error is not None  # noqa: PT018
        return {
            "state": status.state,
            "backend": status.backend,
            "subapertures": status.geometry.count,
            "valid": status.valid,
            "error_arcsec": error,
            "error_px": error / status.geometry.plate_scale,
            "r0": status.r0,
            "rate_hz": status.rate_hz,
            "latency_p50_us": status.latency_us.p50,
            "latency_p99_us": status.latency_us.p99,
            **status.counters.model_dump(),
        }


class ClosedLoopClient(DemoClient):
    """Also asks the simulator how well the loop corrects, over one long exposure from when it has settled."""

    def __init__(self, rig: Rig, controller: Child) -> None:
        super().__init__(rig)
        self._controller, self._mirror = controller, rig.mirror()
        self._closed_s: float | None = None
        self._exposing = False

    @property
    def ready(self) -> bool:
        if "the loop is closed" not in self._controller.log:
            return False
        report = self._mirror.request("report")
        self._closed_s = self._closed_s or report["time_s"]
        if self._exposing:
            return super().ready and report["strehl"] is not None
        if report["time_s"] > self._closed_s + _SETTLE_S:
            self._mirror.request("reset_exposure")
            self._exposing, self._score = True, Score()
        return False

    def figures(self) -> dict[str, str]:
        report = self._mirror.request("report")
        text = "{strehl:.2f} closed, {strehl_open:.3f} open, over {exposure_s:.2f} s of simulated time"
        figures = super().figures() | {"Strehl": text.format(**report)}
        if report["answers"]:
            frames, micros = report["loop_delay_frames"]["mean"], report["answer_delay_us"]["p50"]
            late = report["late"] / report["answers"]
            figures["loop delay"] = (
                f"{frames:.1f} frames; a command comes {micros:,.0f} µs after its frame, {late:.0%} late"
            )
        return figures

    def summary(self) -> dict[str, Any]:
        report = self._mirror.request("report")
        return super().summary() | {"strehl_closed": report["strehl"]} | {key: report[key] for key in _LOOP_KEYS}


def simulated_twin(config: Config) -> Config:
    """The same sensor, with nothing that reaches the site's own camera, streams, sockets, cores or calibration."""
    tables = config.model_dump(exclude_defaults=True, exclude=_SITE_TABLES)
    camera = {"shape": config.camera.shape, "bits": config.camera.depth, "full_scale": config.camera.given_full_scale}
    optics = config.simulator.optics if "optics" in config.simulator.model_fields_set else "fast"
    simulator = tables.get("simulator", {}) | {"optics": optics}
    mirror = config.mirror.model_dump(exclude_defaults=True, exclude={"endpoint"})
    # The full optics are too slow for a controller's own delay to mean anything.
    mirror["lockstep"] = config.mirror.lockstep or optics == "full"
    return parse_config(tables | {"camera": camera, "simulator": simulator, "mirror": mirror})


def _start(rig: Rig, closed_loop: bool, display: Display, running: Countdown) -> DemoClient:
    simulator = rig.config.simulator
    rate = f"{simulator.frame_rate:,g} frames/s"
    if closed_loop and rig.config.mirror.lockstep:
        rate += " of simulated time, in lockstep"
    display.say(
        f"Starting a camera ({simulator.optics} optics, r0 = {simulator.r0 * 100:g} cm, {rate}) and the daemon."
    )
    rig.with_shared_memory()
    if closed_loop:
        # The daemon starts with the tip-tilt mirror's matrix, and reads the whole one when the controller has saved it.
        matrix = rig.path.with_name("interaction.npy")
        np.save(matrix, np.repeat(np.eye(2), len(rig.config.geometry.points()), axis=0))
        rig.with_mirror().configure(seeing={"interaction": str(matrix)})
    camera = rig.start("simulate", ready=None)
    rig.start("serve", ready=None)
    page = rig.start_monitor(control=True)
    display.say(f"Monitor: {page.partition('#')[0]}")
    display.say(f"Control: {page}")
    display.say(f"     or: wfs-server ctl status --config {shlex.quote(str(rig.path))}")
    display.say(f"Tilts:   {rig.config.endpoints.slopes}")
    display.say("Ctrl-C stops.")
    if not closed_loop:
        return DemoClient(rig)
    # The controller gives up on a silent mirror sooner than a busy host makes the screens of several layers.
    while running and not camera.is_ready():
        rig.check()
        time.sleep(_POLL_S)
    display.say("The controller is measuring its interaction matrix.")
    return ClosedLoopClient(rig, rig.start("loop", "--save-interaction", matrix, "--overwrite", ready=None))


def run_demo(
    config: Config, running: Countdown, seconds: float | None, closed_loop: bool, quiet: bool
) -> dict[str, Any] | None:
    """Show `seconds` of tilts. Returns the last figures, or None if it was interrupted before there were any."""
    twin = simulated_twin(config)
    with tempfile.TemporaryDirectory() as folder, Rig(Path(folder), twin) as rig, Display(stderr=quiet) as display:
        running.start(_START_S)
        client = _start(rig, closed_loop, display, running)
        while running and not client.ready:
            client.poll()
        if running.interrupted:
            return None
        if not client.ready:
            raise WfsError(f"no tilts within {_START_S} s. " + " ".join(child.log for child in rig.children))
        running.start(seconds)
        while running:
            if display.due:
                display.show(client.figures())
            client.poll()
        display.show(client.figures())
        return client.summary()
