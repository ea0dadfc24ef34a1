"""The whole light path, one frame at a time."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from wfs_server.config import Config
from wfs_server.config.simulator import FaultKeys
from wfs_server.simulator.atmosphere import cloud_transmission
from wfs_server.simulator.detector import Detector
from wfs_server.simulator.fast.path import FastPath
from wfs_server.simulator.faults import Faults
from wfs_server.simulator.full_path import FullPath
from wfs_server.simulator.lenslets import Lenslets
from wfs_server.simulator.light_path import Exposure, LightPath, Moment
from wfs_server.simulator.scene import Scene
from wfs_server.simulator.sun import Sun

_ATTRIBUTES = ("illumination", "turbulence", "transmission", "pointing", "r0", "vibrations")
"""The conditions that may simply be set between frames."""


class Simulator:
    """Renders the frames of a config. The same seed gives the same frames. A `scene` replaces the generated one."""

    def __init__(self, config: Config, scene: Scene | None = None) -> None:
        self.config = config
        settings = config.simulator
        self.lenslets = Lenslets(config)
        self.detector = Detector(config)
        self.faults = Faults(config)
        sun, path = Sun(config, self.lenslets.optics, scene), FastPath if settings.optics == "fast" else FullPath
        self.path: LightPath = path(config, self.lenslets, sun, self.detector, self.faults)
        self.illumination: str = settings.illumination
        """One of sun, pinhole, flat and dark."""
        self.turbulence = 1.0
        """Scales the atmosphere's phase: 0 is a flat wavefront."""
        self.transmission = settings.transmission
        self.pointing: tuple[float, float] = settings.pointing
        """Arcsec."""
        self.r0, self.vibrations = settings.r0, settings.vibrations
        self._noise_of_repeats = np.random.default_rng((settings.seed, 11))

    @property
    def conditions(self) -> dict[str, Any]:
        """All that `change` can set."""
        attributes = {name: getattr(self, name) for name in _ATTRIBUTES}
        return attributes | {"dead": self.lenslets.dead} | self.faults.keys.model_dump()

    def change(self, conditions: Mapping[str, Any], time: float) -> None:
        """Set some of the conditions, from `time` on. A ConfigError leaves all as it was."""
        if conditions.keys() & {"dead", "dust"}:
            wanted = self.conditions | dict(conditions)
            self.lenslets.obscure(wanted["dead"], wanted["dust"])
        self.faults.change({key: conditions[key] for key in FaultKeys.model_fields if key in conditions}, time)
        for name in conditions.keys() & _ATTRIBUTES:
            setattr(self, name, conditions[name])

    @property
    def is_replayed(self) -> bool:
        """Whether a short sequence has to stand for the whole run, and can."""
        settings = self.config.simulator
        changes = settings.evolution_s or settings.cloud_period_s or self.vibrations or self.faults.change_with_time
        return bool(settings.replay_frames and settings.optics == "full" and not changes)

    @property
    def strength(self) -> float:
        """What scales the atmosphere's phase. The pinhole lies behind the atmosphere."""
        if self.illumination != "sun":
            return 0.0
        return float(self.turbulence * (self.config.simulator.r0 / self.r0) ** (5 / 6))

    def shake(self, time: float) -> tuple[float, float]:
        """Return the arcsec, x and y, by which the vibrations have moved the image."""
        x = y = 0.0
        for hertz, along_x, along_y in self.vibrations:
            swing = math.sin(2 * math.pi * hertz * time)
            x += along_x * swing
            y += along_y * swing
        return x, y

    def wavefront(self, time: float) -> np.ndarray:
        """Return the phase over the grid of `path.axis` from the centre of the field, in radians."""
        return self.path.wavefront(time) * np.float32(self.strength)

    def expose(
        self, time: float, wavefront: np.ndarray | None = None, command: np.ndarray | None = None, again: bool = False
    ) -> Exposure:
        """Return the frame at `time` seconds, with the mirrors at `command`.

        A `wavefront`, on the grid of `lenslets.pupil_axis`, takes the place of the atmosphere's in every direction.
        A frame that is exposed `again` leaves the noise of the later ones as it would have been.
        """
        settings = self.config.simulator
        cloud = cloud_transmission(
            time, settings.cloud_period_s, settings.cloud_duration_s, settings.cloud_transmission
        )
        shake_x, shake_y = self.shake(time)
        pointing = self.pointing[0] + shake_x, self.pointing[1] + shake_y
        noise = self._noise_of_repeats if again else None
        moment = Moment(time, self.strength, pointing, self.illumination, cloud * self.transmission, noise)
        pixels, tilts = self.path.expose(moment, command, wavefront)
        return Exposure(self.faults.on_the_frame(pixels, time, again), tilts)
