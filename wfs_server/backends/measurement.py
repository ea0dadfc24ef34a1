"""What one frame gives."""

import numpy as np

from wfs_server.flags import Flag

ROWS = 8
UNLIT = (Flag.DARK | Flag.MASKED | Flag.NOT_FINITE).value
NO_MODES = np.empty(0, np.float32)


class Measurement:
    """The result for `n` subapertures. It owns its arrays. Shifts, tilts and sigma are 0 where `flags` is not.

    `Sensor.process` and `measure_shifts` make it. With R regions, each n is R·n, region by region.

    Args:
        rows: (8, n) float32: x and y of `shifts`, `tilts` and `sigma`, then `intensity` and `correlation`.
        flags: (n,) uint16 of `Flag` bits.
        summary: `valid_count`, `lit_count`, x and y of `tip_tilt`, and `mean_correlation`.
        modes: (modes,) float32: Zernikes in µm, or the product with `modes.matrix`.
        modes_sigma: (modes,) float32: the predicted 1σ error of each.
    """

    __slots__ = ("_rows", "_summary", "flags", "modes", "modes_sigma")

    def __init__(
        self,
        rows: np.ndarray,
        flags: np.ndarray,
        summary: tuple[int, int, float, float, float],
        modes: np.ndarray = NO_MODES,
        modes_sigma: np.ndarray = NO_MODES,
    ) -> None:
        self._rows = rows
        self._summary = summary
        self.flags = flags
        """(n,) uint16 of `Flag` bits; 0 is valid."""
        self.modes = modes
        """(modes,) float32: what `[modes]` asks for; all 0 if no tilt is valid."""
        self.modes_sigma = modes_sigma
        """(modes,) float32: the predicted 1σ error of each mode, which grows when flags hide a part of the pupil."""

    @property
    def shifts(self) -> np.ndarray:
        """(2, n) float32, px: all x, then all y."""
        return self._rows[0:2]

    @property
    def tilts(self) -> np.ndarray:
        """(2, n) float32, arcsec; px from `measure_shifts`."""
        return self._rows[2:4]

    @property
    def sigma(self) -> np.ndarray:
        """(2, n) float32: the predicted 1σ error of each tilt, in the unit of `tilts`."""
        return self._rows[4:6]

    @property
    def intensity(self) -> np.ndarray:
        """(n,) float32: mean counts in each window."""
        return self._rows[6]

    @property
    def correlation(self) -> np.ndarray:
        """(n,) float32: the correlation coefficient of each window with the reference at its minimum."""
        return self._rows[7]

    @property
    def valid(self) -> np.ndarray:
        """(n,) bool: which tilts have no flag."""
        return np.asarray(self.flags == 0)

    @property
    def valid_count(self) -> int:
        """How many tilts are valid."""
        return self._summary[0]

    @property
    def lit_count(self) -> int:
        """How many subapertures are neither dark nor masked."""
        return self._summary[1]

    @property
    def tip_tilt(self) -> tuple[float, float]:
        """The mean valid tilt, x and y, in the unit of `tilts`; zero if none is valid."""
        return self._summary[2:4]

    @property
    def mean_correlation(self) -> float:
        """The mean `correlation` of the valid subapertures."""
        return self._summary[4]

    @property
    def parts(self) -> tuple[np.ndarray, np.ndarray, tuple[int, int, float, float, float]]:
        """The arguments that it was made from."""
        return self._rows, self.flags, self._summary

    def by_region(self, regions: int) -> "list[Measurement]":
        """A view of each region's part, with no modes.

        Args:
            regions: R, the length of `sensor.regions`.
        """
        if regions == 1:
            return [self]
        found = []
        for rows, flags in zip(np.split(self._rows, regions, axis=1), np.split(self.flags, regions), strict=True):
            valid, lit = int(np.sum(flags == 0)), int(np.sum(flags & UNLIT == 0))
            tip, tilt, correlation = (rows[[2, 3, 7]][:, flags == 0].sum(axis=1) / max(valid, 1)).tolist()
            found.append(Measurement(rows, flags, (valid, lit, tip, tilt, correlation)))
        return found

    def __repr__(self) -> str:
        return f"<Measurement: {self.valid_count} of {len(self.flags)} valid>"
