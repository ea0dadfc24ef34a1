"""The range of the pixels, and whether it fits `camera.bits`."""

import math

import numpy as np

from wfs_server.config import CameraConfig
from wfs_server.findings import Finding, FindingKind

NORMALISED = 4.0
"""Pixels that stay below this are not counts, but are scaled to a mean or a peak of 1."""
_DEPTHS = range(8, 17)
_AT_A_FULL_SCALE = 4
"""Chance seldom puts so many pixels of one frame at a highest value that is also all ones."""
_PILE = 20
"""Any other highest value is a clip only if so many pixels of one frame have it."""
_LEVELS_BELOW = 3
"""Those pixels are compared with the pixels at so many levels below, which in a tail would be more."""
_PILE_RATIO = 3
"""They must outnumber them by this factor."""
_WRAP_SPAN = 0.99
"""Counts that wrap around span this fraction of all that their bits hold."""
_WRAP_MARGIN = 0.1
"""Neighbours across the wrap lie within this fraction of that span from its two ends."""


def without_counter(frame: np.ndarray) -> np.ndarray:
    """Return `frame` with its first and last row held to the range of the rest. Cameras write their counters there."""
    inner, ends = frame[1:-1], frame[[0, -1]]
    if not inner.size or frame.dtype.kind == "f":
        return frame
    low, high = inner.min(), inner.max()
    if low <= ends.min() and ends.max() <= high:
        return frame
    return np.clip(frame, low, high)


class DataRange:
    """Follows the lowest and the highest of the finite pixels, over every frame that is added."""

    def __init__(self) -> None:
        self.low = math.inf
        self.high = -math.inf
        self._bytes = False
        self._brightest = np.zeros(0)
        """The finite pixels of the frame that has the most at `high`."""
        self._at_high = 0

    def add(self, frame: np.ndarray) -> None:
        """Take in one frame."""
        self._bytes |= frame.dtype == np.uint8
        low, high = float(frame.min()), float(frame.max())
        if not math.isfinite(high - low):
            frame = frame[np.isfinite(frame)]
            if not frame.size:
                return
            low, high = float(frame.min()), float(frame.max())
        self.low = min(self.low, low)
        if high >= self.high:
            count = int(np.count_nonzero(frame == high))
            if (high, count) > (self.high, self._at_high):
                self.high, self._at_high, self._brightest = high, count, frame.copy()

    @property
    def limits(self) -> tuple[float, float] | None:
        """The lowest and the highest pixel, or None if none is finite."""
        return (self.low, self.high) if self._at_high else None

    @property
    def bits(self) -> int:
        """The least bit depth that holds the pixels."""
        return max(int(max(self.high, 0)).bit_length(), _DEPTHS[0])

    @property
    def fills_its_bits(self) -> bool:
        """Whether the pixels are clipped at the highest value that `bits` holds."""
        return self.high == 2**self.bits - 1 and self._at_high >= _AT_A_FULL_SCALE

    @property
    def normalised(self) -> bool:
        """Whether the pixels are too small to be counts."""
        return self.high < NORMALISED

    def full_scale(self, camera: CameraConfig) -> int:
        """Return the value at which these frames count as saturated."""
        return min(camera.full_scale, 255) if self._bytes else camera.full_scale

    @property
    def piles_up(self) -> bool:
        """Whether so many pixels have the highest value that the camera must clip there."""
        if self._at_high < _PILE:
            return False
        below = np.unique(self._brightest, return_counts=True)[1][:-1]
        return len(below) >= _LEVELS_BELOW and self._at_high >= _PILE_RATIO * below[-_LEVELS_BELOW:].sum()

    @property
    def wraps(self) -> bool:
        """Whether counts have run past one end of their integer type, and come back at the other."""
        pixels, span = self._brightest.astype(float), self.high - self.low
        is_whole_type = span > _WRAP_SPAN * 2 ** max(int(max(span, 0)).bit_length(), _DEPTHS[0])
        if not is_whole_type or np.any(pixels % 1) or self.piles_up:
            return False
        # A hot pixel jumps as well, but stands alone.
        is_high = pixels > self.high - _WRAP_MARGIN * span
        falls = is_high[..., :-2] & is_high[..., 1:-1] & (pixels[..., 2:] < self.low + _WRAP_MARGIN * span)
        return bool(falls.sum() >= _PILE)

    def wrapping(self) -> Finding:
        """Return the finding for counts that have wrapped around."""
        return self._finding(
            FindingKind.WRAPPED,
            ", and neighbouring pixels jump from one end to the other, so the counts have wrapped around. Save them in "
            "a type that holds them, and with no dark subtracted.",
        )

    def _finding(self, kind: FindingKind, rest: str) -> Finding:
        text = f"The data run from {self.low:g} to {self.high:g}{rest}"
        return Finding(kind, text, {"low": self.low, "high": self.high})

    def _scale(self, camera: CameraConfig) -> str:
        return f"the full scale of {self.full_scale(camera)} (camera.bits = {camera.bits})"

    def clipping(self, camera: CameraConfig) -> Finding:
        """Return the finding for pixels that are clipped below full scale."""
        key = f"bits = {self.bits}" if self.fills_its_bits else f"full_scale = {max(math.floor(self.high), 1)}"
        return self._finding(
            FindingKind.CLIPPED,
            f" and are clipped there, below {self._scale(camera)}. Shorten the exposure. Set camera.{key}, "
            "so that every such window is flagged from the first frame.",
        )

    def findings(self, camera: CameraConfig, dark_level: float) -> list[Finding]:
        """Return how the pixels fail to fit `camera.bits`, if they do. `dark_level` is that of `[flags]`."""
        high = self.high
        full = self.full_scale(camera)
        bits = self.bits
        scale = self._scale(camera)
        if high <= 0:
            return []
        if self.wraps:
            return [self.wrapping()]
        if high > 2**camera.depth - 1:
            remedy = f"Set camera.bits = {bits}" if bits in _DEPTHS else f"Scale them to 0 to {full}"
            rest = f", beyond {scale}, so good pixels count as saturated. {remedy}."
            return [self._finding(FindingKind.BEYOND_FULL_SCALE, rest)]
        if self.normalised and self._brightest.dtype.kind == "f" and dark_level:
            remedy = "Scale them to counts, or set flags.dark_level = 0 and do without the DARK and SATURATED flags."
            return [self._finding(FindingKind.NOT_COUNTS, f", so they are not counts on {scale}. {remedy}")]
        if high < full and (self.fills_its_bits or self.piles_up):
            return [self.clipping(camera)]
        if high < dark_level * full:
            remedy = f"Set camera.bits = {bits} if the camera has no more" if 2**bits - 1 < full else "Expose longer"
            rest = f", which is all dark on {scale}. {remedy}, or lower flags.dark_level."
            return [self._finding(FindingKind.ALL_DARK, rest)]
        return []
