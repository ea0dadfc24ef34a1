"""The light path of the full optics, which form each image by diffraction."""

import functools

import numpy as np

from wfs_server.config import Config
from wfs_server.simulator.detector import Detector
from wfs_server.simulator.faults import Faults
from wfs_server.simulator.layers import Layer, WideField
from wfs_server.simulator.lenslets import Lenslets
from wfs_server.simulator.light_path import Exposure, LightPath, Moment
from wfs_server.simulator.mirrors import Mirrors
from wfs_server.simulator.science import COARSER
from wfs_server.simulator.sun import Sun


class FullPath(LightPath):
    def __init__(self, config: Config, lenslets: Lenslets, sun: Sun, detector: Detector, faults: Faults) -> None:
        self._config, self._lenslets, self._sun, self._detector, self._faults = config, lenslets, sun, detector, faults
        self._layers = [Layer(config, lenslets, number) for number in range(len(config.simulator.layers))]
        high = [layer for layer in self._layers if layer.height]
        self._wide_field = WideField(config, lenslets, high) if high else None
        self.axis, self.science_stride = lenslets.pupil_axis, COARSER

    @functools.cached_property
    def mirrors(self) -> Mirrors:
        return Mirrors(self._config, self._lenslets, self.axis)

    def wavefront(self, time: float) -> np.ndarray:
        phases = [layer.toward(layer.screen(time)) for layer in self._layers]
        return np.asarray(sum(phases[1:], phases[0]))

    def expose(self, moment: Moment, command: np.ndarray | None, wavefront: np.ndarray | None) -> Exposure:
        time, lenslets, optics = moment.time, self._lenslets, self._lenslets.optics
        wide_field = self._wide_field if moment.strength and wavefront is None else None
        if wavefront is None:
            wavefront = self.wavefront(time) * np.float32(moment.strength)
        if command is not None:
            wavefront = wavefront + self.mirrors.phase(command)
        drift = self._faults.drift(time)
        lenslets.place(drift)
        phases = lenslets.split(wavefront)
        phases += optics.plane(np.reshape(moment.pointing, (2, 1)))
        spectrum = self._sun.spectrum(time, moment.illumination, self._faults.contrast(time))
        tilts = np.tile(lenslets.apertures.z_tilts(phases), len(self._config.sensor.regions))
        tilts += drift[:, None] * self._config.sensor.plate_scale
        if wide_field:
            light, differences = wide_field.render(time, moment.strength, phases, spectrum)
            tilts += differences.reshape(2, -1)
        else:
            light = lenslets.light(phases, spectrum)
        if (pattern := self._faults.pattern(time)) is not None:
            light = light * pattern
        return Exposure(self._detector.read(light, moment.transmission, moment.noise), tilts)
