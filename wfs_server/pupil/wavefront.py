"""A wavefront for people to look at: Zernikes fitted to whichever tilts are valid, and their sum as a map."""

import numpy as np

from wfs_server import _native
from wfs_server.config import Config
from wfs_server.pupil.geometry import PupilGrid, pupil, zernike_tilts
from wfs_server.pupil.zernike import zernike

_COUNTS = [order * (order + 3) // 2 for order in range(10, 0, -1)]
"""The modes up to each radial order, without piston. A fit ends with a whole order, so that it favours no direction."""
_MODES_PER_SUBAPERTURE = 0.75
_WORST_CONDITION = 30
"""Where a part of the pupil is unknown, a fit beyond this makes large modes out of noise."""
_MAP_SIDE = 128
_MANY, _COARSE_SAMPLES = 200, 4
"""With so many subapertures every mode is nearly a plane across each, so a few samples do."""
_REACH = 0.55
"""Pitches from a subaperture's centre to its edge, with a margin that closes the gaps of an uneven lattice."""
_NAMES = [
    "tip",
    "tilt",
    "defocus",
    "astig. 45°",
    "astig. 0°",
    "coma y",
    "coma x",
    "trefoil y",
    "trefoil x",
    "spherical",
]


def mode_names(count: int, zernikes: bool) -> list[str]:
    """Zernikes go by name or by Noll's number, and the modes of a user's matrix by their row."""
    if not zernikes:
        return [str(row) for row in range(count)]
    return [*_NAMES, *(f"Z{j}" for j in range(len(_NAMES) + 2, count + 2))][:count]


def mean_of_regions(tilts: np.ndarray, flags: np.ndarray, regions: int) -> np.ndarray:
    """Return each subaperture's tilt, (2, n), as the frame loop takes it to modes. It is NaN if no region has one."""
    count = len(flags) // regions
    mean = np.empty((2, count), np.float32)
    flags = np.require(flags, np.uint16, ["C", "A"])
    for along, result in zip(np.require(tilts, np.float32, ["C", "A"]), mean, strict=True):
        _native.mean_of_regions(along, flags, regions, count, result)
    return mean.astype(float)


class WavefrontFit:
    """It reads only the config's `geometry`, `seeing` and `modes`. Tilts are (2, n) arcsec, and NaN where unknown."""

    def __init__(self, config: Config) -> None:
        (centres, radius), lattice, width = pupil(config), PupilGrid.of(config), config.seeing.subaperture
        self.count = _counts_for(len(centres))[0]
        coarse = {"samples": _COARSE_SAMPLES} if len(centres) > _MANY else {}
        self._tilts_of_modes = zernike_tilts(config, self.count, **coarse)
        self.half_width = float(np.abs([centres.real, centres.imag]).max() + width / np.sqrt(2))
        """Metres from the middle of the map to its edges."""
        axis = ((np.arange(_MAP_SIDE) + 0.5) * 2 / _MAP_SIDE - 1) * self.half_width
        points = axis + 1j * axis[:, None]
        nearest = np.array([np.abs(row[:, None] - centres).argmin(axis=1) for row in points])
        self._inside = lattice.reach((points - centres[nearest]) * np.exp(-1j * lattice.angle)) < _REACH * width
        self._subapertures = nearest[self._inside]
        self._shapes = np.array([zernike(j, points[self._inside] / radius) for j in range(2, self.count + 2)])

    def coefficients(self, tilts: np.ndarray) -> np.ndarray:
        """µm rms of Noll's modes from 2 on: as many as the known tilts fix well, which may be none."""
        known = np.isfinite(tilts).all(axis=0)
        if not known.any():
            return np.zeros(0)
        seen = self._tilts_of_modes[np.tile(known, 2)]
        normal, projected = seen.T @ seen, seen.T @ tilts[:, known].ravel()
        for count in _counts_for(int(known.sum())):
            strengths = np.linalg.eigvalsh(normal[:count, :count])
            if strengths[-1] < _WORST_CONDITION**2 * strengths[0]:
                break
        return np.linalg.solve(normal[:count, :count], projected[:count])

    def map(self, tilts: np.ndarray) -> np.ndarray:
        """µm about its mean, with the detector's rows and columns. NaN but on the subapertures with a known tilt."""
        coefficients = self.coefficients(tilts)
        known = np.isfinite(tilts).all(axis=0)[self._subapertures]
        image = np.full(self._inside.shape, np.nan)
        if known.any():
            heights = coefficients @ self._shapes[: len(coefficients)]
            image[self._inside] = np.where(known, heights - heights[known].mean(), np.nan)
        return image


def _counts_for(subapertures: int) -> list[int]:
    return [count for count in _COUNTS if count <= max(_MODES_PER_SUBAPERTURE * subapertures, _COUNTS[-1])]
