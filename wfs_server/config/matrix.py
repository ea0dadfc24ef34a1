"""The file that `modes.matrix` names."""

import warnings

import numpy as np

from wfs_server.config.models import Config
from wfs_server.errors import ConfigError

MAX_MODES = 10_000


def _load(path: str) -> np.ndarray:
    with open(path, "rb") as file:  # noqa: PTH123
        if file.read(6) == b"\x93NUMPY":
            return np.asarray(np.load(path), float)
    from astropy.io import fits

    with warnings.catch_warnings(action="ignore"), fits.open(path) as hdus:
        return np.array(next(hdu.data for hdu in hdus if hdu.is_image and hdu.size), float)


def read_matrix(config: Config) -> np.ndarray:
    """(modes, 2·R·n) for the tilts of all R regions, or (modes, 2·n) for their mean."""
    name, count, regions = f"modes.matrix = {config.modes.matrix}", len(config.geometry.points()), config.sensor.regions
    try:
        matrix = np.atleast_2d(_load(str(config.modes.matrix)))
    except (OSError, ValueError, TypeError, KeyError, EOFError, StopIteration) as error:
        cause = getattr(error, "strerror", None) or "it is not a whole FITS image or .npy array of numbers"
        raise ConfigError(f"{name} cannot be read: {cause}.") from None
    widths = sorted({2 * count, 2 * count * len(regions)})
    if matrix.ndim != 2 or matrix.shape[1] not in widths or not 0 < len(matrix) <= MAX_MODES:
        remedy = "Transpose it." if len(matrix) in widths else ""
        raise ConfigError(
            f"{name} has the shape {matrix.shape}, where this sensor needs "
            f"{' or '.join(f'(modes, {width})' for width in widths)}: all x tilts, and then all y.",
            remedy,
        )
    if len(bad := np.argwhere(~(np.abs(matrix) <= np.finfo(np.float32).max))):
        raise ConfigError(f"{name} holds NaN or infinity, first in row {bad[0, 0]}, column {bad[0, 1]}.", "Correct it.")
    return matrix
