"""What `calibrate geometry` keeps of the frames that it is given, and what they say of the camera's bit depth."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np

from wfs_server.calibration.lenslets.cleaning import check_size
from wfs_server.errors import InputError
from wfs_server.sensor.data_range import DataRange, without_counter

_KEPT = 6
_DEPTHS = (8, 10, 12, 14, 16)
"""The bit depths that cameras commonly have."""


@dataclass(frozen=True, kw_only=True)
class Footage:
    mean: np.ndarray
    samples: list[np.ndarray]
    """A few single frames, from start to end."""
    range: DataRange

    @classmethod
    def of(cls, frames: Iterable[np.ndarray], count: int) -> Self:
        total, samples, data_range = np.zeros(()), [], DataRange()
        for number, frame in enumerate(map(without_counter, frames)):
            check_size(frame.shape)
            total = total + frame.astype(float)
            data_range.add(frame)
            if number % -(-count // _KEPT) == 0:
                samples.append(np.array(frame, np.float32))
        return cls(mean=total / count, samples=samples, range=data_range)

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
