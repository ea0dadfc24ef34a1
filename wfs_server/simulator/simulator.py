"""The whole light path, one frame at a time."""

from typing import NamedTuple

import numpy as np

from wfs_server.config import Config
from wfs_server.simulator.atmosphere import cloud_transmission
from wfs_server.simulator.detector import Detector
from wfs_server.simulator.faults import Faults
from wfs_server.simulator.layers import Layer, WideField
from wfs_server.simulator.lenslets import Lenslets
from wfs_server.simulator.scene import Scene
from wfs_server.simulator.sun import Sun


class Exposure(NamedTuple):
    pixels: np.ndarray
    """(rows, columns) uint8 or uint16."""
    true_tilts: np.ndarray
    """(2, R·n) float32 arcsec, region by region: the Z-tilt averaged over each window, with the pointing and drift."""


class Simulator:
    """Renders the frames of a config. The same seed gives the same frames. A `scene` replaces the generated one."""

    def __init__(self, config: Config, scene: Scene | None = None) -> None:
        self.config = config
        settings = config.simulator
        self.lenslets = Lenslets(config)
        self.detector = Detector(config)
        self._faults = Faults(config)
        self._sun = Sun(config, self.lenslets.optics, scene)
        self._layers = [Layer(config, self.lenslets, number) for number in range(len(settings.layers))]
        high = [layer for layer in self._layers if layer.height]
        self._wide_field = WideField(config, self.lenslets, high) if high else None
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
        settings = self.config.simulator
        return not (settings.evolution_s or settings.cloud_period_s or self._faults.change_with_time)

    @property
    def _strength(self) -> float:
        """The pinhole lies behind the atmosphere."""
        return self.turbulence * (self.illumination == "sun")

    def wavefront(self, time: float) -> np.ndarray:
        """The phase over the pupil grid from the centre of the field, radians."""
        phases = [layer.toward(layer.screen(time)) for layer in self._layers]
        return np.asarray(sum(phases[1:], phases[0]) * np.float32(self._strength))

    def expose(self, time: float, wavefront: np.ndarray | None = None) -> Exposure:
        """The frame at `time` seconds. A `wavefront` takes the place of the atmosphere's, in every direction."""
        if wavefront is None:
            return self.expose_corrected(time, self.wavefront(time))
        return self._expose(time, wavefront, None)

    def expose_corrected(self, time: float, residual: np.ndarray) -> Exposure:
        """The frame when mirrors in the pupil leave `residual` of `wavefront`. Directions differ as without them."""
        return self._expose(time, residual, self._wide_field if self._strength else None)

    def _expose(self, time: float, wavefront: np.ndarray, wide_field: WideField | None) -> Exposure:
        settings, optics = self.config.simulator, self.lenslets.optics
        drift = self._faults.drift(time)
        self.lenslets.place(drift)
        phases = self.lenslets.split(wavefront)
        phases += optics.plane(np.reshape(self.pointing, (2, 1)))
        spectrum = self._sun.spectrum(time, self.illumination)
        if (contrast := self._faults.contrast(time)) < 1:
            spectrum = _hazy(spectrum, contrast)
        tilts = np.tile(optics.z_tilts(phases), len(self.config.sensor.regions))
        tilts += drift[:, None] * self.config.sensor.plate_scale
        if wide_field:
            light, differences = wide_field.render(time, self._strength, phases, spectrum)
            tilts += differences.reshape(2, -1)
        else:
            light = self.lenslets.light(phases, spectrum)
        cloud = cloud_transmission(
            time, settings.cloud_period_s, settings.cloud_duration_s, settings.cloud_transmission
        )
        pixels = self.detector.read(self._faults.on_the_light(light, time), cloud * self.transmission)
        return Exposure(self._faults.on_the_frame(pixels, time), tilts)


def _hazy(spectrum: np.ndarray, contrast: float) -> np.ndarray:
    """Return the scene's spectrum with its mean light, and with only `contrast` of its structure."""
    faded = spectrum * np.float32(contrast)
    faded[0, 0] = spectrum[0, 0]
    return np.asarray(faded)
