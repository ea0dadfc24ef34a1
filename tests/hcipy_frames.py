"""Frames of the default sensor through HCIPy's turbulence and optics, with the Z-tilts that made them."""

import functools
from typing import NamedTuple

import hcipy
import numpy as np
from scipy import fft

from tests.stand_ins import config_of

WAVELENGTH, WIDTH, PLATE_SCALE, ARCSEC = 500e-9, 0.0955, 0.41, np.pi / 180 / 3600
FIELD, SAMPLES, LEVEL, ELECTRONS = 64, 32, 1800, 40_000
HALF_LIT = np.arange(85) % 3 == 0
"""These subapertures have half their area shaded, each along its own line."""
_FINE = 2
_GRID = hcipy.make_pupil_grid(SAMPLES, 0.12)


class Footage(NamedTuple):
    frames: np.ndarray
    tilts: np.ndarray
    """(t, 2, n) arcsec: the planes that fit the phase over the lit part of each subaperture."""


@functools.cache
def _apertures():
    normals = np.radians(np.arange(6) * 60)
    hexagon = np.all([_GRID.x * np.cos(a) + _GRID.y * np.sin(a) < WIDTH / 2 for a in normals], axis=0)
    angles = np.arange(85)[:, None] * 2.4
    return hexagon & ((_GRID.x * np.cos(angles) + _GRID.y * np.sin(angles) > 0) | ~HALF_LIT[:, None])


def _phases(r0, count, seed):
    """(count, 85, SAMPLES²) radians, cut from one screen for each frame."""
    if r0 is None:
        return np.zeros((count, 85, SAMPLES**2))
    side = 12 * SAMPLES
    grid = hcipy.make_pupil_grid(side, 12 * 0.12)
    strength = hcipy.Cn_squared_from_fried_parameter(r0, WAVELENGTH)
    layer = hcipy.FiniteAtmosphericLayer(grid, strength, 20, oversampling=1, seed=seed)
    phases = []
    for _ in range(count):
        layer.reset(make_independent_realization=True)
        tiles = np.reshape(layer.phase_for(WAVELENGTH), (12, SAMPLES, 12, SAMPLES)).swapaxes(1, 2)
        phases.append(tiles.reshape(144, -1)[:85])
    return np.array(phases)


@functools.cache
def transfers(r0, count, seed):
    """The optical transfer function of each subaperture in each frame, and its Z-tilt."""
    side = _FINE * FIELD
    focal = hcipy.make_uniform_grid([side] * 2, [FIELD * PLATE_SCALE * ARCSEC] * 2, has_center=True)
    lens, apertures, phases = hcipy.FraunhoferPropagator(_GRID, focal), _apertures(), _phases(r0, count, seed)
    kept = np.round(fft.fftfreq(FIELD) * FIELD).astype(int)
    found, tilts = np.empty((count, 85, FIELD, FIELD), np.complex64), np.empty((count, 2, 85))
    for number, lit in enumerate(apertures):
        plane = np.linalg.pinv(np.column_stack([_GRID.x[lit], _GRID.y[lit], np.ones(lit.sum())]))[:2]
        tilts[:, :, number] = phases[:, number, lit] @ plane.T * WAVELENGTH / (2 * np.pi * ARCSEC)
        for index, phase in enumerate(phases[:, number]):
            field = hcipy.Field(lit * np.exp(1j * phase), _GRID)
            psf = np.reshape(lens(hcipy.Wavefront(field, WAVELENGTH)).intensity, (side, side))
            found[index, number] = fft.fft2(fft.ifftshift(psf / psf.sum()))[np.ix_(kept, kept)]
    return found, tilts


def scene_spectrum(image, scale, at=(0, 0), contrast=None):
    """Of the field `at` arcsec from the middle of `image`, as the detector's pixels bin it."""
    side = round(FIELD * PLATE_SCALE / scale)
    x, y = (round((length - side) / 2 + a / scale) for length, a in zip(image.shape[::-1], at, strict=True))
    patch = np.pad(image, side, mode="symmetric")[y + side : y + 2 * side, x + side : x + 2 * side]
    frequencies = fft.fftfreq(FIELD)
    kept = np.round(frequencies * FIELD).astype(int)
    spectrum = fft.fft2(patch / patch.sum())[np.ix_(kept, kept)] * np.outer(*[np.sinc(frequencies)] * 2)
    if contrast:
        spectrum[0, 0] = 0
        spectrum *= contrast / np.linalg.norm(spectrum * transfers(None, 1, 0)[0][0, 1])
        spectrum[0, 0] = 1
    return spectrum


def footage(spectrum, r0, count, seed=0, electrons=ELECTRONS):
    """`count` frames at a Fried parameter of `r0` m, or in still air with None."""
    config, random = config_of(), np.random.default_rng(seed)
    otfs, tilts = transfers(r0, count if r0 else 1, seed if r0 else 0)
    centres, side = np.array(config.geometry.points()), config.sensor.cell
    corners = np.floor(centres - (side - 1) / 2 + 0.5).astype(int)
    # A mirror moves the images in still air, so that they do not all lie at one place between the pixels.
    moves = np.zeros((count, 2, 85)) if r0 else random.normal(0, 0.2, (count, 2, 85))
    inner, frequencies = slice((FIELD - side) // 2, (FIELD + side) // 2), fft.fftfreq(FIELD)
    light = electrons * np.where(HALF_LIT, 0.5, 1)[:, None, None]
    frames = np.zeros((count, *config.camera.shape), "u2")
    for index, frame in enumerate(frames):
        x, y = ((centres - corners - (side - 1) / 2).T + moves[index] / PLATE_SCALE)[:, :, None, None]
        ramps = np.exp(-2j * np.pi * (x * frequencies + y * frequencies[:, None]))
        cells = light * fft.ifft2(spectrum * otfs[index % len(otfs)] * ramps, norm="forward").real[:, inner, inner]
        cells = random.normal(cells, np.sqrt(np.abs(cells) + 20**2)) * LEVEL / electrons
        for (left, top), cell in zip(corners, cells, strict=True):
            frame[top : top + side, left : left + side] = np.clip(np.round(cell), 0, 4095)
    return Footage(frames, tilts + moves)
