"""What `calibrate geometry` keeps of the frames that it is given, and what they say of the camera's bit depth."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np

from wfs_server.calibration.lattice import check_size
from wfs_server.errors import InputError

_KEPT = 6
_PLATEAU = 4
"""So many pixels of one frame at exactly 2ⁿ − 1, with none above, are clipped."""
_DEPTHS = (8, 10, 12, 14, 16)
NORMALISED = 4.0
"""Frames whose highest value is below this are not in counts."""


@dataclass(frozen=True, kw_only=True)
class Footage:
    mean: np.ndarray
    samples: list[np.ndarray]
    """A few single frames, from start to end."""
    peak: float
    at_peak: int
    """The most pixels of one frame that have the value `peak`."""

    @classmethod
    def of(cls, frames: Iterable[np.ndarray], count: int) -> Self:
        total, samples, top = np.zeros(()), [], (-np.inf, 0)
        for number, frame in enumerate(frames):
            check_size(frame.shape)
            total = total + frame.astype(float)
            peak = float(np.max(frame[np.isfinite(frame)].astype(float), initial=-np.inf))
            top = max(top, (peak, int(np.count_nonzero(frame == peak))))
            if number % -(-count // _KEPT) == 0:
                samples.append(np.array(frame, np.float32))
        return cls(mean=total / count, samples=samples, peak=top[0], at_peak=top[1])

    def bits(self, given: int | None, configured: int | None, default: int) -> tuple[int, str | None]:
        """The bit depth, and unless it was `given` by --bits, why it was assumed."""
        if self.peak >= 1 << (given or 16):
            remedy = "Give the camera's own depth" if given else "Scale them to the camera's counts"
            raise InputError(
                f"the pixels reach {self.peak:.0f}, which is more than {given or 16} bits hold.", f"{remedy}."
            )
        if given:
            return given, None
        for bits in range(8, 17):
            if self.peak == (1 << bits) - 1 and self.at_peak >= _PLATEAU:
                return bits, f"pixels are clipped at {self.peak:.0f}"
        if configured and self.peak < 1 << configured:
            return configured, "the starting config has it"
        if self.peak < NORMALISED:
            return default, f"the pixels only reach {self.peak:.3g}, and so are not counts"
        return next(bits for bits in _DEPTHS if self.peak < 1 << bits), f"the pixels reach {self.peak:.0f}"
