"""Random sensors with ordinary blemishes, drawn by code that shares nothing with the finder's. Points are x + iy."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

from tests.scenes import real_sky

BIAS, LEVEL, FRAMES = 100, 1500, 4
SOURCES = ("granulation", "sunspot", "stars")
WELL_LIT = 0.7
"""A lenslet with more of its area in the pupil must be found."""
NEAR = 0.15
"""Pitches within which a subaperture counts as a lenslet's."""


class RandomSensor(NamedTuple):
    name: str
    cube: np.ndarray
    dark: np.ndarray
    flat: np.ndarray | None
    points: np.ndarray
    """The lenslets that have any light."""
    required: np.ndarray
    """Bool: those that must be found."""
    pitch: float

    def faults_of(self, centres):
        """Count the required lenslets that `centres` (n, 2) miss, and the centres that are at no lenslet."""
        near = abs((np.asarray(centres) @ [1, 1j])[:, None] - self.points) < NEAR * self.pitch
        return int(np.sum(self.required & ~near.any(axis=0))), int(np.sum(~near.any(axis=1)))


def _pupil(random, radius):
    """A function of places in pitches, true where light passes."""
    obstruction = random.choice([0, random.uniform(0.15, 0.35)])
    spider, spider_turn = random.choice([0, random.uniform(0.05, 0.25)]), np.exp(2j * np.pi * random.random())
    halved, half_turn = random.random() < 0.15, np.exp(2j * np.pi * random.random())

    def passes(z):
        between_spiders = np.minimum(abs((z * spider_turn).real), abs((z * spider_turn).imag)) >= spider / 2
        cut_off = halved & ((z * half_turn).real < 0)
        return (abs(z) < radius) & (abs(z) >= obstruction * radius) & between_spiders & ~cut_off

    return passes


def _depth_in_stop(shape, width, height, z):
    if shape == "round":
        return width / 2 - abs(z)
    if shape == "square":
        return np.minimum(width / 2 - abs(z.real), height / 2 - abs(z.imag))
    return width / 2 - np.max([abs((z * np.exp(1j * np.pi * k / 3)).real) for k in range(3)], axis=0)


def _lenslets(random, hexagonal, pitch, turn):
    """Places about the pupil's middle in px, the lit fraction of each lenslet, and its light."""
    radius = random.uniform(3, 5.5)
    steps = np.array([1, np.exp(1j * np.pi / 3) if hexagonal else 1j])
    grid = np.mgrid[-9:10, -9:10].reshape(2, -1).T @ steps + random.random(2) @ steps
    samples = (np.mgrid[0:12, 0:12].reshape(2, -1).T / 12 - 11 / 24) @ steps
    lit = _pupil(random, radius)(grid[:, None] + samples).mean(axis=1)
    grid, lit = grid[lit > 0.05], lit[lit > 0.05]
    outward = abs(grid / radius) ** 2
    places = pitch * turn * grid * (1 + random.uniform(-0.01, 0.01) * outward)
    return places, lit, lit * (1 - random.uniform(0, 0.4) * np.minimum(outward, 1))


def random_sensor(seed):
    """A sensor's frames of the Sun or of stars, its dark, and the truth about its lenslets."""
    random = np.random.default_rng(seed)
    source, hexagonal, pitch = SOURCES[seed % 3], random.random() < 0.5, random.uniform(24, 52)
    turn = np.exp(1j * np.radians(random.uniform(-6, 6)))
    places, lit, light = _lenslets(random, hexagonal, pitch, turn)
    margin = pitch * random.uniform(0.8, 2)
    points = places - complex(places.real.min() - margin, places.imag.min() - margin)
    shape = int(points.imag.max() + margin), int(points.real.max() + margin)
    stop = random.choice(["square", "round", "hexagonal"] if hexagonal else ["square", "round"])
    width = pitch * min(random.uniform(0.78, 1.05), 1)
    # Square stops on a hexagonal lattice are as high as its rows allow.
    height = min(width, pitch * np.sqrt(0.75)) if hexagonal else width
    softness, star = random.uniform(0.4, 1), random.uniform(2.5, pitch / 4) / 2.355
    at = random.uniform(-12, 12, 2)
    reach = int(0.75 * pitch)
    axis = np.arange(-reach, reach + 1)

    def image(shifts):
        padded = np.zeros(np.add(shape, 2 * reach))
        for point, shift, amount in zip(points, shifts, light, strict=True):
            pixel = np.round(point)
            z, moved = pixel - point + axis + 1j * axis[:, None], shift + point - pixel
            if source == "stars":
                field = np.exp(-0.5 * abs(z - shift) ** 2 / star**2)
            else:
                field = special.ndtr(_depth_in_stop(stop, width, height, z / turn) / softness)
                if np.isfinite(shift):
                    field = field * real_sky(source).view(len(axis), (moved.real, moved.imag), at)
            x, y = int(pixel.real), int(pixel.imag)
            padded[y : y + len(axis), x : x + len(axis)] += amount * field
        return padded[reach:-reach, reach:-reach]

    images = [image(shifts) for shifts in random.normal(0, 0.55, (FRAMES, len(points), 2)) @ [1, 1j]]
    halo = ndimage.gaussian_filter(images[0], pitch * random.uniform(0.6, 1.5))
    halo *= random.uniform(0, 0.6 if source == "stars" else 0.1) / halo.max()
    y, x = np.indices(shape) / max(shape)
    ramp = ((x + 1j * y) * np.exp(2j * np.pi * random.random())).real
    background = halo + random.uniform(0, 0.1) * (ramp - ramp.min())
    hot = random.uniform(0, 2000, shape) * (random.random(shape) < random.choice([0, 1e-3]))
    overscan = random.choice([0, 0, 8, 24])

    def exposed(signal, hot_pixels):
        counts = np.pad(BIAS + LEVEL * signal + hot_pixels, ((0, 0), (0, overscan)), constant_values=0.8 * BIAS)
        return np.round(random.normal(counts, np.sqrt(4 + counts / 20))).clip(0, 4095).astype("u2")

    # A tenth of the hot pixels have appeared since the dark was taken.
    dark = exposed(0 * background, hot * (random.random(shape) < 0.9))
    flat = None if source == "stars" else exposed(image(np.full(len(points), np.nan)) + background, hot)
    what = (
        f"stars of {2.355 * star:.1f} px" if source == "stars" else f"{source} in {stop} stops of {width / pitch:.2f}"
    )
    name = f"{what}, {'hex' if hexagonal else 'square'} lattice of {pitch:.1f} px"
    cube = np.array([exposed(signal + background, hot) for signal in images])
    return RandomSensor(name, cube, dark, flat, points, lit > WELL_LIT, pitch)
