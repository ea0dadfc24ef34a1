"""The wavefront sensor: frame in, measurement out."""

import math
import threading
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from wfs_server.backends.interface import PIXEL_TYPES, as_pixels
from wfs_server.config import CameraConfig, Config
from wfs_server.errors import InputError
from wfs_server.findings import Finding, texts_of
from wfs_server.measurement import Measurement
from wfs_server.sensor.calibration import Calibration
from wfs_server.sensor.geometry import Geometry
from wfs_server.sensor.images import real_array
from wfs_server.sensor.setup import Setup
from wfs_server.sensor.supervisor.supervisor import Supervisor, qualities_in


class Sensor:
    """A sensor turns whole camera frames into the tilts of a config's subapertures, as the daemon does.

    With no reference set, the first usable frame that is processed gives one. That frame is flagged `NO_REFERENCE`.

    Args:
        config: The sensor's config, from `load_config`. None gives the default sensor.
        calibration: The dark, flat, bad pixels and offsets to apply. None applies none, whatever the config's
            `calibration.folder` holds.
    """

    def __init__(self, config: Config | None = None, calibration: Calibration | None = None) -> None:
        if not isinstance(config, Config | None):
            raise InputError(f"Sensor takes a Config, not {type(config).__name__}.", "Use Sensor(load_config(path)).")
        setup = Setup.from_config(config or Config()).with_calibration(calibration or Calibration())
        self.supervisor = Supervisor(setup)
        """The supervisor watches the frames for faults, and makes the slow decisions about the reference."""
        self.setup: Setup
        """The setup holds all that a frame is measured with. It is immutable, and `install` replaces it."""
        self._changing = threading.RLock()
        self.install(setup)
        self._shape = self.config.camera.shape
        self._period = 1 / (self.config.camera.frame_rate or CameraConfig().frame_rate)
        self._time = 0.0

    def install(self, setup: Setup) -> None:
        """Measure with `setup` from the next frame on. Another thread may call this.

        Args:
            setup: Everything that a frame is measured with, as a changed copy of `Sensor.setup`.
        """
        setup.meter  # noqa: B018 - built here, and not on a frame's time
        with self._changing:
            self._put_to_use(setup)

    def _put_to_use(self, setup: Setup) -> None:
        self.supervisor.follow(setup)
        self.setup = setup

    def change(self, edit: Callable[[Setup], Setup]) -> Setup:
        """Install what `edit` makes of the setup in use, and return it. No other thread's change comes between.

        Args:
            edit: A function from a setup to a changed copy. If it raises, nothing changes.
        """
        with self._changing:
            changed = edit(self.setup)
            self.install(changed)
        return changed

    @property
    def config(self) -> Config:
        """This is the config in force."""
        return self.setup.config

    @property
    def geometry(self) -> Geometry:
        """The geometry says where the windows lie. Its `centres` have the shape (R·n, 2), and are x and y in px."""
        return self.setup.geometry

    @property
    def backend(self) -> str:
        """This names the backend in use: "cuda", "cpu" or "numpy"."""
        return self.setup.choice.backend.name

    @property
    def reference(self) -> np.ndarray | None:
        """This is a copy of the reference image, or None if there is none yet.

        Its shape is (cell, cell), where cell = window + 2·search in px. With R regions the shape is (R, cell, cell),
        with NaN for a region that has none.
        """
        if not self.setup.referenced:
            return None
        blank = np.full((self.geometry.cell,) * 2, np.nan)
        images = np.array([region.reference.image if region.reference else blank for region in self.setup.regions])
        return images[0] if len(images) == 1 else images

    def process(self, frame: ArrayLike, time: float | None = None) -> Measurement:
        """Measure one frame, and return its tilts in arcsec, with their flags.

        Args:
            frame: The frame in counts, of shape (rows, columns) as in `camera.shape`. Frames of
                uint8, uint16 and float32 are read in place.
            time: The time of the frame, in seconds on any one clock. None means
                1 / `camera.frame_rate` after the last frame.
        """
        pixels = self.as_frame(frame)
        if time is not None and not math.isfinite(time):
            raise InputError(f"the frame's time is {time}.", "Give a number of seconds, or None.")
        self._time = self._time + self._period if time is None else time
        setup, supervisor = self.setup, self.supervisor
        measurement = setup.meter.measure(pixels)
        if supervisor.can_ignore(measurement):
            return measurement
        wanted = supervisor.observe(qualities_in(setup, measurement), self._time)
        if setup.referenced and not (wanted and setup.state_of(measurement) in wanted):
            return measurement
        if not self._look(pixels, measurement, self._time) or (self.setup.referenced and not setup.referenced):
            return measurement
        # What this frame has shown to be wrong, it must not be measured with.
        return self.setup.meter.measure(pixels, new_frame=False)

    def _look(self, pixels: np.ndarray, measurement: Measurement, now: float, inspect: bool = False) -> bool:
        """Show the supervisor a frame, and tell whether it has decided on a change."""
        decided = self.supervisor.look(pixels, measurement, now, inspect)
        before = self.supervisor.setup
        if decided is not before:
            self.change(lambda setup: setup.with_learnt(before, decided))
        return decided is not before

    def inspect(self, frame: ArrayLike, measurement: Measurement) -> None:
        """Look for dirt, interference and field stops in a frame that has just given `measurement`.

        It takes some milliseconds. A dozen frames in which the image moves are enough. What it finds appears in
        `findings`.

        Args:
            frame: The frame in counts, of shape (rows, columns) as in `camera.shape`.
            measurement: The measurement that `process` returned for that frame.
        """
        self._look(self.as_frame(frame), measurement, self._time, inspect=True)

    @property
    def findings(self) -> list[Finding]:
        """The findings say what is wrong with the set-up. Each has a stable `kind`, a `text` and its `figures`."""
        return self.supervisor.findings

    @property
    def warnings(self) -> list[str]:
        """The warnings are the texts of `findings`, each a sentence with its remedy."""
        return texts_of(self.supervisor.findings)

    def set_reference(self, frames: ArrayLike) -> None:
        """Take the reference from one frame or a stack, and make their mean shift the zero point.

        It raises `UnusableFrameError`, and changes nothing, if the frames show nothing to lock on.

        Args:
            frames: One frame in counts, of shape `camera.shape`, or a stack of shape (k, rows, columns).
        """
        stack = self._as_stack(frames)
        changed = self.change(lambda setup: setup.with_new_reference(stack))
        self.inspect(stack[-1], changed.meter.measure(stack[-1], new_frame=False))

    def refresh_reference(self, frames: ArrayLike, *, force: bool = False) -> None:
        """Take a new reference image and keep the zero point.

        It raises `UnusableFrameError`, and changes nothing, if the sensor has no lock on the frames. Unless `force` is
        set, it also refuses frames that are under cloud or badly blurred.

        Args:
            frames: One frame in counts, of shape `camera.shape`, or a stack of shape (k, rows, columns).
            force: Whether to accept frames that are under cloud or blurred.
        """
        self.change(lambda setup: setup.with_refreshed_reference(self._as_stack(frames), force))

    def as_frame(self, frame: ArrayLike) -> np.ndarray:
        """Return `frame` as an array that the backends can read. It is copied only if it has to be.

        Args:
            frame: The frame in counts, of shape (rows, columns) as in `camera.shape`. Any real dtype will do.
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
