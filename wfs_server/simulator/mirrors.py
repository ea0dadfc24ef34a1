"""A deformable mirror and a tip-tilt mirror. Their shape adds to the atmosphere's."""

import functools

import numpy as np

from wfs_server.config import Config
from wfs_server.simulator.influence import GaussianInfluence, Matrix, MeasuredInfluence
from wfs_server.simulator.lenslets import Lenslets
from wfs_server.simulator.optics import ARCSEC


class Mirrors:
    """A command is each actuator's value, and then x and y of the tip-tilt mirror in arcsec."""

    def __init__(self, config: Config, lenslets: Lenslets, axis: np.ndarray) -> None:
        """Phases are given over a square grid with this `axis`, in metres."""
        kind = MeasuredInfluence if config.mirror.influence else GaussianInfluence
        self.influence: MeasuredInfluence | GaussianInfluence = kind(config, lenslets, axis)
        self.positions = self.influence.positions
        wavenumber = 2 * np.pi / config.simulator.wavelength
        self._ramp = (axis * wavenumber * ARCSEC).astype(np.float32)
        strokes = [config.mirror.stroke_um] * len(self.positions) + [config.mirror.tip_tilt_stroke] * 2
        self.strokes = np.array(strokes, np.float32)

    def tilt(self, phase: np.ndarray, tip_tilt: np.ndarray) -> np.ndarray:
        """Add to `phase`, in place, the plane that moves the image by `tip_tilt` arcsec."""
        phase += tip_tilt[0] * self._ramp
        phase += tip_tilt[1] * self._ramp[:, None]
        return phase

    def phase(self, command: np.ndarray) -> np.ndarray:
        """Return the radians over the grid."""
        return self.tilt(self.influence.phase(command[:-2]), command[-2:])

    @functools.cached_property
    def interaction(self) -> Matrix:
        """(2·n, m): the arcsec of Z-tilt that each actuator gives for a command of 1."""
        return self.influence.interaction()

    def tilts(self, command: np.ndarray) -> np.ndarray:
        """Return the (2, n) arcsec of Z-tilt that the mirrors give the subapertures."""
        return np.asarray((self.interaction @ command[:-2]).reshape(2, -1) + command[-2:, None])
