"""The part of each subaperture that the telescope's pupil lights, and the Z-tilt over that part."""

import numpy as np

from wfs_server.simulator.optics import Optics
from wfs_server.simulator.telescope import Pupil

_TRACE = 1e-6
"""The weight of what is unlit, which gives a wholly dark subaperture a tilt too."""
_EVEN = 1e-3
"""A subaperture whose transmission varies by less than this has the tilt of a whole one."""


class Apertures:
    """The subapertures at `positions`, (n, 2) metres, on the samples of `optics`."""

    def __init__(self, optics: Optics, positions: np.ndarray, pupil: Pupil | None) -> None:
        self.optics, self.positions = optics, positions
        columns, rows = positions.T[:, :, None] + optics.axis
        x, y = np.broadcast_arrays(columns[:, None, :], rows[:, :, None])
        self.places = x, y
        """The x and the y of each sample, both (n, samples, samples) metres."""
        light = pupil.transmission(x, y, optics.step) if pupil else np.ones(x.shape)
        self.amplitudes = np.sqrt(light, dtype=np.float32) if pupil else None
        """(n, samples, samples), or None if all are fully lit."""
        self.lit = np.average(light.reshape(len(light), -1), axis=1, weights=optics.mask.ravel())
        """(n,): the fraction of a clear subaperture's light that each has."""
        self.cut = np.flatnonzero(np.ptp(light[:, optics.mask > 0], axis=1) > _EVEN)
        """The subapertures that are partly lit."""
        self.plane_fits = self._fit_planes(light[self.cut])
        """(2, cut, samples, samples): the arcsec of tilt that a radian at each sample gives those."""

    def _fit_planes(self, light: np.ndarray) -> np.ndarray:
        optics = self.optics
        tip, tilt = optics.plane(np.eye(2))
        terms = np.array([tip, tilt, np.ones_like(tip)], float).reshape(3, -1)
        weights = (optics.mask * (light + _TRACE)).reshape(len(light), 1, terms.shape[1])
        weighted = terms * weights
        fits = np.linalg.solve(weighted @ terms.T, weighted)
        return fits[:, :2].swapaxes(0, 1).reshape(2, *light.shape).astype(np.float32)

    def z_tilts(self, phases: np.ndarray) -> np.ndarray:
        """Return (2, n) arcsec: the slope of the plane that fits the lit part of each of `phases`."""
        tilts = self.optics.z_tilts(phases)
        tilts[:, self.cut] = np.einsum("anij,nij->an", self.plane_fits, phases[self.cut])
        return tilts

    def all_plane_fits(self) -> np.ndarray:
        """Return `plane_fits` for every subaperture, whole or not."""
        fits = np.repeat(self.optics.plane_fit[:, None], len(self.lit), axis=1)
        fits[:, self.cut] = self.plane_fits
        return fits
