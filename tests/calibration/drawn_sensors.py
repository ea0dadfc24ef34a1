"""Draws the frames of sensors whose centres, stops and shifts are known, and scores a config on them."""

import numpy as np
from scipy import special

from tests.scenes import random_sky, rms
from wfs_server import Sensor

BIAS, LEVEL = 100, 2000
HEX = np.exp(1j * np.pi / 3)


def box(width, height):
    return lambda z: np.minimum(width / 2 - abs(z.real), height / 2 - abs(z.imag))


def disc(diameter):
    return lambda z: diameter / 2 - abs(z)


def hexagon(width):
    return lambda z: width / 2 - np.max([abs((z * np.exp(1j * np.pi * k / 3)).real) for k in range(3)], axis=0)


class Bench:
    """Lenslets at the points x + iy of a lattice within `radii` pitches. `stop` gives the depth inside a field."""

    def __init__(self, steps, stop, radii=(0, 2.4), side=200, softness=0.6, middle=None, light=None):
        offsets = np.array([(i, j) for j in range(-12, 13) for i in range(-12, 13)]) @ np.array(steps, complex)
        distance = abs(offsets / steps[0])
        chosen = (distance >= radii[0]) & (distance <= radii[1])
        self.points = (middle or complex(side / 2 - 0.2, side / 2 + 0.4)) + offsets[chosen]
        self.light = np.ones(chosen.sum()) if light is None else light(distance[chosen])
        self.stop, self.side, self.softness, self.reach = stop, side, softness, int(0.7 * max(np.abs(steps))) + 2
        self.random = np.random.default_rng(1)

    def frame(self, shifts=None, whole=False, spot=0.0):
        """A flat, or with `shifts` (2, n) the Sun. `whole` moves the outline too, and `spot` is an umbra's depth."""
        side, pad = 2 * self.reach + 1, 400
        frame, axis = np.zeros((self.side + 2 * pad,) * 2), np.arange(side) - self.reach
        for number, point in enumerate(self.points):
            pixel = np.round(point)
            z, scene = pixel - point + axis + 1j * axis[:, None], 1
            if shifts is not None:
                shift = complex(*shifts[:, number])
                moved = shift + point - pixel
                scene = random_sky().view(side, (moved.real, moved.imag))
                scene = scene * (1 - spot * np.exp(-((abs(z - shift - 2 - 1j) / 4.5) ** 4)))
                z = z - shift * whole
            x, y = int(pixel.real) - self.reach + pad, int(pixel.imag) - self.reach + pad
            frame[y : y + side, x : x + side] += self.light[number] * scene * special.ndtr(self.stop(z) / self.softness)
        frame = frame[pad:-pad, pad:-pad]
        return np.round(BIAS + LEVEL * frame + self.random.normal(size=frame.shape) * (2 + 8 * np.sqrt(abs(frame))))

    def cube(self, count=4, spread=0.5, **options):
        self.shifts = self.random.normal(0, spread, (count, 2, len(self.points)))
        return [self.frame(shifts, **options) for shifts in self.shifts]

    def match(self, config):
        """The number of the true lenslet nearest each subaperture, and the largest distance."""
        distances = abs((np.array(config.geometry.points()) @ [1, 1j])[:, None] - self.points)
        return distances.argmin(axis=1), distances.min(axis=1).max()


def score(config, cube, shifts, calibration=None):
    """The fraction of the tilts that is valid, and their rms error in px."""
    sensor = Sensor(config, calibration)
    sensor.set_reference(cube[0])
    results = [sensor.process(frame) for frame in cube]
    valid = np.array([m.valid for m in results])
    errors = np.array([m.shifts for m in results]) - shifts + shifts[0].mean(axis=1, keepdims=True)
    return valid.mean(), rms(errors.swapaxes(0, 1)[:, valid])
