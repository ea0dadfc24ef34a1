"""What the full and the fast optics have in common."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from wfs_server.simulator.mirrors import Mirrors


class Exposure(NamedTuple):
    pixels: np.ndarray
    """(rows, columns) uint8 or uint16."""
    true_tilts: np.ndarray
    """(2, R·n) float32 arcsec, region by region: the Z-tilt averaged over each window, with the pointing and drift."""


class Moment(NamedTuple):
    """The conditions of one frame."""

    time: float
    """Seconds."""
    strength: float
    """Scales the atmosphere's phase."""
    pointing: tuple[float, float]
    """Arcsec, with the vibrations."""
    illumination: str
    transmission: float
    """With the clouds'."""
    noise: np.random.Generator | None = None
    """Takes the place of the detector's own, whose later frames then stay as they would have been."""


class LightPath(ABC):
    axis: np.ndarray
    """Metres from the middle of the pupil, along each side of the grid that its wavefronts have."""
    science_stride: int
    """Every so many of those samples are enough for a Strehl ratio."""

    @property
    @abstractmethod
    def mirrors(self) -> Mirrors:
        """The mirrors, on that grid."""

    @abstractmethod
    def wavefront(self, time: float) -> np.ndarray:
        """Return the atmosphere's phase over the pupil from the centre of the field, in radians."""

    @abstractmethod
    def expose(self, moment: Moment, command: np.ndarray | None, wavefront: np.ndarray | None) -> Exposure:
        """Return a frame with the mirrors at `command`. A `wavefront` on the lenslets' grid replaces the air's."""
