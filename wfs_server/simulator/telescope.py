"""The telescope's pupil: the fraction of the light that it passes at each place.

Each kind has a `radius` along x or y, a `name` for errors, and a `transmission`, which is the mean over squares
that are `step` wide. All lengths are in metres.
"""

import numpy as np
from scipy import ndimage

from wfs_server.config.simulator import SimulatorConfig
from wfs_server.errors import ConfigError
from wfs_server.simulator.maps import read_map

_ROUNDING = 0.01
"""By so much a resampled transmission may overshoot 0 and 1."""


def _inside(depth: np.ndarray, step: float) -> np.ndarray:
    """Return the fraction of a sample that has crossed an edge, when its middle is `depth` beyond it."""
    return np.asarray(np.clip(depth / step + 0.5, 0, 1))


class RoundPupil:
    """A disc with a central obstruction and straight spiders, the first of which runs along +x."""

    def __init__(self, settings: SimulatorConfig, default_radius: float) -> None:
        self._settings = settings
        self.radius = settings.diameter / 2 if settings.diameter else default_radius
        self.name = f"the pupil of simulator.diameter = {2 * self.radius:.3g}, with its obstruction and spiders,"

    def transmission(self, x: np.ndarray, y: np.ndarray, step: float) -> np.ndarray:
        settings, radii = self._settings, np.hypot(x, y)
        light = _inside(self.radius - radii, step)
        if settings.obstruction:
            light *= _inside(radii - settings.obstruction * self.radius, step)
        half_width = settings.spider_width / 2
        for angle in np.linspace(0, 2 * np.pi, settings.spiders, endpoint=False):
            along = x * np.cos(angle) + y * np.sin(angle)
            across = y * np.cos(angle) - x * np.sin(angle)
            shadow = _inside(across + half_width, step) - _inside(across - half_width, step)
            light *= 1 - shadow * (along >= 0)
        return light


class MappedPupil:
    """Any transmission, from a file. Beyond the file's edges it is dark."""

    def __init__(self, path: str) -> None:
        self.name = f"simulator.pupil = {path}"
        self._map = read_map(path, self.name, ("rows", "columns"))
        values = self._map.values
        if values.min() < -_ROUNDING or values.max() > 1 + _ROUNDING:
            raise ConfigError(
                f"{self.name} has values from {values.min():g} to {values.max():g}.",
                "Give a transmission, from 0 to 1.",
            )
        values = np.clip(values, 0, 1)
        if not values.any():
            raise ConfigError(f"{self.name} passes no light.", "Give 1 where the pupil is open.")
        x, y = self._map.axes
        lit_places = np.concatenate([x[values.any(axis=0)], y[values.any(axis=1)]])
        self.radius = float(np.abs(lit_places).max() + np.abs(self._map.steps).max() / 2)
        self._sums = np.pad(values.cumsum(axis=0, dtype=float).cumsum(axis=1), ((1, 0), (1, 0)))

    def _sum_up_to(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        corners = np.array(self._map.indices(*np.broadcast_arrays(x, y))) + 0.5
        return np.asarray(ndimage.map_coordinates(self._sums, corners, order=1, mode="nearest"))

    def transmission(self, x: np.ndarray, y: np.ndarray, step: float) -> np.ndarray:
        half = step / 2
        right = self._sum_up_to(x + half, y + half) - self._sum_up_to(x + half, y - half)
        left = self._sum_up_to(x - half, y + half) - self._sum_up_to(x - half, y - half)
        pixels = step**2 / np.prod(self._map.steps)
        # Differences of large sums leave a trace of rounding where there is no light.
        return np.asarray(np.clip(np.round((right - left) / pixels, 6), 0, 1))


Pupil = RoundPupil | MappedPupil


def pupil_of(settings: SimulatorConfig, default_radius: float) -> Pupil | None:
    """Return None if no key describes a pupil, so that every subaperture is fully lit."""
    if settings.pupil:
        return MappedPupil(settings.pupil)
    return RoundPupil(settings, default_radius) if settings.has_a_round_pupil else None
