"""What each control request does. They run one at a time, while the supervisor goes on in a thread of its own."""

import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from wfs_server.calibration import changes
from wfs_server.calibration.averaging import mean_of
from wfs_server.calibration.detector import with_dark, with_flat
from wfs_server.calibration.offsets import offsets_of
from wfs_server.calibration.stored import latest_that_fits
from wfs_server.daemon.frame_loop import WIDEST_PIXEL, FrameLoop, Sample
from wfs_server.daemon.mean_tilts import mean_tilts
from wfs_server.daemon.supervision import Supervision
from wfs_server.daemon.work import Work
from wfs_server.errors import InputError
from wfs_server.files.calibrations import CalibrationFolder
from wfs_server.measurement import Measurement
from wfs_server.protocol import control
from wfs_server.protocol.requests import Request
from wfs_server.protocol.slopes import TRACKING
from wfs_server.sensor.calibration import Calibration
from wfs_server.sensor.setup import CHANGEABLE, Setup
from wfs_server.sensor.supervisor.travel import Move
from wfs_server.sources.interface import Source

if TYPE_CHECKING:
    from wfs_server.daemon.history import FrameHistory

MAX_BURST_BYTES = 1 << 30
_BATCH = 256
"""Measurements that are gathered at once."""
_CAMERA_CHECK_S = 0.1
_MEAN_TRIES = 5
"""A mean of tilts starts again at a new zero point, up to so many times."""
Reply = dict[str, Any]


def _counts(setup: Setup) -> Reply:
    return {"reference": setup.reference_count, "zero_point": setup.zero_point_count}


