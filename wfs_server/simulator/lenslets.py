"""The lenslet array: which part of the pupil each lenslet sees, and where its image lands on the detector."""

import functools

import numpy as np

from wfs_server.config import Config
from wfs_server.config.layout import cell_origin
from wfs_server.errors import ConfigError
from wfs_server.simulator.lenslet_shape import shape_of
from wfs_server.simulator.optics import Optics, field_for
from wfs_server.simulator.stops import FieldStop, dirt_transmission, dust_transmission

_RIM = 2
"""px rendered around each field, which hold the edge of the field stop."""
_GROUP = 32
"""Lenslets rendered at once, so that their transforms stay in the cache and memory does not grow with the array."""
_TRACE = 1e-6
"""The weight of what is unlit, which gives a wholly dark subaperture a tilt too."""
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
        if not all(0 <= index < len(nominal) for index in settings.dead):
            raise ConfigError(f"simulator.dead = {list(settings.dead)} must hold numbers from 0 to {len(nominal) - 1}.")
        self.centres = _true_centres(config, nominal)
        """(n, 2) px: where a flat wavefront puts each image, misalignment included."""
        self.lattice = lattice = shape_of(geometry)
        stop = FieldStop.from_config(config, lattice.rotation + settings.lattice_rotation)
        field = max(config.sensor.field)
        overhang = max(int(np.ceil((stop.extent - field - 1) / 2)), 0)
        self.side, self._shape = field + 2 * (overhang + _RIM), config.camera.shape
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
        self.pupil_radius = float(np.hypot(*self.positions.T).max() + _PUPIL_MARGIN * settings.subaperture)
        reach = int(np.ceil(max(-steps.min(), steps.max() + 1, self.pupil_radius / optics.step - optics.samples / 2)))
        self.pupil_samples, self.pupil_corners = optics.samples + 2 * reach, steps.astype(int) + reach
        self.pupil_axis = (np.arange(self.pupil_samples) - (self.pupil_samples - 1) / 2) * optics.step

        radius = np.hypot(*self.positions.T)
        outermost = np.clip((radius - radius.max()) / settings.subaperture + 1, 0, 1)
        self._throughput = 1 - settings.vignetting * outermost
        self._throughput[list(settings.dead)] = 0
        self._config, self._stop = config, stop
        self._lit = self.split(self.pupil().astype(np.float32)) if settings.obstruction else None
        self._drift = np.full(2, np.nan)
        self.place(np.zeros(2))

    def place(self, drift: np.ndarray) -> None:
        """Put the images and their stops `drift` px, x and y, from `centres`."""
        if np.array_equal(drift, self._drift):
            return
        self._drift, centres, config = drift, self.centres + drift, self._config
        self.corners = np.array([[cell_origin(c, self.side) for c in centre] for centre in centres])
        """(n, 2): x and y of the first pixel of each image."""
        self.remainders = remainders = centres - self.corners - (self.side - 1) / 2
        """(n, 2) px from the middle of each image to its centre."""
        self._centring = self.optics.plane(remainders.T * config.sensor.plate_scale)
        self.from_centre = from_centre = np.arange(self.side) - (self.side - 1) / 2 - remainders[:, :, None]
        """(n, 2, side) px: x of each image's columns and y of its rows."""
        self.stops = (self._throughput[:, None, None] * self._stop.transmission(from_centre)).astype(np.float32)
        """(n, side, side): the part of the light that reaches each pixel."""
        if config.simulator.dirt:
            self.stops *= dirt_transmission(config, from_centre)
        if config.simulator.dust:
            self.stops *= dust_transmission(config, from_centre)

    def split(self, pupil: np.ndarray) -> np.ndarray:
        """(n, samples, samples): each subaperture's part of an array over the pupil grid, at its exact place."""
        views = np.lib.stride_tricks.sliding_window_view(pupil, (self.optics.samples + 1,) * 2)
        parts = views[self.pupil_corners[:, 1], self.pupil_corners[:, 0]]
        across, down = self.pupil_fractions.T[:, :, None, None]
        parts = parts[:, :-1] + down * np.diff(parts, axis=1)
        return np.asarray(parts[:, :, :-1] + across * np.diff(parts, axis=2))

    def pupil(self, axis: np.ndarray | None = None) -> np.ndarray:
        """Bool over the pupil grid, or one with this `axis`: the whole ring, also where no lenslet looks."""
        axis = self.pupil_axis if axis is None else axis
        radii = np.hypot(axis, axis[:, None]) / self.pupil_radius
        return np.asarray((radii <= 1) & (radii >= self._config.simulator.obstruction))

    @functools.cached_property
    def _plane_fits(self) -> np.ndarray:
        """(2, n, samples²): takes the phase over each subaperture to the tilt of the plane that fits its lit part."""
        assert self._lit is not None
        planes = self.optics.plane(np.eye(2))
        terms = np.array([*planes, np.ones_like(planes[0])], float).reshape(3, -1)
        weighted = terms * (self.optics.mask * (self._lit + _TRACE)).reshape(len(self._lit), 1, -1)
        return np.linalg.solve(weighted @ terms.T, weighted)[:, :2].swapaxes(0, 1).astype(np.float32)

    def z_tilts(self, phases: np.ndarray) -> np.ndarray:
        """Return (2, n) arcsec: the Z-tilt of the lit part of each subaperture."""
        if self._lit is None:
            return self.optics.z_tilts(phases)
        return np.asarray(np.einsum("ank,nk->an", self._plane_fits, phases.reshape(len(phases), -1)))

    def images(self, phases: np.ndarray, spectrum: np.ndarray, side: int) -> np.ndarray:
        """(n, side, side) float32: each lenslet's image, before the field stop."""
        parts = []
        for first in range(0, len(phases), _GROUP):
            group = np.s_[first : first + _GROUP]
            lit = None if self._lit is None else self._lit[group]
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
