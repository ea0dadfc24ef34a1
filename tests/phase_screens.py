"""Tilts from frozen von Kármán screens, by plane fits in the pupil. None of the estimator's formulas is used."""

import functools

import hcipy
import numpy as np
from scipy import ndimage, signal

ARCSEC, WAVELENGTH, WIDTH = np.pi / 180 / 3600, 500e-9, 0.0955
STEP, SIDE, OUTER_SCALE = 0.012, 1280, 30.0


@functools.lru_cache(4)
def _phase(seed):
    """Radians of a periodic screen whose r0 is 1 m."""
    grid = hcipy.make_uniform_grid([SIDE] * 2, [SIDE * STEP] * 2)
    factory = hcipy.SpectralNoiseFactoryFFT(hcipy.power_spectral_density_von_karman(1.0, OUTER_SCALE), grid, 1)
    return np.reshape(factory.make_random(np.random.default_rng(seed))(), (SIDE, SIDE))


def _averaged(phase, footprint):
    """Over a square of `footprint` metres, as a window averages a layer."""
    if footprint > STEP:
        box = np.clip(footprint / STEP / 2 + 0.5 - abs(np.arange(-60, 61)), 0, 1)
        for along in (0, 1):
            phase = ndimage.convolve1d(phase, box / box.sum(), along, mode="wrap")
    return phase


@functools.lru_cache(8)
def _tilt_maps(seed, sides, footprint):
    return _tilt_maps_of(_averaged(_phase(seed), footprint), sides)


def _tilt_maps_of(phase, sides):
    axis = (np.arange(13 * 6) - 38.5) * STEP / 6
    x, y = np.meshgrid(axis, axis)
    inside = np.all([x * np.cos(a) + y * np.sin(a) < WIDTH / 2 for a in np.arange(sides) * 2 * np.pi / sides], axis=0)
    weights, (x, y) = inside.reshape(13, 6, 13, 6).mean(axis=(1, 3)), np.meshgrid(*[(np.arange(13) - 6) * STEP] * 2)
    padded = np.pad(phase, 6, mode="wrap")
    slopes = [signal.correlate(padded, weights * a / np.sum(weights * a**2), "valid", "fft") for a in (x, y)]
    return [ndimage.spline_filter(slope * WAVELENGTH / (2 * np.pi * ARCSEC), mode="grid-wrap") for slope in slopes]


def centres_of(config):
    points = np.array(config.geometry.points())
    return (points - points.mean(axis=0)) * WIDTH / config.geometry.pitch


def layer_tilts(config, origins, r0, height=0.0, seed=0):
    """(t, 2, R·n) arcsec, when the screen has moved to each of `origins`, (t, 2) metres."""
    angle = config.sensor.plate_scale * ARCSEC
    places = (centres_of(config) - height * angle * np.array(config.sensor.regions)[:, None]).reshape(-1, 2)
    x, y = np.moveaxis((places - origins[:, None]) / STEP, -1, 0)
    maps = _tilt_maps(seed, 6 if config.geometry.layout == "hex" else 4, height * angle * config.sensor.window)
    tilts = [ndimage.map_coordinates(each, [y, x], mode="grid-wrap", prefilter=False) for each in maps]
    return np.stack(tilts, axis=1) * r0 ** (-5 / 6)


def propagated_tilts(config, origins, r0, height, seed):
    """As `layer_tilts`. HCIPy carries plane waves from the layer to the pupil, and its lens says where each lands."""
    # A longer wave keeps the slanted wavefronts sampled, and a weaker screen keeps their phase from wrapping.
    wavelength, weakening, angle = 800e-9, 1e-3, config.sensor.plate_scale * ARCSEC
    grid, lenslet = hcipy.make_uniform_grid([SIDE] * 2, [SIDE * STEP] * 2), hcipy.make_pupil_grid(8, 8 * STEP)
    field = hcipy.make_uniform_grid([64] * 2, [64 * angle] * 2, has_center=True)
    descend = hcipy.FresnelPropagator(grid, height, num_oversampling=1, zero_padding=1)
    lens = hcipy.FraunhoferPropagator(lenslet, field)
    screen = np.exp(1j * weakening * _averaged(_phase(seed), height * angle * config.sensor.window).ravel())
    x, y = np.moveaxis((centres_of(config) - origins[:, None]) / STEP, -1, 0)
    by_landing = {}
    for slant in config.sensor.regions:
        cycles = np.round(np.multiply(slant, angle) / wavelength * SIDE * STEP) / (SIDE * STEP)
        wave, part = (hcipy.Field(np.exp(2j * np.pi * (each.points @ cycles)), each) for each in (grid, lenslet))
        spot = lens(hcipy.Wavefront(part, wavelength)).intensity
        landing = tuple(np.round(field.points[spot.argmax()] / angle))
        through_it = descend(hcipy.Wavefront(wave * screen, wavelength)).electric_field / wave
        phase = np.angle(through_it / through_it.mean()).reshape(SIDE, SIDE) / weakening
        maps = _tilt_maps_of(phase, 6)
        by_landing[landing] = [
            ndimage.map_coordinates(each, [y, x], mode="grid-wrap", prefilter=False) for each in maps
        ]
    return np.concatenate([by_landing[region] for region in config.sensor.regions], axis=2).swapaxes(0, 1) * r0 ** (
        -5 / 6
    )


def blown(config, times, r0, speed, degrees, seed=0):
    velocity = speed * np.array([np.cos(np.radians(degrees)), np.sin(np.radians(degrees))])
    return layer_tilts(config, times[:, None] * velocity, r0, seed=seed)


def spoilt(tilts, regions=1, noise=0.02, flagged=0.01, seed=0):
    """With noise, a static aberration, a step of the zero point in each region, and flags."""
    random = np.random.default_rng(seed)
    steps = np.repeat(random.normal(0, 1, (2, regions)), tilts.shape[2] // regions, axis=1)
    tilts = tilts + random.normal(0, noise, tilts.shape) + random.normal(0, 0.3, tilts.shape[1:])
    tilts[len(tilts) // 3 :] += steps
    return np.where(random.random((len(tilts), 1, tilts.shape[2])) < flagged, np.nan, tilts)


def zernike_slopes(config, modes):
    """(2n, modes): an interaction matrix, from HCIPy's Zernikes."""
    x, y = centres_of(config).T

    def at(dx, dy):
        grid = hcipy.CartesianGrid(hcipy.UnstructuredCoords([x + dx, y + dy]))
        diameter = 2 * np.hypot(x, y).max() + WIDTH
        return np.array([hcipy.zernike_noll(j, diameter, grid, radial_cutoff=False) for j in range(2, modes + 2)]).T

    return np.vstack([at(0.02, 0) - at(-0.02, 0), at(0, 0.02) - at(0, -0.02)])


def through_a_loop(tilts, interaction, gain=0.5):
    """What the sensor sees under an integrator with two frames of delay."""
    flat, inverse = tilts.reshape(len(tilts), -1), np.linalg.pinv(interaction)
    commands = signal.lfilter([0, 0, gain], [1, -1, gain], flat @ inverse.T, axis=0)
    return (flat - commands @ interaction.T).reshape(tilts.shape)
