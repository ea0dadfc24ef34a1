"""The whole light path, one frame at a time."""

import numpy as np

from wfs_server.config import Config
from wfs_server.simulator.atmosphere import cloud_transmission
from wfs_server.simulator.detector import Detector
from wfs_server.simulator.fast.path import FastPath
from wfs_server.simulator.faults import Faults
from wfs_server.simulator.full_path import FullPath
from wfs_server.simulator.lenslets import Lenslets
from wfs_server.simulator.light_path import Exposure, LightPath, Moment
from wfs_server.simulator.scene import Scene
from wfs_server.simulator.sun import Sun


class Simulator:
    """Renders the frames of a config. The same seed gives the same frames. A `scene` replaces the generated one."""

    def __init__(self, config: Config, scene: Scene | None = None) -> None:
        self.config = config
        settings = config.simulator
        self.lenslets = Lenslets(config)
        self.detector = Detector(config)
        self._faults = Faults(config)
        sun, path = Sun(config, self.lenslets.optics, scene), FastPath if settings.optics == "fast" else FullPath
        self.path: LightPath = path(config, self.lenslets, sun, self.detector, self._faults)
        self.illumination: str = settings.illumination
        """One of sun, pinhole, flat and dark. This and the next three may be set between frames."""
        self.turbulence = 1.0
        """Scales the atmosphere's phase: 0 is a flat wavefront."""
        self.transmission = settings.transmission
        self.pointing: tuple[float, float] = settings.pointing
        """Arcsec."""

    @property
    def is_replayed(self) -> bool:
        """Whether a short sequence has to stand for the whole run, and can."""
        settings = self.config.simulator
        changes = settings.evolution_s or settings.cloud_period_s or self._faults.change_with_time
        return bool(settings.replay_frames and settings.optics == "full" and not changes)

    @property
    def strength(self) -> float:
        """What scales the atmosphere's phase. The pinhole lies behind the atmosphere."""
        return self.turbulence if self.illumination == "sun" else 0.0

    def wavefront(self, time: float) -> np.ndarray:
        """Return the phase over the grid of `path.axis` from the centre of the field, in radians."""
        return self.path.wavefront(time) * np.float32(self.strength)

    def expose(self, time: float, wavefront: np.ndarray | None = None, command: np.ndarray | None = None) -> Exposure:
        """Return the frame at `time` seconds, with the mirrors at `command`.

        A `wavefront`, on the grid of `lenslets.pupil_axis`, takes the place of the atmosphere's in every direction.
        """
        settings = self.config.simulator
        cloud = cloud_transmission(
            time, settings.cloud_period_s, settings.cloud_duration_s, settings.cloud_transmission
        )
        moment = Moment(time, self.strength, self.pointing, self.illumination, cloud * self.transmission)
        pixels, tilts = self.path.expose(moment, command, wavefront)
        return Exposure(self._faults.on_the_frame(pixels, time), tilts)
