"""From light to counts: the pixels' own faults, photon and read noise, and digitisation."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np

from wfs_server.config import Config
from wfs_server.simulator.scene import SKY

_NORMAL_FROM = 1000
"""Electrons from which a normal distribution stands in for Poisson's, which takes ten times as long to draw."""


class Detector:
    def __init__(self, config: Config) -> None:
        settings, shape = config.simulator, config.camera.shape
        self._settings, self._full_scale = settings, config.camera.full_scale
        self.dtype = np.dtype("u1" if config.camera.depth == 8 else "<u2")
        self.counts_per_electron = settings.level * self._full_scale / settings.electrons
        self._faintest = settings.electrons * (SKY if settings.feature == "prominence" else 1)
        self._random = np.random.Generator(np.random.SFC64((settings.seed, 1)))
        # Drawing the noise takes a third of a frame's time, so the next frame's is drawn on another core.
        draw, worker = np.random.Generator(np.random.SFC64((settings.seed, 5))).standard_normal, ThreadPoolExecutor(1)
        self._draw_ahead = lambda: worker.submit(draw, shape, np.float32)
        self._normals = self._draw_ahead()
        faults = np.random.default_rng((settings.seed, 2))
        well = self._full_scale / self.counts_per_electron
        response = np.maximum(1 + settings.flat_error * faults.normal(size=shape), 0)
        pattern = 1 + 0.25 * faults.normal(size=shape) + 0.15 * faults.normal(size=shape[1])
        dark = settings.dark_current * well * np.maximum(pattern, 0)
        self.hot = faults.random(shape) < settings.hot_pixels
        """(rows, columns) bool."""
        dark[self.hot] += well * faults.uniform(0.2, 1.2, self.hot.sum())
        self.response, self.dark = (settings.electrons * response).astype("f4"), dark.astype("f4")
        """(rows, columns) electrons: from a clear subaperture, and with no light."""

    def read(self, light: np.ndarray, transmission: float = 1, random: np.random.Generator | None = None) -> np.ndarray:
        """A frame from `light`, whose mean in a clear subaperture is 1, dimmed by `transmission`.

        A given `random` makes the noise in place of the detector's own.
        """
        electrons = np.maximum(light, 0) * self.response
        electrons *= transmission
        electrons += self.dark
        if random is None:
            random, noise, self._normals = self._random, self._normals.result(), self._draw_ahead()
        else:
            noise = random.standard_normal(electrons.shape, np.float32)
        if self._faintest * transmission >= _NORMAL_FROM:
            noise *= np.sqrt(electrons + self._settings.read_noise**2)
        else:
            noise *= self._settings.read_noise
            electrons = random.poisson(electrons).astype(np.float32)
        electrons += noise
        electrons *= self.counts_per_electron
        return np.asarray(np.clip(np.rint(electrons, out=electrons), 0, self._full_scale, out=electrons), self.dtype)
