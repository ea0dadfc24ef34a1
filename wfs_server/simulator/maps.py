"""Images over the pupil that a user supplies as FITS: its transmission, and the shapes of a mirror."""

from typing import NamedTuple

import numpy as np

from wfs_server.config.matrix import first_image
from wfs_server.errors import ConfigError
from wfs_server.files.tables import METRES


class PupilMap(NamedTuple):
    """Its middle lies on the middle of the pupil."""

    values: np.ndarray
    """(..., rows, columns) float32."""
    steps: tuple[float, float]
    """Metres from one column to the next, and from one row to the next."""
    unit: str
    """BUNIT, in lower case."""

    @property
    def axes(self) -> tuple[np.ndarray, np.ndarray]:
        """The x of each column and the y of each row, in metres."""
        rows, columns = self.values.shape[-2:]
        x = (np.arange(columns) - (columns - 1) / 2) * self.steps[0]
        y = (np.arange(rows) - (rows - 1) / 2) * self.steps[1]
        return x, y

    def indices(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the fractional rows and columns at places in metres."""
        rows, columns = self.values.shape[-2:]
        return y / self.steps[1] + (rows - 1) / 2, x / self.steps[0] + (columns - 1) / 2


def _step(length: object, unit: object) -> float | None:
    """Return the metres that a CDELT card and its CUNIT give, if they give any."""
    name = str(unit or "").strip().lower()
    if isinstance(length, bool) or not isinstance(length, int | float) or not 0 < abs(length) < np.inf:
        return None
    if not name:
        # CDELT = 1 with no unit is what a writer puts when it knows no scale.
        return None if abs(length) == 1 else float(length)
    return length * METRES[name] if name in METRES else None


def read_map(path: str, name: str, sides: tuple[str, ...]) -> PupilMap:
    """Read an image with these `sides`. `name` starts each error."""
    try:
        values, header = first_image(path, np.float32)
        cards = {key: header.get(key) for key in ("CDELT1", "CDELT2", "CUNIT1", "CUNIT2", "BUNIT")}
    except Exception as error:  # astropy has no one class for a damaged file
        cause = getattr(error, "strerror", None) or "it is not a whole FITS image"
        raise ConfigError(f"{name} cannot be read: {cause}.") from None
    if values.ndim != len(sides) or min(values.shape[-2:]) < 2:
        raise ConfigError(f"{name} has the shape {values.shape}, where ({', '.join(sides)}) is needed.")
    across = _step(cards["CDELT1"], cards["CUNIT1"])
    if across is None:
        raise ConfigError(f"{name} has no scale.", "Put the width of a pixel, in metres, into its CDELT1.")
    down = _step(cards["CDELT2"], cards["CUNIT2"] or cards["CUNIT1"]) or abs(across)
    if bad := np.count_nonzero(~np.isfinite(values)):
        raise ConfigError(f"{name} has {bad} NaN or infinite values.", "Put 0 where nothing is known.")
    return PupilMap(values, (across, down), str(cards["BUNIT"] or "").strip().lower())
