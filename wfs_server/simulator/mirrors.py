"""A deformable mirror and a tip-tilt mirror. Their shape adds to the atmosphere's."""

import functools

import numpy as np
from scipy import sparse, spatial

from wfs_server.config import Config
from wfs_server.simulator.lenslets import Lenslets
from wfs_server.simulator.optics import ARCSEC

_FAINT = 1e-4
"""Where an actuator's influence has fallen to this part, it tilts no subaperture by anything that could be measured."""


def actuator_positions(config: Config, lenslets: Lenslets) -> np.ndarray:
    """(m, 2) metres, by row: one at each corner of the subapertures."""
    sides, _, rotation = lenslets.lattice
    angles = np.radians(rotation + (np.arange(sides) + 0.5) * 360 / sides)
    radius = config.simulator.subaperture / 2 / np.cos(np.pi / sides)
    corners = (lenslets.positions[:, None] + radius * np.stack([np.cos(angles), np.sin(angles)], axis=1)).reshape(-1, 2)
    repeated = {second for _, second in spatial.cKDTree(corners).query_pairs(radius / 2)}
    corners = np.delete(corners, list(repeated), axis=0)
    return np.asarray(corners[np.lexsort(np.round(corners, 4).T)])


class Mirrors:
    """A command is each actuator in µm of wavefront, and then x and y of the tip-tilt mirror in arcsec."""

    def __init__(self, config: Config, lenslets: Lenslets, axis: np.ndarray) -> None:
        """Phases are given over a square grid with this `axis`, in metres."""
        self._settings, self._lenslets = config.mirror, lenslets
        self.positions = actuator_positions(config, lenslets)
        self._spacing = np.median(spatial.cKDTree(self.positions).query(self.positions, k=2)[0][:, 1])
        wavenumber = 2 * np.pi / config.simulator.wavelength
        self._radians_per_micron = np.float32(wavenumber * 1e-6)
        self._along_x, along_y = self._profiles(axis - self.positions.T[:, :, None])
        self._along_y = np.ascontiguousarray(along_y.T * self._radians_per_micron)
        self._ramp = (axis * wavenumber * ARCSEC).astype(np.float32)
        strokes = [config.mirror.stroke_um] * len(self.positions) + [config.mirror.tip_tilt_stroke] * 2
        self.strokes = np.array(strokes, np.float32)

    def _profiles(self, distances: np.ndarray) -> np.ndarray:
        """Return the influence along one axis. A Gaussian is the product of one along x and one along y."""
        along = self._settings.coupling ** ((distances / self._spacing) ** 2)
        return np.where(along > 1e-8, along, 0).astype(np.float32)

    def phase(self, command: np.ndarray) -> np.ndarray:
        """Return the radians over the grid."""
        phase = (self._along_y * command[:-2]) @ self._along_x
        phase += command[-2] * self._ramp
        phase += command[-1] * self._ramp[:, None]
        return np.asarray(phase)

    @functools.cached_property
    def _interaction(self) -> sparse.csr_array:
        centres, optics = self._lenslets.positions, self._lenslets.optics
        reach = self._spacing * np.sqrt(np.log(_FAINT) / np.log(self._settings.coupling)) + optics.axis[-1]
        pairs = spatial.cKDTree(centres).sparse_distance_matrix(
            spatial.cKDTree(self.positions), reach, output_type="ndarray"
        )
        along_x, along_y = self._profiles(
            (centres[pairs["i"]] - self.positions[pairs["j"]]).T[:, :, None] + optics.axis
        )
        tilts = optics.z_tilts_of_products(along_x, along_y) * self._radians_per_micron
        shape = len(centres), len(self.positions)
        of_the_dm = sparse.vstack([sparse.coo_array((along, (pairs["i"], pairs["j"])), shape) for along in tilts])
        of_the_tip_tilt = sparse.coo_array(np.repeat(np.eye(2, dtype=np.float32), len(centres), axis=0))
        return sparse.hstack([of_the_dm, of_the_tip_tilt], format="csr")

    def tilts(self, command: np.ndarray) -> np.ndarray:
        """Return the (2, n) arcsec of Z-tilt that the mirrors give the subapertures."""
        return np.asarray((self._interaction @ command).reshape(2, -1))
