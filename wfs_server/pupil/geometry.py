"""Where the subapertures lie on the pupil, and the tilts that each Zernike gives them."""

from typing import NamedTuple, Self

import numpy as np

from wfs_server.config import Config
from wfs_server.pupil.zernike import zernike

_ARCSEC_PER_MICRORADIAN = 180 * 3600 / np.pi / 1e6
_SAMPLES = 12
"""Across a subaperture."""


class PupilGrid(NamedTuple):
    pitch: float
    """Px."""
    sides: int
    """Of a subaperture: 4 or 6."""
    angle: float
    """Radians from +x toward +y, at which a neighbour lies."""

    @classmethod
    def of(cls, config: Config) -> Self:
        """Listed centres are taken as the lattice that those near the middle form."""
        geometry = config.geometry
        if geometry.layout != "list" or len(geometry.centres) == 1:
            return cls(geometry.pitch, 6 if geometry.layout == "hex" else 4, np.radians(geometry.rotation))
        centres = np.array(geometry.centres) @ [1, 1j]
        steps = centres - centres[np.abs(centres - centres.mean()).argsort()[:64], None]
        steps = np.take_along_axis(steps, np.abs(steps).argsort(axis=1)[:, 1:7], axis=1)
        near = np.abs(steps) < 1.2 * np.median(np.abs(steps[:, 0]))
        sides = 6 if near.sum(axis=1).max() > 4 else 4
        return cls(float(np.median(np.abs(steps[near]))), sides, float(np.angle(np.sum(steps[near] ** sides)) / sides))

    def reach(self, points: np.ndarray) -> np.ndarray:
        """How far x + iy lies toward the nearest edge of a subaperture about 0 that has a neighbour at +x."""
        return np.asarray((points[..., None] * np.exp(2j * np.pi * np.arange(self.sides) / self.sides)).real.max(-1))


def pupil(config: Config) -> tuple[np.ndarray, float]:
    """The subapertures' centres as x + iy in metres from the middle of the Zernike circle, and its radius."""
    lattice, width = PupilGrid.of(config), config.seeing.subaperture
    points = np.array(config.geometry.points())
    centres = (points - (points.min(axis=0) + points.max(axis=0)) / 2) @ [1, 1j] * width / lattice.pitch
    corners = np.exp(1j * (lattice.angle + (np.arange(lattice.sides) + 0.5) * 2 * np.pi / lattice.sides))
    enclosing = np.abs(centres[:, None] + corners * width / 2 / np.cos(np.pi / lattice.sides)).max()
    return centres, config.modes.diameter / 2 if config.modes.diameter else float(enclosing)


def zernike_tilts(config: Config, count: int, samples: int = _SAMPLES) -> np.ndarray:
    """(2·n, count): the Z-tilts in arcsec, all x and then all y, of 1 µm rms of each of Noll's modes from 2 on."""
    (centres, radius), lattice, width = pupil(config), PupilGrid.of(config), config.seeing.subaperture
    axis = (np.arange(-samples, samples) + 0.5) / samples
    grid = (axis + 1j * axis[:, None]).ravel()
    weights = np.clip((0.5 - lattice.reach(grid)) * samples + 0.5, 0, 1)
    inside, weights = grid[weights > 0] * width * np.exp(1j * lattice.angle), weights[weights > 0]
    along = np.array([inside.real, inside.imag])
    plane_fit = np.linalg.solve((along * weights) @ along.T, along * weights)
    points = (centres[:, None] + inside) / radius
    slopes = [(plane_fit @ zernike(j, points).T).ravel() for j in range(2, count + 2)]
    return np.asarray(np.transpose(slopes) * _ARCSEC_PER_MICRORADIAN)
