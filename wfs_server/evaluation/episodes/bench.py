"""A small sensor's frames with their true shifts, from Gaussian optics that share nothing with the sensor."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from wfs_server.config import Config, parse_config
from wfs_server.evaluation.episodes.disturbances import Disturbance
from wfs_server.simulator.scene import Scene, feature_profile

ACROSS, PITCH, BORDER = 5, 48, 8
COUNT, SIDE = ACROSS**2, ACROSS * PITCH + 2 * BORDER
_PLATE_SCALE = 0.41
_PATCH = 64
"""Px of the scene that a cell may come to show."""
_SAMPLES = 2
"""Samples of the scene for each px, which a Gaussian of `_DIFFRACTION` then reads without aliasing."""
_DIFFRACTION = 1.1
"""Px: the σ of a Gaussian as wide as the image of a point through a subaperture of 10 cm."""
_STRETCH = 0.012
"""The rms change of each image's scale at a `roughness` of 1."""
_CONTRAST = 0.03
_COUNTS, _BIAS, _READ_NOISE, _COUNTS_PER_ELECTRON = 2000.0, 20.0, 3.0, 0.05
_AXIS = np.arange(PITCH) - (PITCH - 1) / 2
_FINE_AXIS = (np.arange(_PATCH * _SAMPLES) + 0.5) / _SAMPLES - _PATCH / 2

Target = Literal["granulation", "sunspot", "spots"]


def bench_config(renew: bool = True) -> Config:
    """Return the sensor that looks at an episode."""
    geometry = {"layout": "square", "count": COUNT, "pitch": float(PITCH), "centre": [(SIDE - 1) / 2] * 2}
    tables = {"sensor": {"backend": "cpu"}, "reference": {"renew": renew}, "flags": {"dark_level": 0.01}}
    return parse_config({"geometry": geometry, "camera": {"shape": [SIDE, SIDE]}, **tables})


def _gaussians(places: np.ndarray, samples: np.ndarray, widths: np.ndarray | float) -> np.ndarray:
    """Return the matrices that read `samples` at `places` through Gaussians of σ = `widths`."""
    weights = np.exp(-0.5 * np.minimum(((places[..., None] - samples) / widths) ** 2, 60), dtype=np.float32)
    return np.asarray(weights / weights.sum(axis=-1, keepdims=True))


def _patch(image: np.ndarray, scale: float, at: np.ndarray) -> np.ndarray:
    """Return the square of `image` about the point `at`, in px from its middle, on `_FINE_AXIS`."""
    rows, columns = ((np.arange(side) - side / 2) * scale / _PLATE_SCALE for side in image.shape)
    across = _gaussians(_FINE_AXIS + at[0], columns, 0.5 / _SAMPLES)
    down = _gaussians(_FINE_AXIS + at[1], rows, 0.5 / _SAMPLES)
    return np.asarray(down @ image @ across.T, np.float32)


@dataclass(frozen=True, kw_only=True)
class Episode:
    """One run. Its `disturbance` acts from `start_s` to `end_s`."""

    name: str
    seed: int
    target: Target = "granulation"
    disturbance: Disturbance | None = None
    start_s: float = 1.5
    end_s: float = 4.5
    seconds: float = 12.0
    rate_hz: float = 20.0
    motion: float = 0.7
    """Px rms of each image's own shift. A tight closed loop leaves 0.05."""
    roughness: float = 0.5
    """How much each image's blur and scale change from frame to frame. Poor seeing is 1.5."""
    lifetime_s: float = np.inf
    """The time in which the granulation becomes an unrelated one."""

    @property
    def times(self) -> np.ndarray:
        """The time of each frame in seconds."""
        return np.arange(round(self.seconds * self.rate_hz)) / self.rate_hz

    def _granules(self, scene: Scene, random: np.random.Generator) -> np.ndarray:
        max_offset = max(min(scene.image.shape) * scene.scale / _PLATE_SCALE - _PATCH, 0) / 2
        patch = _patch(scene.image, scene.scale, random.uniform(-max_offset, max_offset, 2))
        optics = _gaussians(_AXIS, _FINE_AXIS, _DIFFRACTION)
        return np.asarray((patch - patch.mean()) * _CONTRAST / np.std(optics @ patch @ optics.T))

    def _profile(self, scene: Scene, random: np.random.Generator) -> np.ndarray:
        """Return what multiplies the granulation. Spots are drawn out along the pupil's radius, as a laser's are."""
        if self.target == "granulation":
            return np.ones((1, 1), np.float32)
        if self.target == "sunspot":
            return _patch(feature_profile("sunspot", scene), scene.scale, random.uniform(-10, 10, 2))
        y, x = np.reshape(np.indices((ACROSS, ACROSS)) - ACROSS // 2, (2, COUNT, 1, 1))
        radial = (x * _FINE_AXIS + y * _FINE_AXIS[:, None]) / np.maximum(np.hypot(x, y), 1)
        width = random.uniform(1.5, 3)
        length = width * (1 + random.uniform(0, 0.3) * np.hypot(x, y))
        squares = (_FINE_AXIS**2 + _FINE_AXIS[:, None] ** 2 - radial**2) / width**2 + (radial / length) ** 2
        return np.asarray(1.5 * np.exp(-squares / 2), np.float32)

    def _cells(self, sky: np.ndarray, shifts: np.ndarray, random: np.random.Generator) -> np.ndarray:
        scales = 1 + random.normal(0, _STRETCH * self.roughness, (2, COUNT, 1))
        widths = np.hypot(_DIFFRACTION, random.normal(0, 0.6 * self.roughness, (2, COUNT, 1, 1)))
        across, down = _gaussians((_AXIS - shifts[:, :, None]) * scales, _FINE_AXIS, widths)
        return np.asarray(down @ sky @ across.swapaxes(1, 2))

    def frames(self, scene: Scene) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield each frame of `scene`, which is granulation, and its true shifts, (2, n) px."""
        random = np.random.default_rng(self.seed)
        young, old = self._granules(scene, random), self._granules(scene, random)
        profile, calm = self._profile(scene, random), Disturbance()
        for time in self.times:
            acting = self.disturbance if self.disturbance and self.start_s <= time < self.end_s else calm
            age = np.pi / 2 * min(time / self.lifetime_s, 1)
            granules = np.float32(np.cos(age)) * young + np.float32(np.sin(age)) * old
            shifts = random.normal(0, self.motion, (2, COUNT)) + random.normal(0, self.motion / 2, (2, 1))
            cells = self._cells(profile * (1 + granules), shifts, random)
            edge = 0.5 - 0.5 * np.tanh((np.abs(_AXIS) - acting.stop_width / 2) / 0.8)
            cells = _COUNTS * cells * np.outer(edge, edge)
            light = np.pad(np.block([list(row) for row in cells.reshape(ACROSS, ACROSS, PITCH, PITCH)]), BORDER)
            light = np.maximum(acting.on_the_light(light, time, random), 0)
            noise = np.sqrt(_COUNTS_PER_ELECTRON * light + _READ_NOISE**2) * random.standard_normal(light.shape)
            yield acting.on_the_counts(np.rint(light + noise + _BIAS).clip(0, 4095).astype(np.uint16)), shifts
