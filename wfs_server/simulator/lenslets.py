"""The lenslet array: which part of the pupil each lenslet sees, and where its image lands on the detector."""

from collections.abc import Sequence

import numpy as np

from wfs_server.config import Config
from wfs_server.config.layout import cell_origin
from wfs_server.errors import ConfigError
from wfs_server.simulator.apertures import Apertures
from wfs_server.simulator.lenslet_shape import shape_of
from wfs_server.simulator.optics import Optics, field_for
from wfs_server.simulator.stops import FieldStop, dirt_transmission, dust_transmission
from wfs_server.simulator.telescope import pupil_of

_BORDER = 2
"""px rendered around each field, which hold the edge of the field stop."""
_GROUP = 32
"""Lenslets rendered at once, so that their transforms stay in the cache and memory does not grow with the array."""
_LEAST_LIGHT = 0.01
"""A pupil that gives no subaperture this fraction of its light is a mistake."""
_MOST_SAMPLES = 2048
"""Across a pupil that is far wider than the lenslets. The turbulence over a wider one takes gigabytes."""
_PUPIL_MARGIN = 0.55
"""Subapertures from the outermost centre to the edge of the pupil, which makes the default one 98 cm across."""


def _true_centres(config: Config, nominal: np.ndarray) -> np.ndarray:
    settings = config.simulator
    cos, sin = np.cos(np.radians(settings.lattice_rotation)), np.sin(np.radians(settings.lattice_rotation))
    middle = nominal.mean(axis=0)
    turned = settings.lattice_scale * (nominal - middle) @ np.array([[cos, sin], [-sin, cos]])
    scatter = settings.lattice_scatter * np.random.default_rng((settings.seed, 3)).normal(size=nominal.shape)
    return np.asarray(middle + turned + settings.lattice_offset + scatter)


