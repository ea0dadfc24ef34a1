"""The wavefront sensor: frame in, measurement out."""

import math

import numpy as np
from numpy.typing import ArrayLike

from wfs_server.backends.interface import PIXEL_TYPES, as_pixels
from wfs_server.backends.measurement import Measurement
from wfs_server.config import CameraConfig, Config
from wfs_server.errors import InputError
from wfs_server.findings import Finding, texts_of
from wfs_server.sensor.calibration import Calibration
from wfs_server.sensor.geometry import Geometry
from wfs_server.sensor.images import real_array
from wfs_server.sensor.setup import Setup
from wfs_server.sensor.supervisor.supervisor import Supervisor, locks_in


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
        setup = Setup.from_config(config or Config()).with_calibration(calibration or Calibration())
        self.supervisor = Supervisor(setup)
        """Makes the slow decisions."""
        self.install(setup)
        self._shape = self.config.camera.shape
        self._period = 1 / (self.config.camera.frame_rate or CameraConfig().frame_rate)
        self._time = 0.0

    def install(self, setup: Setup) -> None:
        """Measure with `setup` from the next frame on. Another thread may call this.

        Args:
            setup: All that a frame is measured with: a changed copy of `Sensor.setup`.
        """
        setup.meter  # noqa: B018 - built here, and not on a frame's time
        self.supervisor.follow(setup)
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

    def process(self, frame: ArrayLike, time: float | None = None) -> Measurement:
        """Measure one frame, and return its tilts in arcsec, with their flags.

        Args:
            frame: (rows, columns) counts, of `camera.shape`. uint8, uint16 and float32 are read in place.
            time: When it was taken, in seconds on any one clock. None is 1 / `camera.frame_rate` after the last frame.
        """
        pixels = self.as_frame(frame)
        if time is not None and not math.isfinite(time):
            raise InputError(f"the frame's time is {time}.", "Give a number of seconds, or None.")
        self._time = self._time + self._period if time is None else time
        setup, supervisor = self.setup, self.supervisor
        measurement = setup.meter.measure(pixels)
        if supervisor.can_ignore(measurement):
            return measurement
        wanted = supervisor.observe(locks_in(setup, measurement), self._time)
        if setup.referenced and not (wanted and setup.state_of(measurement) in wanted):
            return measurement
        if not self._look(pixels, measurement) or (self.setup.referenced and not setup.referenced):
            return measurement
        # What this frame has shown to be wrong, it must not be measured with.
        return self.setup.meter.measure(pixels, new_frame=False)

    def _look(self, pixels: np.ndarray, measurement: Measurement, inspect: bool = False) -> bool:
        """Show the supervisor a frame, and tell whether that has changed the setup."""
        before = self.setup
        decided = self.supervisor.look(pixels, measurement, self._time, inspect)
        if decided is not before:
            self.install(decided)
        return decided is not before

    def inspect(self, frame: ArrayLike, measurement: Measurement) -> None:
        """Look for dirt and field stops in a frame that has just given `measurement`. It takes some milliseconds.

        A dozen frames in which the image moves are enough. What it finds appears in `findings`.

        Args:
            frame: (rows, columns) counts, of `camera.shape`.
            measurement: What `process` returned for that frame.
        """
        self._look(self.as_frame(frame), measurement, inspect=True)

    @property
    def findings(self) -> list[Finding]:
        """What is wrong with the sensor's set-up. Each finding has a stable `kind`, a `text` and its `figures`."""
        return self.supervisor.findings

    @property
    def warnings(self) -> list[str]:
        """The texts of `findings`: sentences with their remedies."""
        return texts_of(self.supervisor.findings)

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
