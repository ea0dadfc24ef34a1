"""The covariance that a thin Kolmogorov layer gives the Z-tilts of two subapertures."""

import functools
import math

import numpy as np
from numpy import fft

from wfs_server.config import Config
from wfs_server.pupil.geometry import PupilGrid

WAVELENGTH = 500e-9
ARCSEC = np.pi / 180 / 3600
_KOLMOGOROV = 0.0229
"""The phase has this times r0^(-5/3) f^(-11/3) rad² of power for each (cycle/m)² at the frequency f."""
_STEPS = 8
"""Samples of the covariance for each width of a subaperture. A spline through fewer has too little curvature."""
_APERTURE_SAMPLES = 24
_PERIODS = 3
"""The table repeats after so many times the greatest separation. Larger eddies only tilt all subapertures alike."""
_LEAST_PERIOD = 80
"""Subapertures."""
_FAST_MULTIPLE = 128
"""A side that is a multiple of this transforms quickly."""
_BAND = 16
"""Frequencies in x that are transformed at once. Whole spectra would leave the daemon's heap 20 MB larger."""
_ROUNDING_M = 1e-4
"""Separations that agree to this are looked up once."""


def _spline_taps(places: np.ndarray, period: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the four indices and weights of a cubic B-spline. SciPy has one, but would add 40 MB to the daemon."""
    indices = np.add.outer(np.arange(-1, 3), np.floor(places))
    distances = np.abs(places - indices)
    weights = (2 - distances) ** 3 / 6 - np.maximum(1 - distances, 0) ** 3 * 2 / 3
    return indices.astype(int) % period, weights


def _z_tilt_kernels(width: float, lattice: PupilGrid) -> tuple[np.ndarray, np.ndarray]:
    """Return an axis across a subaperture in metres, and the weights on its grid that give the Z-tilts in x and y."""
    axis = (np.arange(-_APERTURE_SAMPLES, _APERTURE_SAMPLES) + 0.5) / _APERTURE_SAMPLES
    points = axis + 1j * axis[:, None]
    inside = np.clip((0.5 - lattice.reach(points * np.exp(-1j * lattice.angle))) * _APERTURE_SAMPLES + 0.5, 0, 1)
    kernels = [inside * along / np.sum(inside * along**2) / width for along in (points.real, points.imag)]
    return axis * width, np.array(kernels)


class TiltCovariance:
    """Of a layer whose r0 is 1 m, for separations of up to `reach` metres."""

    def __init__(self, config: Config, reach: float) -> None:
        width = config.seeing.subaperture
        self._step = width / _STEPS
        period = max(_PERIODS * reach, _LEAST_PERIOD * width)
        self._side = _FAST_MULTIPLE * math.ceil(round(period / self._step) / _FAST_MULTIPLE)
        self._down, self._across = fft.fftfreq(self._side, self._step), fft.rfftfreq(self._side, self._step)
        self._axis, kernels = _z_tilt_kernels(width, PupilGrid.of(config))
        self._kernels_down = np.exp(2j * np.pi * np.outer(self._down, self._axis)) @ kernels
        self._window = config.sensor.window * config.sensor.plate_scale * ARCSEC

    def _spectra(self, across: np.ndarray, height: float) -> np.ndarray:
        """Return the spectra of the spline coefficients of xx, xy and yy, at the frequencies `across` in x."""
        down = self._down[:, None]
        squares = down**2 + across**2
        squares[squares == 0] = np.inf
        scale = WAVELENGTH / (2 * np.pi * ARCSEC) / (self._side * self._step)
        power = _KOLMOGOROV * squares ** (-11 / 6) * scale**2
        # The slopes of the plane that fits a unit sine of each frequency.
        x, y = (self._kernels_down @ np.exp(2j * np.pi * np.outer(self._axis, across))).imag
        # A window averages the directions within it, which part with the height.
        footprint = height * self._window
        passed = (np.sinc(footprint * down) * np.sinc(footprint * across)) ** 2
        # Dividing by a cubic spline's own response gives its coefficients.
        spline_down, spline_across = ((2 + np.cos(2 * np.pi * f * self._step)) / 3 for f in (down, across))
        gain = passed / spline_down / spline_across
        return np.asarray(np.array([x * x, x * y, y * y]) * power * gain)

    def _tables(self, height: float, rows: np.ndarray) -> np.ndarray:
        """Return (3, rows, side): these `rows` of the inverse transforms of the spectra."""
        transformed = np.empty((3, len(rows), len(self._across)), complex)
        for first in range(0, len(self._across), _BAND):
            band = slice(first, first + _BAND)
            spectra = self._spectra(self._across[band], height)
            transformed[..., band] = fft.ifft(spectra, axis=1, norm="forward")[:, rows]
        return fft.irfft(transformed, self._side, norm="forward")

    @functools.cached_property
    def _ground(self) -> np.ndarray:
        return self._tables(0, np.arange(self._side))

    def at(self, separations: np.ndarray, height: float | None = None) -> np.ndarray:
        """Return xx, xy and yy in arcsec², at `separations` given as x + iy in metres.

        With no `height` they come from whole tables of the ground, which are kept for the wind's many calls.
        """
        rows, down = _spline_taps(separations.imag / self._step, self._side)
        columns, across = _spline_taps(separations.real / self._step, self._side)
        if height is None:
            tables = self._ground
        else:
            needed = np.unique(rows)
            tables, rows = self._tables(height, needed), np.searchsorted(needed, rows)
        weights = down[:, None] * across
        return np.array([np.sum(table[rows[:, None], columns] * weights, axis=(0, 1)) for table in tables])


class Pairs:
    """All pairs of `points`, x + iy in metres. On a lattice few of their separations differ."""

    def __init__(self, points: np.ndarray) -> None:
        rounded = np.round((points[:, None] - points) / _ROUNDING_M) * _ROUNDING_M
        self.separations, which = np.unique(rounded, return_inverse=True)
        self._which = which.reshape(rounded.shape)

    def matrix(self, values: np.ndarray) -> np.ndarray:
        """Return the (2n, 2n) matrix, all x and then all y, that has xx, xy and yy of `values` at each separation."""
        xx, xy, yy = values.astype(np.float32)[:, self._which]
        return np.block([[xx, xy], [xy, yy]])

    def sums(self, matrix: np.ndarray) -> np.ndarray:
        """Return the weights for which `np.sum(weights * values)` is `np.sum(matrix * self.matrix(values))`."""
        n = len(self._which)
        blocks = matrix[:n, :n], matrix[:n, n:] + matrix[n:, :n], matrix[n:, n:]
        return np.array([np.bincount(self._which.ravel(), block.ravel()) for block in blocks])


def layer_matrix(model: TiltCovariance, pairs: Pairs, directions: np.ndarray, height: float) -> np.ndarray:
    """Return the covariance of the tilts, region by region, in `directions` given as x + iy in radians.

    Light that lands at +θ travels toward +θ, so it has crossed the layer at −height·θ.
    """
    turns, which = np.unique(directions[:, None] - directions, return_inverse=True)
    values = model.at(pairs.separations - height * turns[:, None], height)
    blocks = [pairs.matrix(each) for each in values.swapaxes(0, 1)]
    return np.block([[blocks[number] for number in row] for row in which.reshape(len(directions), -1)])
