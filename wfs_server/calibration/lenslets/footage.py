"""What `calibrate geometry` is given: the frames, and what the user knows."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import ndimage

from wfs_server.calibration.lenslets.field_shape import MIN_CELL, Kind
from wfs_server.calibration.lenslets.one_field import NOT_FOUND
from wfs_server.config import Config
from wfs_server.errors import InputError
from wfs_server.sensor.data_range import DataRange, without_counter

_MAX_PIXELS = 4096 * 4096
_SAMPLE_FRAMES = 6
_HOT_RATIO = 2
"""A hot pixel stands so many times higher than all its neighbours, as the sharpest spot does not."""
_DEPTHS = (8, 10, 12, 14, 16)
"""The bit depths that cameras commonly have."""


@dataclass(frozen=True, kw_only=True)
class Known:
    """What the user said. The rest is assumed."""

    config: Config | None = None
    bits: int | None = None
    plate_scale: float | None = None
    subaperture: float | None = None
    kind: Kind | None = None
    centres: np.ndarray | None = None
    """(n, 2) px."""


def _mend_hot_pixels(image: np.ndarray) -> None:
    ring = np.ones((3, 3), bool)
    ring[1, 1] = False
    floor, highest = np.percentile(image, 5), ndimage.maximum_filter(image, footprint=ring)
    y, x = np.nonzero(image - floor > _HOT_RATIO * np.maximum(highest - floor, 0))
    around = np.lib.stride_tricks.sliding_window_view(np.pad(image, 1, mode="reflect"), (3, 3))
    image[y, x] = np.median(around[y, x].reshape(-1, 9), axis=1)


@dataclass(frozen=True, kw_only=True)
class Footage:
    mean: np.ndarray
    samples: list[np.ndarray]
    """A few single frames, from start to end."""
    range: DataRange
    dark: np.ndarray | None = None

    @classmethod
    def of(cls, frames: Iterable[np.ndarray], count: int) -> Self:
        total, samples, data_range = np.zeros(()), [], DataRange()
        for number, frame in enumerate(map(without_counter, frames)):
            if frame.size > _MAX_PIXELS:
                rows, columns = frame.shape
                problem = f"the frame has {rows}×{columns} px, and the limit is 4096×4096 in all."
                raise InputError(problem, "Crop it to the pupil.")
            total = total + frame.astype(float)
            data_range.add(frame)
            if number % -(-count // _SAMPLE_FRAMES) == 0:
                samples.append(np.array(frame, np.float32))
        return cls(mean=total / count, samples=samples, range=data_range)

    def less_dark(self, frame: np.ndarray) -> np.ndarray:
        return frame if self.dark is None else frame - self.dark

    @cached_property
    def image(self) -> np.ndarray:
        """The mean as float32, without the dark, blanks and single hot pixels."""
        image = np.array(self.less_dark(self.mean), np.float32)
        finite = np.isfinite(image)
        if min(image.shape) < MIN_CELL or not finite.any() or not np.ptp(image[finite]):
            raise InputError(*NOT_FOUND)
        if not finite.all():
            nearest = ndimage.distance_transform_edt(~finite, return_distances=False, return_indices=True)
            image = image[tuple(nearest)]
        _mend_hot_pixels(image)
        return image

    def explained(self, error: InputError, has_dark: bool = True) -> InputError:
        """Return a refusal of these frames, with its likely cause if that lies in their pixels."""
        if self.range.wraps:
            return InputError(f"{error.problem} {self.range.wrapping().text}")
        if has_dark:
            return error
        return InputError(
            error.problem, f"If there are hot pixels or an uneven background, give --dark. {error.remedy}"
        )

    def bits(self, given: int | None, configured: int | None, default: int) -> tuple[int, str | None]:
        """Return the bit depth, and unless it was `given` by --bits, why it was assumed."""
        peak, needed, most = self.range.high, self.range.bits, given or _DEPTHS[-1]
        if needed > most:
            remedy = "Give the camera's own depth." if given else "Scale them to the camera's counts."
            raise InputError(f"the pixels reach {peak:.0f}, which is more than {most} bits hold.", remedy)
        if given:
            return given, None
        if self.range.fills_its_bits:
            return needed, f"pixels are clipped at {peak:.0f}"
        if configured and needed <= configured:
            return configured, "the starting config has it"
        if self.range.normalised:
            return default, f"the pixels only reach {peak:.3g}, and so are not counts"
        return next(bits for bits in _DEPTHS if needed <= bits), f"the pixels reach {peak:.0f}"
