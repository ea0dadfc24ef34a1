"""The light path of the fast optics, from the air and the mirrors to the frame."""

import functools

import numpy as np

from wfs_server.config import Config
from wfs_server.simulator.apertures import Apertures
from wfs_server.simulator.detector import Detector
from wfs_server.simulator.fast.air import Air
from wfs_server.simulator.fast.directions import Directions
from wfs_server.simulator.fast.readout import Readout
from wfs_server.simulator.fast.shifted import ShiftedImages
from wfs_server.simulator.faults import Faults
from wfs_server.simulator.lenslets import Lenslets
from wfs_server.simulator.light_path import Exposure, LightPath, Moment
from wfs_server.simulator.mirrors import Mirrors
from wfs_server.simulator.optics import Optics
from wfs_server.simulator.science import COARSER
from wfs_server.simulator.sun import Sun

_BEYOND_SEARCH = 4
"""Px by which an image can leave the search range. It stops there, which a sensor flags as it does any greater move."""
_EVOLUTION_STEPS = 100
"""In which the scene becomes unrelated. One of them changes an image by a tenth of its noise."""
_DRIFT_STEP = 0.02
"""Px. Moving the field stops takes many frames' time."""


class FastPath(LightPath):
    def __init__(self, config: Config, lenslets: Lenslets, sun: Sun, detector: Detector, faults: Faults) -> None:
        self._config, self._lenslets, self._sun, self._faults = config, lenslets, sun, faults
        self._detector = detector
        settings, optics = config.simulator, lenslets.optics
        self._coarse = Optics(
            field=optics.field // COARSER,
            plate_scale=optics.plate_scale,
            wavelength=optics.wavelength,
            width=settings.subaperture,
            sides=lenslets.lattice.sides,
            rotation=lenslets.lattice.rotation,
        )
        samples = int(np.ceil(lenslets.pupil_samples * optics.step / self._coarse.step))
        self.axis = (np.arange(samples) - (samples - 1) / 2) * self._coarse.step
        self.science_stride = 1
        self._use_tile(self._tile_for(settings.drift))
        coarse_apertures = Apertures(self._coarse, lenslets.positions, lenslets.telescope)
        self._air = Air(config, coarse_apertures, samples, self._directions.centres)
        self._layout: tuple[object, ...] | None = None
        self._pattern: np.ndarray | None = None

    def _tile_for(self, drift: tuple[float, float]) -> slice:
        """Return the rows and columns of a lenslet's image that need drawing. Drifting stops may light any."""
        stops = self._lenslets.stops
        lit = np.flatnonzero(stops.any(axis=(0, 1)) | stops.any(axis=(0, 2)))
        return slice(0, self._lenslets.side) if any(drift) or not len(lit) else slice(lit[0], lit[-1] + 1)

    def _use_tile(self, tile: slice) -> None:
        config, lenslets, optics = self._config, self._lenslets, self._lenslets.optics
        self._tile = tile
        self._directions = Directions(config, lenslets.from_centre[:, :, tile])
        margin = (optics.field - lenslets.side) // 2
        pixels = range(margin + tile.start, margin + tile.stop)
        self._images = ShiftedImages(optics, lenslets.apertures, pixels, config.sensor.search + _BEYOND_SEARCH)
        self._readout = Readout(config, self._detector, len(lenslets.positions) * len(pixels) ** 2)
        self._scene: tuple[str, float, float] | None = None
        self._age = 0

    @functools.cached_property
    def mirrors(self) -> Mirrors:
        return Mirrors(self._config, self._lenslets, self.axis)

    def wavefront(self, time: float) -> np.ndarray:
        return self._air.phase(time)

    def _tilts_of(self, wavefront: np.ndarray) -> np.ndarray:
        """Return (2, n) arcsec from radians over the lenslets' pupil grid."""
        return self._lenslets.apertures.z_tilts(self._lenslets.split(wavefront))

    def _update_scene(self, moment: Moment) -> None:
        settings = self._config.simulator
        scene = moment.illumination, moment.strength, self._faults.contrast(moment.time)
        age = int(moment.time / settings.evolution_s * _EVOLUTION_STEPS) if settings.evolution_s else 0
        if (scene, age) != (self._scene, self._age):
            spectrum = self._sun.spectrum(moment.time, moment.illumination, scene[2])
            r0 = settings.r0_at_wavelength * moment.strength**-1.2 if moment.strength else np.inf
            self._images.show(spectrum, r0, at_once=scene != self._scene or abs(age - self._age) > 1)
            self._scene, self._age = scene, age
        self._images.catch_up()

    def _update_layout(self, time: float) -> None:
        x, y = (round(along / _DRIFT_STEP) * _DRIFT_STEP for along in self._faults.drift(time).tolist())
        pattern, lenslets = self._faults.pattern(time), self._lenslets
        layout = x, y, lenslets.dead, lenslets.dust
        if layout == self._layout and pattern is self._pattern:
            return
        self._layout, self._pattern, drift = layout, pattern, np.array([x, y])
        lenslets.place(drift)
        needed = self._tile_for((x, y))
        if needed.start < self._tile.start or needed.stop > self._tile.stop:
            self._use_tile(slice(0, lenslets.side))
        stops = lenslets.stops[:, self._tile, self._tile] * lenslets.apertures.lit[:, None, None].astype(np.float32)
        self._readout.arrange(lenslets.corners + self._tile.start, stops, pattern)
        self._at_rest = lenslets.remainders.T[:, None]
        self._nominal = self._at_rest - drift[:, None, None]

    def _roots(self, steps: np.ndarray) -> np.ndarray:
        rectangles = self._directions.rectangles
        if len(rectangles) == 1:
            return self._images.cut(steps[:, 0], *rectangles[0])
        side = self._tile.stop - self._tile.start
        roots = np.empty((steps.shape[2], side, side), np.float32)
        for moves, (rows, columns) in zip(steps.swapaxes(0, 1), rectangles, strict=True):
            roots[:, rows, columns] = self._images.cut(moves, rows, columns)
        return roots

    def expose(self, moment: Moment, command: np.ndarray | None, wavefront: np.ndarray | None) -> Exposure:
        self._update_layout(moment.time)
        self._update_scene(moment)
        scale = self._config.sensor.plate_scale
        tilts = self._air.tilts(moment.time) * moment.strength
        if wavefront is not None:
            tilts[:] = self._tilts_of(wavefront)[:, None]
        if command is not None:
            tilts += self.mirrors.tilts(command)[:, None]
        if any(moment.pointing):
            tilts += np.array(moment.pointing)[:, None, None]
        steps = self._images.steps_for(tilts / scale + self._at_rest)
        pixels = self._readout.read(self._roots(steps), self._images.peak, moment.transmission, moment.noise)
        return Exposure(pixels, self._directions.in_windows((steps / self._images.phases - self._nominal) * scale))
