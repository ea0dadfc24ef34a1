"""The meters of several regions, and the modes of their tilts, as one meter."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from wfs_server import _native
from wfs_server.backends.interface import Meter
from wfs_server.measurement import ROWS, Measurement


class ZernikeTables(NamedTuple):
    """What kernels/sensor/modes.hpp needs to fill in unknown tilts, and to say how far each mode may be wrong."""

    normal: np.ndarray
    """(modes, modes): the products of the modes' tilts."""
    basis: np.ndarray
    """(2·n, terms): the tilts of the low modes, each at the rms of the fit's prior."""
    prior: np.ndarray
    """(modes,) µm²: how large each mode may be."""
    overhang: np.ndarray
    """(terms,): the fraction of the fit's prior by which real turbulence is stronger."""
    unseen: np.ndarray
    """(modes,) µm² that not even the whole pupil shows."""
    leaks: np.ndarray
    """(modes,) µm² that higher modes add, for each arcsec² that they leave unexplained in a tilt."""
    first_ridge: float
    """Arcsec² that the modes beyond `basis` give each tilt."""


class ModeFit(NamedTuple):
    matrix: np.ndarray
    """(modes, 2·m): from tilts to modes, where m counts either the subapertures or all the windows."""
    zernike: ZernikeTables | None = None
    """Without these, a flagged tilt counts as zero."""


class CombinedMeter(Meter):
    def __init__(self, meters: Sequence[Meter], shape: tuple[int, int], subapertures: int, fit: ModeFit | None) -> None:
        self._meters, self._shape, self._count = meters, shape, len(meters) * subapertures
        self._modes = len(fit.matrix) if fit else 0
        measurers: dict[int, _native.Measurer] = {}
        for kind in {type(meter) for meter in meters}:
            alike = {number: meter for number, meter in enumerate(meters) if type(meter) is kind}
            measurers |= dict(zip(alike, kind.all_for_loop(list(alike.values()), shape, subapertures), strict=True))
        self._native = _native.CombinedMeasurer([measurers[number] for number in range(len(meters))], subapertures, fit)

    def measure(self, frame: np.ndarray) -> Measurement:
        rows, flags = np.empty((ROWS, self._count), np.float32), np.empty(self._count, np.uint16)
        modes = np.empty((2, self._modes), np.float32)
        return Measurement(rows, flags, self._native.measure(frame, self._shape, rows, flags, modes), *modes)

    def search(self, frame: np.ndarray) -> np.ndarray:
        return np.concatenate([meter.search(frame) for meter in self._meters])

    def for_loop(self, shape: tuple[int, int], count: int) -> _native.Measurer:
        return self._native
