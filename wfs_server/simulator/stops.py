"""The field stop and the dirt on it. Every lenslet images both, so they stand still while the scene moves."""

from dataclasses import dataclass
from itertools import product
from typing import Self

import numpy as np
from scipy import spatial

from wfs_server.config import Config

_SUBSAMPLES = 8
"""Points along each side of a pixel at which a hexagonal or a round stop is tried."""
_DIRT_BLUR = 1.2
"""The σ of a speck of dirt, px. Dirt lies near the focus, so it is about as fine as granulation."""
_SPECKS = 2
"""Grains of dust in each window. So few take little from the Sun's match, and make a good one of their own."""


def _default_size(config: Config) -> tuple[float, float]:
    """One pixel more than the cells of all regions need, or less where that would reach into the next field."""
    width, height = config.sensor.field
    if config.simulator.stop_shape != "square":
        width = height = max(width, height)
    centres = np.array(config.geometry.points()) * [1, width / height]
    spacing = np.median(spatial.cKDTree(centres).query(centres, k=2, p=np.inf)[0][:, 1])
    room = float(spacing * config.simulator.lattice_scale)
    return min(width + 1.0, room), min(height + 1.0, room * (height / width))


@dataclass(frozen=True, kw_only=True)
class FieldStop:
    shape: str
    width: float
    """Px from edge to edge."""
    height: float
    rotation: float
    """Degrees from +x toward +y."""

    @classmethod
    def from_config(cls, config: Config, lattice_rotation: float) -> Self:
        """A stop of a given size turns with the lattice, so that one as wide as the pitch tiles the detector."""
        settings = config.simulator
        size = settings.stop_size or _default_size(config)
        width, height = size if isinstance(size, tuple) else (size, size)
        turns = settings.stop_size is not None or settings.stop_shape == "hexagonal"
        return cls(shape=settings.stop_shape, width=width, height=height, rotation=lattice_rotation * turns)

    @property
    def extent(self) -> float:
        """The side of an upright square that holds it, px."""
        if self.shape == "round":
            return self.width
        if self.shape == "hexagonal":
            return float(self.width / np.cos(np.pi / 6))
        cos, sin = np.abs([np.cos(np.radians(self.rotation)), np.sin(np.radians(self.rotation))])
        return float(max(self.width * cos + self.height * sin, self.width * sin + self.height * cos))

    def _along(self, x: np.ndarray, y: np.ndarray, degrees: float) -> np.ndarray:
        angle = np.radians(self.rotation + degrees)
        return np.asarray(x * np.cos(angle) + y * np.sin(angle))

    def _holds(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        half = self.width / 2
        if self.shape == "round":
            return np.asarray(x**2 + y**2 < half**2)
        # A point on the edge between two hexagons belongs to one of them.
        across = [self._along(x, y, degrees) for degrees in (0, 60, 120)]
        return np.asarray(np.all([(-half <= distance) & (distance < half) for distance in across], axis=0))

    def transmission(self, from_centre: np.ndarray) -> np.ndarray:
        """(n, side, side): each pixel's open fraction. `from_centre` is (n, 2, side): the columns' x, the rows' y."""
        x, y = np.broadcast_arrays(from_centre[:, 0, None, :], from_centre[:, 1, :, None])
        if self.shape in ("square", "rectangular"):
            across, down = (
                np.clip(size / 2 - np.abs(self._along(x, y, degrees)) + 0.5, 0, 1)
                for size, degrees in ((self.width, 0), (self.height, 90))
            )
            return np.asarray(across * down)
        corners = [self._holds(x + dx, y + dy) for dx, dy in product((-0.5, 0.5), repeat=2)]
        open_fraction = np.mean(corners, axis=0)
        edge = (open_fraction > 0) & (open_fraction < 1)
        x, y, steps = x[edge], y[edge], (np.arange(_SUBSAMPLES) + 0.5) / _SUBSAMPLES - 0.5
        open_fraction[edge] = np.mean([self._holds(x + dx, y + dy) for dx, dy in product(steps, repeat=2)], axis=0)
        return np.asarray(open_fraction)


def dirt_transmission(config: Config, from_centre: np.ndarray) -> np.ndarray:
    """(n, side, side): one mottled pattern about each centre, with a mean of 1 and the config's rms over a cell."""
    settings, cell = config.simulator, config.sensor.cell
    reach = from_centre.shape[-1] // 2 + int(5 * _DIRT_BLUR)
    places = np.arange(-reach, reach + 1)
    specks = np.random.default_rng((settings.seed, 6)).normal(size=(len(places),) * 2)

    def pattern(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        across, down = (np.exp(-0.5 * ((axis[..., None] - places) / _DIRT_BLUR) ** 2) for axis in (x, y))
        return np.asarray(down @ specks @ across.swapaxes(-1, -2))

    centred = pattern(*[np.arange(cell) - (cell - 1) / 2] * 2)
    mottle = (pattern(from_centre[:, 0], from_centre[:, 1]) - centred.mean()) / centred.std()
    return np.asarray(np.maximum(1 + settings.dirt * mottle, 0))


def dust_transmission(config: Config, from_centre: np.ndarray, dust: float) -> np.ndarray:
    """(n, side, side): a few specks in each region's window, each of which takes the fraction `dust` of the light."""
    settings, reach = config.simulator, config.sensor.window / 3
    offsets = np.repeat(config.sensor.regions, _SPECKS, axis=0)
    places = offsets + np.random.default_rng((settings.seed, 8)).uniform(-reach, reach, offsets.shape)
    across, down = np.moveaxis(np.exp(-0.5 * ((from_centre[..., None] - places.T[:, None]) / _DIRT_BLUR) ** 2), 1, 0)
    return np.asarray(np.maximum(1 - dust * down @ across.swapaxes(1, 2), 0))