class Commands:
    """Each method is named after its command. It builds a whole new setup first, so an error changes nothing."""

    _work: Work
    """The request that is being carried out."""

    def __init__(
        self,
        loop: FrameLoop,
        supervision: Supervision,
        folder: CalibrationFolder,
        source: Source,
        history: "FrameHistory | None",
        on_change: Callable[[], object],
    ) -> None:
        self._history, self._on_change = history, on_change
        self._loop = loop
        self._sensor = loop.sensor
        self._supervision = supervision
        self._folder = folder
        self._source = source
        self._known = folder.latest_name()
        """The newest file when the daemon last chose its calibration."""

    def carry_out(self, work: Work) -> Reply:
        """Raises AbandonedError, with nothing changed, if the client leaves first."""
        self._work = work
        work.require_client()
        reply: Reply = getattr(self, work.command)(work.request)
        self._on_change()
        return reply

    def _take(self, count: int, pixel_bytes: int = WIDEST_PIXEL) -> list[Sample]:
        """Return the next `count` samples, or raise if the camera stops or the client leaves."""
        timeout = self._sensor.config.camera.timeout_s + 1
        taken, since = 0, time.monotonic()
        with self._loop.ring(count, pixel_bytes=pixel_bytes) as ring:
            while not ring.wait(_CAMERA_CHECK_S):
                self._work.require_client()
                if len(ring.native) > taken:
                    taken, since = len(ring.native), time.monotonic()
                if self._loop.stopping or time.monotonic() - since > timeout:
                    raise InputError(f"no frame came from the camera in {timeout:g} s.")
        self._work.require_client()
        return ring.samples()

    def _frame(self) -> np.ndarray:
        return self._take(1)[0].pixels

    def _frames(self, count: int) -> Iterator[np.ndarray]:
        for taken in range(count):
            self._work.progress = taken / count
            yield self._frame()

    def _later_frames(self) -> Iterator[np.ndarray]:
        """Yield frames for as long as the camera sends them."""
        while sample := self._loop.take(self._sensor.config.camera.timeout_s):
            yield sample.pixels

    def _measurements(self, count: int) -> Iterator[Measurement]:
        for taken in range(0, count, _BATCH):
            for sample in self._take(min(count - taken, _BATCH), pixel_bytes=0):
                yield sample.measurement

    def new_reference(self, _: Request) -> Reply:
        frame = self._frame()
        return _counts(self._sensor.change(lambda setup: setup.with_new_reference([frame])))

    def refresh_reference(self, request: control.RefreshReference) -> Reply:
        frame = self._frame()
        return _counts(self._sensor.change(lambda setup: setup.with_refreshed_reference([frame], request.force)))

    def lock_point(self, request: control.SetLockPoint) -> Reply:
        travel = self._sensor.supervisor.travel

        def moved(setup: Setup) -> Setup:
            x, y = setup.lock_point if request.relative else (0, 0)
            target = x + request.tilt[0], y + request.tilt[1]
            setup.require_lock_point()
            changed = setup if request.rate else setup.with_lock_point(*target)
            travel.move = Move(target, request.rate, setup.zero_point_count) if request.rate else None
            return changed

        return {"lock_point": self._sensor.change(moved).lock_point}

    def mask(self, request: control.SetMask) -> Reply:
        changed = self._sensor.change(lambda setup: setup.with_mask(request.subapertures, request.add, request.remove))
        return {"masked": changed.masked}

    def save_history(self, request: control.SaveHistory) -> Reply:
        if self._history is None:
            raise InputError("the daemon keeps no history.", "Set history.frames, and start it again.")
        path, count = self._history.save(request.file, overwrite=request.overwrite)
        return {"file": str(path), "frames": count}

    def configure(self, request: control.Configure) -> Reply:
        def configured(setup: Setup) -> Setup:
            changed = setup.with_exposure(request.camera).with_settings(
                request.sensor, request.reference, request.flags
            )
            # Last, as all else that can be refused has passed by now.
            if request.camera:
                self._source.change_exposure(changed.config.camera)
            return changed

        changed = self._sensor.change(configured)
        return {
            "sensor": changed.config.sensor.model_dump(include=set(CHANGEABLE)),
            "reference": changed.config.reference.model_dump(),
            "flags": changed.config.flags.model_dump(),
            "camera": changed.config.camera.exposure._asdict(),
            "backend": changed.choice.backend.name,
        }

    def mean_tilts(self, request: control.MeanTilts) -> Reply:
        for _ in range(_MEAN_TRIES):
            setup = self._sensor.setup
            if not setup.referenced:
                raise InputError("there is no reference yet, and so no tilts.", "Wait for the state to be tracking.")
            reply = mean_tilts(self._measurements(request.frames), setup.geometry.count)
            if self._sensor.setup.zero_point_count == setup.zero_point_count:
                return reply | {"zero_point": setup.zero_point_count}
        raise InputError("the zero point keeps changing during the mean.", "Ask for fewer frames, or wait for lock.")

    def mean_frame(self, request: control.MeanFrame) -> Reply:
        frame = mean_of(self._frames(request.frames))
        return {"shape": frame.shape, "pixels": frame.astype("<f4")}

    def burst(self, request: control.TakeBurst) -> Reply:
        like = self._frame()
        if request.frames * like.nbytes > MAX_BURST_BYTES:
            raise InputError(
                f"a burst is held in memory, and may have up to {MAX_BURST_BYTES // like.nbytes} of these frames."
            )
        samples = self._take(request.frames, like.itemsize)
        if any(sample.pixels.dtype != like.dtype or not sample.pixels.size for sample in samples):
            raise InputError("the camera changed its pixel type during the burst.")
        return {
            "shape": (len(samples), *like.shape),
            "dtype": like.dtype.str,
            "frames": [sample.number for sample in samples],
            "t_ns": [sample.t_ns for sample in samples],
            "pixels": np.stack([sample.pixels for sample in samples]),
        }

    def _adopt(self, calibration: Calibration, saved: bool = False) -> Reply:
        """Check it, then save it, and only then use it: what is in use is always on disk."""

        def calibrated(setup: Setup) -> Setup:
            changed = setup.with_calibration(calibration)
            self._work.require_client()
            if saved:
                return changed
            return replace(changed, calibration=self._folder.save(changed.calibration, self._source.read_back))

        changed = self._sensor.change(calibrated)
        self._known = changed.calibration.name
        return changes.report(changed.calibration, changed.bad_count, changed.masked)

    def _amend(self, kind: str, calibration: Calibration) -> Reply:
        """Adopt the part `kind` of `calibration`, and keep the other parts of any file that has appeared meanwhile."""
        calibration.check(self._sensor.config)
        with self._folder.locked():
            if self._folder.latest_name() not in (self._known, ""):
                latest, exposure = latest_that_fits(self._folder, calibration), self._sensor.config.camera.exposure
                calibration = latest.with_part(kind, getattr(calibration, kind), exposure)
            return self._adopt(calibration)

    def calibrate(self, request: control.Calibrate) -> Reply:
        setup, frames = self._sensor.setup, self._frames(request.frames)
        left_out: list[int] = []
        if request.kind == "dark":
            with_it = with_dark(setup.calibration, frames, setup.config, told=left_out.append)
            return self._amend("dark", with_it) | {"left_out": sum(left_out)}
        if request.kind == "flat":
            if self._loop.state == TRACKING:
                self._supervision.scenes.add(self._loop.take(setup.config.camera.timeout_s))
            earlier = list(self._supervision.scenes.frames)
            later = self._later_frames()
            with_it = with_flat(
                setup.calibration,
                frames,
                setup.config,
                earlier=earlier,
                later=later,
                force=request.force,
                told=left_out.append,
            )
            return self._amend("flat", with_it) | {"left_out": sum(left_out)}
        offsets = offsets_of(setup, frames, request.frames, request.force)
        reply = self._amend("offsets", replace(setup.calibration, offsets=offsets.tilts))
        uncertainty = None if offsets.uncertainty is None else round(offsets.uncertainty, 4)
        return reply | {"unmeasured": np.flatnonzero(~offsets.measured).tolist(), "uncertainty_arcsec": uncertainty}

    def set_offsets(self, request: control.SetOffsets) -> Reply:
        return self._amend("offsets", changes.with_offsets(self._sensor.setup.calibration, request.offsets))

    def set_bad_pixels(self, request: control.SetBadPixels) -> Reply:
        setup = self._sensor.setup
        return self._amend("bad_pixels", changes.with_bad_pixels(setup.calibration, request.pixels, setup.config))

    def clear_calibration(self, request: control.ClearCalibration) -> Reply:
        return self._amend(request.kind, changes.without(self._sensor.setup.calibration, request.kind))

    def load_calibration(self, request: control.LoadCalibration) -> Reply:
        calibration = self._folder.load(request.file)
        if self._folder.is_latest(request.file):
            return self._adopt(calibration, saved=True)
        if request.or_later:
            return self._adopt(self._folder.latest(), saved=True)
        with self._folder.locked():
            return self._adopt(calibration)
