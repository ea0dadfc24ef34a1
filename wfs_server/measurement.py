"""What one frame gives."""

import numpy as np

from wfs_server.flags import Flag

ROWS = 8
UNLIT = (Flag.DARK | Flag.MASKED | Flag.NOT_FINITE).value
NO_MODES = np.empty(0, np.float32)


class Measurement:
    """A measurement holds the shifts, tilts and flags of the n subapertures of one frame.

    `Sensor.process` and `measure_shifts` return one. It owns its arrays, so the caller may keep it. The shift, tilt and
    sigma of a flagged subaperture are 0. With R regions, each n below becomes R·n, ordered region by region.

    Args:
        rows: A float32 array of shape (8, n). Its rows are x and y of `shifts`, `tilts` and `sigma`, and then
            `intensity` and `correlation`.
        flags: The `Flag` bits of each subaperture, as uint16 of shape (n,).
        summary: The values of `valid_count`, `lit_count`, x and y of `tip_tilt`, and `mean_correlation`.
        modes: The Zernike coefficients in µm, or the product with `modes.matrix`, as float32 of shape (modes,).
        modes_sigma: The predicted 1σ error of each mode, as float32 of shape (modes,).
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
        """This uint16 array of shape (n,) holds the `Flag` bits of each subaperture. A value of 0 means valid."""
        self.modes = modes
        """This float32 array of shape (modes,) holds the modes that the config's `[modes]` table asks for.

        They are Zernike coefficients in µm, or the product with `modes.matrix`. All are 0 if no tilt is valid.
        """
        self.modes_sigma = modes_sigma
        """This float32 array of shape (modes,) holds the predicted 1σ error of each mode, in the unit of `modes`.

        The error grows when flags hide a part of the pupil.
        """

    @property
    def shifts(self) -> np.ndarray:
        """The shifts of the images are in px, as float32 of shape (2, n). Row 0 is x, and row 1 is y."""
        return self._rows[0:2]

    @property
    def tilts(self) -> np.ndarray:
        """The tilts are float32 of shape (2, n). They are in arcsec, or in px from `measure_shifts`."""
        return self._rows[2:4]

    @property
    def sigma(self) -> np.ndarray:
        """This float32 array of shape (2, n) holds the predicted 1σ error of each tilt, in the unit of `tilts`."""
        return self._rows[4:6]

    @property
    def intensity(self) -> np.ndarray:
        """This float32 array of shape (n,) holds the mean counts in each window."""
        return self._rows[6]

    @property
    def correlation(self) -> np.ndarray:
        """This float32 array of shape (n,) holds each window's correlation with the reference, at the best match."""
        return self._rows[7]

    @property
    def valid(self) -> np.ndarray:
        """This bool array of shape (n,) is true where a tilt has no flag."""
        return np.asarray(self.flags == 0)

    @property
    def valid_count(self) -> int:
        """This is the number of valid tilts."""
        return self._summary[0]

    @property
    def lit_count(self) -> int:
        """This is the number of subapertures that are not flagged `DARK`, `MASKED` or `NOT_FINITE`."""
        return self._summary[1]

    @property
    def tip_tilt(self) -> tuple[float, float]:
        """The tip-tilt is the mean (x, y) of the valid tilts, in the unit of `tilts`. It is zero if none is valid."""
        return self._summary[2:4]

    @property
    def mean_correlation(self) -> float:
        """This is the mean `correlation` of the valid subapertures."""
        return self._summary[4]

    @property
    def parts(self) -> tuple[np.ndarray, np.ndarray, tuple[int, int, float, float, float]]:
        """These are the arguments `rows`, `flags` and `summary` that the measurement was made from."""
        return self._rows, self.flags, self._summary

    def by_region(self, regions: int) -> "list[Measurement]":
        """Return one measurement for each region, as a view of this one. The parts of several regions have no modes.

        Args:
            regions: The number of regions, R, which is the length of `sensor.regions`.
        """
        if regions == 1:
            return [self]
        found = []
        for rows, flags in zip(np.split(self._rows, regions, axis=1), np.split(self.flags, regions), strict=True):
            valid = int(np.sum(flags == 0))
            lit = int(np.sum(flags & UNLIT == 0))
            tip, tilt, correlation = (rows[[2, 3, 7]][:, flags == 0].sum(axis=1) / max(valid, 1)).tolist()
            found.append(Measurement(rows, flags, (valid, lit, tip, tilt, correlation)))
        return found

    def __repr__(self) -> str:
        return f"<Measurement: {self.valid_count} of {len(self.flags)} valid>"
