"""The real images beside the repository, and frames with known shifts made from them by Fourier optics alone.

Where an image is missing, a generated one stands in. WFS_TEST_SHARED names another folder, such as an empty one.
"""

import functools
import math
import os
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from numpy.polynomial import chebyshev
from scipy import ndimage

from tests import stand_in_scenes

SHARED = Path(os.environ.get("WFS_TEST_SHARED") or Path(__file__).parents[2] / "shared")
SCENES = {"granulation": ("sunrise_imax_quiet.fits", 0.055), "sunspot": ("sst_sunspot.fits", 0.059)}


def shared_file(name):
    """For a test that is about this very file. Nothing installs it, so the test skips under CI too."""
    path = SHARED / name
    if not path.exists():
        pytest.skip(f"the sample {name} is not distributed with the code: see 'Real scenes' in CONTRIBUTING.md")
    return path


def _scene_path(name):
    return SHARED / "scenes" / SCENES[name][0]


def by_scene(name, real, stand_in):
    """Of two expected figures, the one for the scene that `real_scene(name)` gives here."""
    return real if _scene_path(name).exists() else stand_in


def simulator_keys(name, folder):
    """The `[simulator]` keys that show a scene. A stand-in's file is written to `folder`."""
    path = _scene_path(name)
    if not path.exists():
        fits.writeto(path := folder / f"{name}.fits", real_scene(name)[0], overwrite=True)
    return {"scene": str(path), "scene_scale": SCENES[name][1], "contrast": 0.03 if name == "granulation" else None}


@functools.cache
def real_scene(name):
    """A real scene, or its stand-in, and its arcsec per pixel."""
    path, scale = _scene_path(name), SCENES[name][1]
    if not path.exists():
        return getattr(stand_in_scenes, name)(750, scale), scale
    image = np.squeeze(fits.getdata(path)).astype(float)
    return (image[100:852, 100:852] if name == "granulation" else image), scale


def hexagon_transfer(fx, fy):
    """The transfer function of a perfect 9.55 cm hexagon at 500 nm, at frequencies in cycles per arcsec."""
    x = np.arange(-64, 64) * 0.002
    pupil = np.all(
        [abs(x * np.cos(a) + x[:, None] * np.sin(a)) <= 0.0955 / 2 for a in np.radians([0, 60, 120])], axis=0
    )
    overlap = np.fft.fftshift(np.fft.ifft2(abs(np.fft.fft2(pupil)) ** 2).real) / pupil.sum()
    lag = np.array(np.broadcast_arrays(fy, fx)) * 206265 * 500e-9 / 0.002 + 64
    return ndimage.map_coordinates(overlap, lag, order=1)


class Sky:
    """A scene through a perfect subaperture and 0.41 arcsec pixels. Any view of it is an exact Fourier sum."""

    def __init__(self, image, scale, contrast=None):
        image = image[: min(image.shape), : min(image.shape)]
        image = np.pad(image / image.mean() - 1, (0, len(image)), mode="symmetric")
        frequencies = np.fft.fftfreq(len(image), scale)
        keep = abs(frequencies) < 1.1
        f = frequencies[keep]
        pixel = np.sinc(f * 0.41)
        self.spectrum = np.fft.fft2(image)[np.ix_(keep, keep)] / image.size * hexagon_transfer(f, f[:, None])
        self.spectrum *= np.outer(pixel, pixel)
        if contrast:
            self.spectrum *= contrast / np.sqrt(np.sum(abs(self.spectrum) ** 2))
        self.frequencies = f * 0.41
        self.size = len(image) / 2 * scale / 0.41

    def view(self, side, shift=(0, 0), at=(0, 0)):
        """`side` px of mean near 1, centred `at` px from the middle of the scene, with the content moved by `shift`."""
        return self.views(side, np.reshape(shift, (2, 1)), at)[0]

    def views(self, side, shifts, at=(0, 0)):
        """Waves over `side` px are sums of a few smooth functions, and in those the sum has far fewer terms."""
        terms = self._terms(side, tuple(map(float, at)), reach := 4 * math.ceil(np.abs(shifts).max(initial=1) / 4))
        places = (np.arange(side) - (side - 1) / 2 - np.asarray(shifts, float)[:, :, None]) / (side / 2 + reach)
        across, down = chebyshev.chebvander(places, len(terms) - 1)
        return 1 + down @ terms @ across.swapaxes(1, 2)

    @functools.lru_cache(maxsize=16)  # noqa: B019
    def _terms(self, side, at, reach):
        """The scene's Chebyshev coefficients over a square that holds every view moved by up to `reach` px."""
        half = side / 2 + reach
        # The coefficients of a wave fall to the rounding of doubles this far beyond its phase at the edge.
        count = math.ceil(2 * np.pi * np.abs(self.frequencies).max() * half) + 40
        nodes = chebyshev.chebpts1(count)
        fit = np.linalg.inv(chebyshev.chebvander(nodes, count - 1))
        ex, ey = (np.exp(2j * np.pi * np.outer(half * nodes + self.size / 2 + a, self.frequencies)) for a in at)
        return fit @ (ey @ self.spectrum @ ex.T).real @ fit.T

    def frame(self, config, shifts=None, *, at=(0, 0), noise=0.0, light=1.0, level=None, seed=0):
        """A camera frame whose subapertures are moved by `shifts` (2, n) from their true, fractional centres."""
        centres, side = np.array(config.geometry.points()), config.sensor.cell
        shifts = np.zeros((2, len(centres))) if shifts is None else shifts
        level = level or 0.45 * config.camera.full_scale
        corners = np.floor(centres - (side - 1) / 2 + 0.5).astype(int)
        cells = self.views(side, shifts + (centres - corners - (side - 1) / 2).T, at) * np.reshape(light, (-1, 1, 1))
        cells += np.random.default_rng(seed).normal(0, 1, cells.shape) * noise * np.sqrt(np.reshape(light, (-1, 1, 1)))
        frame = np.zeros(config.camera.shape)
        for (x, y), cell in zip(corners, cells, strict=True):
            frame[y : y + side, x : x + side] = level * cell
        return np.clip(np.round(frame), 0, config.camera.full_scale).astype("u1" if config.camera.bits == 8 else "<u2")


@functools.cache
def real_sky(name, contrast=0.03):
    """Granulation is set to `contrast`. The sunspot keeps its own."""
    return Sky(*real_scene(name), contrast if name == "granulation" else None)


@functools.cache
def random_sky(seed=0, contrast=0.03):
    """A texture of the scale of granulation, for tests that need no real scene."""
    noise = np.random.default_rng(seed).normal(size=(200, 200))
    return Sky(10 + ndimage.gaussian_filter(noise, 1.5) - ndimage.gaussian_filter(noise, 4), 0.2, contrast)


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))