class Lenslets:
    def __init__(self, config: Config) -> None:
        settings, geometry = config.simulator, config.geometry
        nominal = np.array(geometry.points())
        self.centres = _true_centres(config, nominal)
        """(n, 2) px: where a flat wavefront puts each image, misalignment included."""
        self.lattice = lattice = shape_of(geometry)
        stop = FieldStop.from_config(config, lattice.rotation + settings.lattice_rotation)
        field = max(config.sensor.field)
        overhang = max(int(np.ceil((stop.extent - field - 1) / 2)), 0)
        self.side, self._shape = field + 2 * (overhang + _BORDER), config.camera.shape
        self.optics = optics = Optics(
            field=field_for(self.side),
            plate_scale=config.sensor.plate_scale,
            wavelength=settings.wavelength,
            width=settings.subaperture,
            sides=lattice.sides,
            rotation=lattice.rotation,
        )

        self.positions = (nominal - nominal.mean(axis=0)) * settings.subaperture / lattice.pitch
        """(n, 2) metres from the middle of the pupil."""
        steps, fractions = np.divmod(self.positions / optics.step, 1)
        self.pupil_fractions = fractions.astype(np.float32)
        """(n, 2): how far each subaperture lies beyond its `pupil_corners`, in samples."""
        self._use_pupil(config)
        reach = int(np.ceil(max(-steps.min(), steps.max() + 1, self.pupil_radius / optics.step - optics.samples / 2)))
        self.pupil_samples, self.pupil_corners = optics.samples + 2 * reach, steps.astype(int) + reach
        self.pupil_axis = (np.arange(self.pupil_samples) - (self.pupil_samples - 1) / 2) * optics.step

        radius = np.hypot(*self.positions.T)
        outermost = np.clip((radius - radius.max()) / settings.subaperture + 1, 0, 1)
        self._throughput = 1 - settings.vignetting * outermost
        self._config, self._stop = config, stop
        self._drift = np.zeros(2)
        self.obscure(settings.dead, settings.dust)

    def _use_pupil(self, config: Config) -> None:
        around_lenslets = float(np.hypot(*self.positions.T).max() + _PUPIL_MARGIN * config.simulator.subaperture)
        self.telescope = pupil = pupil_of(config.simulator, around_lenslets)
        self.pupil_radius = pupil.radius if pupil else around_lenslets
        self.apertures = Apertures(self.optics, self.positions, pupil)
        if pupil is None:
            return
        widths = f"It is {2 * pupil.radius:.3g} m across, and the lenslets {2 * around_lenslets:.3g} m."
        if pupil.radius > max(2 * around_lenslets, _MOST_SAMPLES * self.optics.step / 2):
            raise ConfigError(f"{pupil.name} is too wide to simulate. {widths}", "Give its size in metres.")
        if self.apertures.lit.max() < _LEAST_LIGHT:
            raise ConfigError(f"{pupil.name} passes no light to any subaperture. {widths}", "Check its size.")

    def obscure(self, dead: Sequence[int], dust: float) -> None:
        """Take all light from the `dead` subapertures, and let each speck of dust take the fraction `dust`."""
        if not all(0 <= index < len(self.centres) for index in dead):
            raise ConfigError(f"simulator.dead = {list(dead)} must hold numbers from 0 to {len(self.centres) - 1}.")
        self.dead, self.dust = tuple(dead), dust
        self._lay_out()

    def place(self, drift: np.ndarray) -> None:
        """Put the images and their stops `drift` px, x and y, from `centres`."""
        if not np.array_equal(drift, self._drift):
            self._drift = drift
            self._lay_out()

    def _lay_out(self) -> None:
        centres, config = self.centres + self._drift, self._config
        self.corners = np.array([[cell_origin(c, self.side) for c in centre] for centre in centres])
        """(n, 2): x and y of the first pixel of each image."""
        self.remainders = remainders = centres - self.corners - (self.side - 1) / 2
        """(n, 2) px from the middle of each image to its centre."""
        self._centring = self.optics.plane(remainders.T * config.sensor.plate_scale)
        self.from_centre = from_centre = np.arange(self.side) - (self.side - 1) / 2 - remainders[:, :, None]
        """(n, 2, side) px: x of each image's columns and y of its rows."""
        self.stops = (self._throughput[:, None, None] * self._stop.transmission(from_centre)).astype(np.float32)
        """(n, side, side): the fraction of the light that reaches each pixel."""
        self.stops[list(self.dead)] = 0
        if config.simulator.dirt:
            self.stops *= dirt_transmission(config, from_centre)
        if self.dust:
            self.stops *= dust_transmission(config, from_centre, self.dust)

    def split(self, pupil: np.ndarray) -> np.ndarray:
        """(n, samples, samples): each subaperture's part of an array over the pupil grid, at its exact place."""
        views = np.lib.stride_tricks.sliding_window_view(pupil, (self.optics.samples + 1,) * 2)
        parts = views[self.pupil_corners[:, 1], self.pupil_corners[:, 0]]
        across, down = self.pupil_fractions.T[:, :, None, None]
        parts = parts[:, :-1] + down * np.diff(parts, axis=1)
        return np.asarray(parts[:, :, :-1] + across * np.diff(parts, axis=2))

    def pupil(self, axis: np.ndarray | None = None) -> np.ndarray:
        """Return the telescope's transmission over the pupil grid, or one with this `axis`."""
        axis = self.pupil_axis if axis is None else axis
        if self.telescope is None:
            return (np.hypot(axis, axis[:, None]) <= self.pupil_radius).astype(np.float32)
        return self.telescope.transmission(axis, axis[:, None], axis[1] - axis[0]).astype(np.float32)

    def images(self, phases: np.ndarray, spectrum: np.ndarray, side: int) -> np.ndarray:
        """(n, side, side) float32: each lenslet's image, before the field stop."""
        parts, amplitudes = [], self.apertures.amplitudes
        for first in range(0, len(phases), _GROUP):
            group = np.s_[first : first + _GROUP]
            lit = None if amplitudes is None else amplitudes[group]
            parts.append(self.optics.images(phases[group] + self._centring[group], spectrum, side, lit))
        return np.concatenate(parts)

    def light(self, phases: np.ndarray, spectrum: np.ndarray) -> np.ndarray:
        """(rows, columns) float32: the light on the detector, when all directions have the same `phases`."""
        return self.on_detector(self.images(phases, spectrum, self.side))

    def on_detector(self, images: np.ndarray) -> np.ndarray:
        """(rows, columns) float32: `images` (n, side, side) through the field stop, each in its place."""
        side, (rows, columns), tiles = self.side, self._shape, images * self.stops
        light = np.zeros((rows, columns), np.float32)
        for (x, y), tile in zip(self.corners.tolist(), tiles, strict=True):
            left, top, right, bottom = max(x, 0), max(y, 0), min(x + side, columns), min(y + side, rows)
            if left < right and top < bottom:
                light[top:bottom, left:right] += tile[top - y : bottom - y, left - x : right - x]
        return light
