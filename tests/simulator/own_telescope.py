"""Files that describe a telescope and its mirror, and what HCIPy makes of the same descriptions."""

import hcipy
import numpy as np
from astropy.io import fits

from tests.stand_ins import config_of
from wfs_server.simulator.simulator import Simulator

ARCSEC = np.pi / 180 / 3600
WIDTH = 0.0955
PUPIL = {"diameter": 0.84, "obstruction": 0.36, "spiders": 3, "spider_width": 0.02}
GRID = hcipy.make_pupil_grid(400, 1.1)


def simulator_of(optics, mirror=None, **keys):
    return Simulator(config_of(simulator={"optics": optics, **keys}, mirror=mirror or {}))


def hcipy_pupil(grid=GRID):
    aperture = hcipy.make_obstructed_circular_aperture(0.84, 0.36, num_spiders=3, spider_width=0.02)
    return hcipy.evaluate_supersampled(aperture, grid, 3)


def hcipy_subapertures():
    """(85, points): hexagons at the default sensor's places, whose neighbours lie along x."""
    config = config_of()
    points = np.array(config.geometry.points())
    centres = (points - points.mean(axis=0)) * WIDTH / config.geometry.pitch
    hexagon = hcipy.make_hexagonal_aperture(WIDTH / np.cos(np.pi / 6), angle=np.pi / 2)
    return np.array([hexagon(GRID.shifted(-centre)) for centre in centres], bool)


def z_tilts(microns, pupil):
    """Return (2, 85, shapes) arcsec for (points, shapes) µm, and the lit fraction of each subaperture."""
    tilts, lit = [], []
    for inside in hcipy_subapertures():
        roots = np.sqrt(np.asarray(pupil)[inside])[:, None]
        terms = np.column_stack([GRID.x[inside], GRID.y[inside], np.ones(inside.sum())])
        tilts.append(np.linalg.lstsq(terms * roots, microns[inside] * roots, rcond=None)[0][:2])
        lit.append(np.mean(roots**2))
    return np.swapaxes(tilts, 0, 1) * 1e-6 / ARCSEC, np.array(lit)


def write_map(path, values, step, **cards):
    header = fits.Header(list(({"CDELT1": step} if step else {}).items()) + list(cards.items()))
    fits.writeto(path, np.asarray(values, "f4"), header)
    return str(path)


def write_actuators(path, across, pitch):
    """A square grid, whose x runs fastest."""
    x, y = np.meshgrid(*[(np.arange(across) - (across - 1) / 2) * pitch] * 2)
    np.savetxt(path, np.column_stack([x.ravel(), y.ravel()]), delimiter=",", header="x,y", comments="")
    return str(path)


def write_zernikes(path, count, first=4, scale=1.0):
    """Noll's modes over 1.1 m, each `scale` µm rms."""
    grid = hcipy.make_pupil_grid(64, 1.1)
    modes = hcipy.make_zernike_basis(count, 1.1, grid, starting_mode=first, radial_cutoff=False)
    shapes = [scale * mode.shaped * (np.hypot(grid.x, grid.y).reshape(64, 64) < 0.6) for mode in modes]
    return write_map(path, shapes, 1.1 / 64)
