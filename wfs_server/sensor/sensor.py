"""The wavefront sensor: frame in, measurement out."""

import contextlib
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from wfs_server.backends.interface import PIXEL_TYPES, as_pixels
from wfs_server.backends.measurement import Measurement
from wfs_server.config import Config
from wfs_server.errors import InputError, UnusableFrameError
from wfs_server.sensor.calibration import Calibration
from wfs_server.sensor.geometry import Geometry
from wfs_server.sensor.images import real_array
from wfs_server.sensor.inspection import WARNING_KIND, Inspector
from wfs_server.sensor.modes import FailureWatch
from wfs_server.sensor.setup import Setup

_EAGER_LOOKS = 100
"""An outline in doubt for so many frames is then looked at once in so many, as is a region with no reference."""


class Sensor:
    """Measures the tilts of a config's subapertures.

    With no reference set, the first usable frame that is processed gives one. That frame is flagged `NO_REFERENCE`.

    Args:
        config: The sensor, from `load_config`. None is the default sensor.
        calibration: The dark, flat, bad pixels and offsets to apply. None applies none, whatever the config's
            `calibration.folder` holds.
    """

    def __init__(self, config: Config | None = None, calibration: Calibration | None = None) -> None:
        if not isinstance(config, Config | None):
            raise InputError(f"Sensor takes a Config, not {type(config).__name__}.", "Use Sensor(load_config(path)).")
        self.install(Setup.from_config(config or Config()).with_calibration(calibration or Calibration()))
        self._shape = self.config.camera.shape
        self.inspectors = [Inspector() for _ in self.setup.regions]
        self._failures, self._unsettled = FailureWatch(self.setup.subapertures), 0
        self._settled: Setup | None = None

    def install(self, setup: Setup) -> None:
        """Measure with `setup` from the next frame on. Another thread may call this.

        Args:
            setup: All that a frame is measured with: a changed copy of `Sensor.setup`.
        """
        setup.meter  # noqa: B018 - built here, and not on a frame's time
        self.setup = setup

    @property
    def config(self) -> Config:
        """The config in force."""
        return self.setup.config

    @property
    def geometry(self) -> Geometry:
        """Where the windows lie. Its `centres` are (R·n, 2), x and y in px."""
        return self.setup.geometry

    @property
    def backend(self) -> str:
        """The one in use: "cuda", "cpu" or "numpy"."""
        return self.setup.choice.backend.name

    @property
    def reference(self) -> np.ndarray | None:
        """A copy of the reference image, (cell, cell) with cell = window + 2·search, or None if there is none yet.

        With R regions it is (R, cell, cell), with NaN for a region that has none.
        """
        if not self.setup.referenced:
            return None
        blank = np.full((self.geometry.cell,) * 2, np.nan)
        images = np.array([region.reference.image if region.reference else blank for region in self.setup.regions])
        return images[0] if len(images) == 1 else images

    def process(self, frame: ArrayLike) -> Measurement:
        """Measure one frame, and return its tilts in arcsec, with their flags.

        Args:
            frame: (rows, columns) counts, of `camera.shape`. uint8, uint16 and float32 are read in place.
        """
        pixels = self.as_frame(frame)
        setup = self.setup
        measurement = setup.meter.measure(pixels)
        if setup is not self._settled:
            self._follow_up(setup, pixels, measurement)
        if setup.modes:
            self._refit(measurement)
        # What this frame has shown to be wrong, it must not be measured with.
        return measurement if self.setup is setup or not setup.referenced else self.setup.meter.measure(pixels)

    def _follow_up(self, setup: Setup, pixels: np.ndarray, measurement: Measurement) -> None:
        """Take the references that are missing, and settle doubts about a field stop."""
        missing = [number for number, region in enumerate(setup.regions) if region.reference is None]
        if not (missing or self.doubts_an_outline):
            self._settled = setup
            return
        self._unsettled += 1
        now_and_then = self._unsettled % _EAGER_LOOKS == 0
        if missing and measurement.lit_count and (now_and_then or not setup.referenced):
            with contextlib.suppress(UnusableFrameError):
                self.install(setup.with_new_reference([pixels], missing))
                self._unsettled = 0
        if now_and_then or self._unsettled < _EAGER_LOOKS:
            self._check_outlines(setup, pixels, measurement)

    @property
    def doubts_an_outline(self) -> bool:
        """Whether a dark surround has yet to show itself to be a field stop, or a figure's that moves."""
        return any(map(Inspector.doubts_the_outline, self.inspectors, self.setup.regions))

    def _check_outlines(self, setup: Setup, pixels: np.ndarray, measurement: Measurement) -> None:
        for number, (inspector, region) in enumerate(zip(self.inspectors, setup.regions, strict=True)):
            if region.reference and inspector.doubts_the_outline(region):
                part = measurement.by_region(len(setup.regions))[number]
                if inspector.finds_a_stop(region, pixels, part):
                    self.install(self.setup.with_regions({number: replace(region, stop_seen=True)}))

    def _refit(self, measurement: Measurement) -> None:
        if self.setup.modes and self.setup.modes.matrix is None:
            failing = self._failures.failing(measurement, self.setup.failing)
            if failing != self.setup.failing:
                self.install(replace(self.setup, failing=failing))

    def inspect(self, frame: ArrayLike, measurement: Measurement) -> None:
        """Look for dirt and field stops in a frame that has just given `measurement`. It takes some milliseconds.

        A dozen frames in which the image moves are enough. What it finds appears in `warnings`.

        Args:
            frame: (rows, columns) counts, of `camera.shape`.
            measurement: What `process` returned for that frame.
        """
        pixels, setup = self.as_frame(frame), self.setup
        self._check_outlines(setup, pixels, measurement)
        parts = measurement.by_region(len(setup.regions))
        for inspector, region, part in zip(self.inspectors, setup.regions, parts, strict=True):
            inspector.look_for_dirt(region, pixels, part)
        self._refit(measurement)

    @property
    def warnings(self) -> list[str]:
        """What is wrong with the sensor's set-up, as sentences with their remedies."""
        kinds: dict[str, tuple[str, list[str]]] = {}
        for number, (inspector, region) in enumerate(zip(self.inspectors, self.setup.regions, strict=True)):
            for warning in inspector.warnings(region):
                kinds.setdefault(warning[:WARNING_KIND], (warning, []))[1].append(str(number))
        several = len(self.inspectors) > 1
        return [text + f" Regions: {', '.join(numbers)}." * several for text, numbers in kinds.values()]

    def set_reference(self, frames: ArrayLike) -> None:
        """Take the reference from one frame or a stack, and make their mean shift the zero point.

        Raises UnusableFrameError, and changes nothing, if they show nothing to lock on.

        Args:
            frames: One frame, (rows, columns) counts, of `camera.shape`, or a stack (k, rows, columns).
        """
        self.install(self.setup.with_new_reference(self._as_stack(frames)))

    def refresh_reference(self, frames: ArrayLike, *, force: bool = False) -> None:
        """Take a new reference image and keep the zero point.

        Raises UnusableFrameError, and changes nothing, without lock or, unless forced, under cloud or in bad blur.

        Args:
            frames: One frame, (rows, columns) counts, of `camera.shape`, or a stack (k, rows, columns).
            force: Accept cloud and blur.
        """
        self.install(self.setup.with_refreshed_reference(self._as_stack(frames), force))

    def as_frame(self, frame: ArrayLike) -> np.ndarray:
        """`frame` as the backends take it, copied only if it has to be.

        Args:
            frame: (rows, columns) counts, of `camera.shape`, of any real dtype.
        """
        pixels = frame if type(frame) is np.ndarray and frame.dtype in PIXEL_TYPES else real_array(frame, "a frame")
        if pixels.shape != self._shape:
            raise InputError(f"the frame has the shape {pixels.shape}, but camera.shape = {list(self._shape)}.")
        if pixels is frame and pixels.dtype in PIXEL_TYPES and pixels.strides[1] == pixels.itemsize:
            return pixels
        return as_pixels(pixels)

    def _as_stack(self, frames: ArrayLike) -> list[np.ndarray]:
        stack = real_array(frames, "frames")
        if stack.ndim == 3 and not len(stack):
            raise InputError("the stack of frames is empty.")
        return [self.as_frame(frame) for frame in (stack if stack.ndim == 3 else [stack])]
