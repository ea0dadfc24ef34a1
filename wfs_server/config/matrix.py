"""The files that `modes.matrix` and `seeing.interaction` name."""

import warnings
from collections import ChainMap
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from wfs_server.config.models import Config
from wfs_server.errors import ConfigError, InputError

if TYPE_CHECKING:
    from astropy.io.fits import HDUList

MAX_MODES = 10_000


def is_unordered(cards: Mapping[str, Any]) -> bool:
    """Tell whether a FITS header says that its data are little-endian, as DARC and DASP write them."""
    return str(cards.get("UNORDERD")).strip().upper() in ("TRUE", "T")


def image_of(path: str | Path, number: int, hdus: "HDUList", dtype: type = float) -> np.ndarray:
    """Return the image `number` of an open FITS file as floats, in whichever byte order it was written."""
    from astropy.io import fits

    if not is_unordered(hdus[number].header):
        return np.array(hdus[number].data, dtype)
    stored, cards = fits.getdata(path, number, header=True, do_not_scale_image_data=True, memmap=False, uint=False)
    return np.asarray(stored.byteswap().astype(float) * cards.get("BSCALE", 1) + cards.get("BZERO", 0), dtype)


def first_image(path: str, dtype: type = float) -> tuple[np.ndarray, Mapping[str, Any]]:
    """Return the first image of a FITS file, and its cards over those of the primary header."""
    from astropy.io import fits

    with warnings.catch_warnings(action="ignore"), fits.open(path) as hdus:
        image = next(hdu for hdu in hdus if hdu.is_image and hdu.size)
        return image_of(path, hdus.index(image), hdus, dtype), ChainMap(image.header, hdus[0].header)


def _read(path: str, name: str) -> np.ndarray:
    try:
        with open(path, "rb") as file:  # noqa: PTH123
            is_numpy = file.read(6) == b"\x93NUMPY"
        matrix = np.asarray(np.load(path), float) if is_numpy else first_image(path)[0]
        return np.atleast_2d(matrix)
    except (OSError, ValueError, TypeError, KeyError, EOFError, StopIteration) as error:
        cause = getattr(error, "strerror", None) or "it is not a whole FITS image or .npy array of numbers"
        raise ConfigError(f"{name} cannot be read: {cause}.") from None


def checked_interaction(interaction: ArrayLike, config: Config, name: str = "the interaction matrix") -> np.ndarray:
    """Return it as (2·n, modes) floats, or raise InputError."""
    tilts = 2 * len(config.geometry.points())
    try:
        matrix = np.asarray(interaction, float)
    except (TypeError, ValueError):
        raise InputError(f"{name} is not an array of numbers.") from None
    if matrix.ndim != 2 or len(matrix) != tilts or not 0 < matrix.shape[1] <= MAX_MODES:
        raise InputError(
            f"{name} has the shape {matrix.shape}, where this sensor needs ({tilts}, modes): "
            "all x tilts, and then all y.",
            "Transpose it." if matrix.shape[1:] == (tilts,) else "",
        )
    if not np.isfinite(matrix).all():
        raise InputError(f"{name} holds NaN or infinity.", "Put 0 for a tilt that is not known.")
    return matrix


def read_interaction(config: Config) -> np.ndarray | None:
    """Return the matrix that `seeing.interaction` names, if it names one."""
    if (path := config.seeing.interaction) is None:
        return None
    name = f"seeing.interaction = {path}"
    return checked_interaction(_read(path, name), config, name)


def read_matrix(config: Config) -> np.ndarray:
    """(modes, 2·R·n) for the tilts of all R regions, or (modes, 2·n) for their mean."""
    name = f"modes.matrix = {config.modes.matrix}"
    tilts = 2 * len(config.geometry.points())
    matrix = _read(str(config.modes.matrix), name)
    widths = sorted({tilts, tilts * len(config.sensor.regions)})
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
