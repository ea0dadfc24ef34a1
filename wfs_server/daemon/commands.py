"""What each control request does. They run one at a time, in the thread that also renews the reference."""

from dataclasses import replace
from typing import Any

import numpy as np

from wfs_server.daemon.frame_loop import FrameLoop
from wfs_server.daemon.keeper import ReferenceKeeper
from wfs_server.daemon.tap import Burst
from wfs_server.errors import InputError
from wfs_server.files.calibrations import CalibrationFolder
from wfs_server.protocol import control
from wfs_server.sensor.calibration import Calibration
from wfs_server.sensor.setup import CHANGEABLE

MAX_BURST_BYTES = 1 << 30
Reply = dict[str, Any]


class Commands:
    """Each method is named after its command. It builds a whole new setup first, so an error changes nothing."""

    def __init__(self, loop: FrameLoop, keeper: ReferenceKeeper, folder: CalibrationFolder) -> None:
        self._loop, self._sensor, self._keeper, self._folder = loop, loop.sensor, keeper, folder

    def _frame(self) -> np.ndarray:
        patience = self._sensor.config.camera.timeout_s + 1
        sample = None if self._loop.stopping else self._loop.tap.take(patience)
        if sample is None:
            raise InputError(f"no frame came from the camera in {patience:g} s.")
        return sample.frame.pixels

    def _mean_frame(self, count: int) -> np.ndarray:
        total = np.zeros(self._sensor.config.camera.shape)
        for _ in range(count):
            total += self._frame()
        return (total / count).astype(np.float32)

    def _counts(self) -> Reply:
        return dict(zip(("reference", "zero_point"), self._sensor.setup.counts, strict=True))

    def new_reference(self, _: control.NewReference) -> Reply:
        self._keeper.install(self._sensor.setup.with_new_reference([self._frame()]))
        return self._counts()

    def refresh_reference(self, request: control.RefreshReference) -> Reply:
        self._keeper.install(self._sensor.setup.with_refreshed_reference([self._frame()], request.force))
        return self._counts()

    def lock_point(self, request: control.SetLockPoint) -> Reply:
        x, y = self._sensor.setup.lock_point if request.relative else (0, 0)
        self._sensor.install(self._sensor.setup.with_lock_point(x + request.tilt[0], y + request.tilt[1]))
        return {"lock_point": self._sensor.setup.lock_point}

    def mask(self, request: control.SetMask) -> Reply:
        self._sensor.install(self._sensor.setup.with_mask(request.subapertures))
        return {"masked": self._sensor.setup.masked}

    def configure(self, request: control.Configure) -> Reply:
        changed = self._sensor.setup.with_settings(request.sensor)
        self._sensor.install(changed)
        return {
            "sensor": changed.config.sensor.model_dump(include=set(CHANGEABLE)),
            "backend": changed.choice.backend.name,
        }

    def mean_frame(self, request: control.MeanFrame) -> Reply:
        frame = self._mean_frame(request.frames)
        return {"shape": frame.shape, "pixels": frame.astype("<f4")}

    def burst(self, request: control.TakeBurst) -> Reply:
        like = self._frame()
        if request.frames * like.nbytes > MAX_BURST_BYTES:
            raise InputError(
                f"a burst is held in memory, and may have up to {MAX_BURST_BYTES // like.nbytes} of these frames."
            )
        self._loop.tap.requests.append(burst := Burst(request.frames, like))
        try:
            while not burst.full.wait(0.1):
                self._frame()
        finally:
            burst.cancelled = True
        numbers, times = zip(*burst.stamps, strict=True)
        return {
            "shape": burst.pixels.shape,
            "dtype": like.dtype.str,
            "frames": numbers,
            "t_ns": times,
            "pixels": burst.pixels,
        }

    def _adopt(self, calibration: Calibration) -> Reply:
        """Check it, then save it, and only then use it: what is in use is always on disk."""
        changed = self._sensor.setup.with_calibration(calibration)
        self._sensor.install(replace(changed, calibration=self._folder.save(calibration)))
        saved = self._sensor.setup.calibration
        return {
            "file": saved.name,
            "parts": saved.kinds,
            "bad_pixels": changed.corrections.bad_count,
            "masked": changed.masked,
        }

    def calibrate(self, request: control.Calibrate) -> Reply:
        setup, frame = self._sensor.setup, self._mean_frame(request.frames)
        if request.kind != "offsets":
            return self._adopt(setup.calibration.with_image(request.kind, frame, setup.config))
        offsets, measured = setup.measure_offsets(frame)
        return self._adopt(replace(setup.calibration, offsets=offsets)) | {
            "unmeasured": np.flatnonzero(~measured).tolist()
        }

    def set_offsets(self, request: control.SetOffsets) -> Reply:
        return self._adopt(replace(self._sensor.setup.calibration, offsets=np.reshape(request.offsets, (-1, 2)).T))

    def set_bad_pixels(self, request: control.SetBadPixels) -> Reply:
        bad = np.zeros(self._sensor.config.camera.shape, bool)
        for x, y in request.pixels:
            if not (0 <= y < bad.shape[0] and 0 <= x < bad.shape[1]):
                raise InputError(f"the pixel at x = {x}, y = {y} is outside camera.shape = {list(bad.shape)}.")
            bad[y, x] = True
        return self._adopt(replace(self._sensor.setup.calibration, bad_pixels=bad))

    def clear_calibration(self, request: control.ClearCalibration) -> Reply:
        cleared: dict[str, Any] = {request.kind: None}
        return self._adopt(replace(self._sensor.setup.calibration, **cleared))

    def load_calibration(self, request: control.LoadCalibration) -> Reply:
        return self._adopt(self._folder.load(request.file))
