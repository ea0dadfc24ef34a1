"""The whole light path, one frame at a time."""

from typing import NamedTuple

import numpy as np

from wfs_server.config import Config
from wfs_server.simulator.atmosphere import Atmosphere, cloud_transmission
from wfs_server.simulator.detector import Detector
from wfs_server.simulator.lenslets import Lenslets
from wfs_server.simulator.sun import Sun


class Exposure(NamedTuple):
    pixels: np.ndarray
    """(rows, columns) uint8 or uint16."""
    true_tilts: np.ndarray
    """(2, n) float32 arcsec: the Z-tilt over each subaperture, with the pointing."""


class Simulator:
    """Renders the frames of a config. The same seed gives the same frames."""

    def __init__(self, config: Config) -> None:
        self.config = config
        settings = config.simulator
        self.lenslets = Lenslets(config)
        self.detector = Detector(config)
        self._sun = Sun(config, self.lenslets.optics)
        direction = np.radians(settings.wind_direction)
        self._atmosphere = Atmosphere(
            samples=self.lenslets.pupil_samples,
            step=self.lenslets.optics.step,
            r0=settings.r0 * (settings.wavelength / 500e-9) ** 1.2,
            velocity=settings.wind_speed * np.array([np.cos(direction), np.sin(direction)]),
            seed=(settings.seed, 0),
        )
        self.illumination: str = settings.illumination
        """One of sun, pinhole, flat and dark. This and the next three may be set between frames."""
        self.turbulence = 1.0
        """Scales the atmosphere's phase: 0 is a flat wavefront."""
        self.transmission = 1.0
        self.pointing: tuple[float, float] = settings.pointing
        """Arcsec."""

    @property
    def repeats(self) -> bool:
        """Whether a short sequence can stand for the whole run."""
        return not (self.config.simulator.evolution_s or self.config.simulator.cloud_period_s)

    def wavefront(self, time: float) -> np.ndarray:
        """The phase over the pupil grid, radians. The pinhole lies behind the atmosphere."""
        return self._atmosphere.phase(time) * np.float32(self.turbulence * (self.illumination == "sun"))

    def expose(self, time: float, wavefront: np.ndarray | None = None) -> Exposure:
        """The frame at `time` seconds, through `wavefront` if that is given in place of the atmosphere's."""
        settings, optics = self.config.simulator, self.lenslets.optics
        phases = self.lenslets.split(self.wavefront(time) if wavefront is None else wavefront)
        phases += optics.plane(np.reshape(self.pointing, (2, 1)))
        light = self.lenslets.light(phases, self._sun.spectrum(time, self.illumination))
        cloud = cloud_transmission(
            time, settings.cloud_period_s, settings.cloud_duration_s, settings.cloud_transmission
        )
        return Exposure(self.detector.read(light, cloud * self.transmission), optics.z_tilts(phases))
