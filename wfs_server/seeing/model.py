"""The covariance that a thin Kolmogorov layer gives the Z-tilts of two subapertures."""

import functools

import numpy as np
from scipy import fft, ndimage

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
_ROUNDING_M = 1e-4
"""Separations that agree to this are looked up once."""


class TiltCovariance:
    """Of a layer whose r0 is 1 m, for separations of up to `reach` metres."""

    def __init__(self, config: Config, reach: float) -> None:
        width, lattice = config.seeing.subaperture, PupilGrid.of(config)
        self._step = width / _STEPS
        side = fft.next_fast_len(int(max(_PERIODS * reach, _LEAST_PERIOD * width) / self._step), real=True)
        self._down, self._across = fft.fftfreq(side, self._step), fft.rfftfreq(side, self._step)
        squares = self._down[:, None] ** 2 + self._across**2
        squares[0, 0] = np.inf
        power = _KOLMOGOROV * squares ** (-11 / 6) * (WAVELENGTH / (2 * np.pi * ARCSEC) / (side * self._step)) ** 2
        x, y = self._z_tilt_filters(width, lattice)
        self._spectra = np.array([x * x, x * y, y * y]) * power
        self._window = config.sensor.window * config.sensor.plate_scale * ARCSEC

    def _z_tilt_filters(self, width: float, lattice: PupilGrid) -> np.ndarray:
        """Return the slopes, in x and in y, of the plane that fits a unit sine of each frequency."""
        axis = (np.arange(-_APERTURE_SAMPLES, _APERTURE_SAMPLES) + 0.5) / _APERTURE_SAMPLES
        points = axis + 1j * axis[:, None]
        inside = np.clip((0.5 - lattice.reach(points * np.exp(-1j * lattice.angle))) * _APERTURE_SAMPLES + 0.5, 0, 1)
        down, across = (np.exp(2j * np.pi * np.outer(f, axis * width)) for f in (self._down, self._across))
        kernels = [inside * along / np.sum(inside * along**2) / width for along in (points.real, points.imag)]
        return np.array([(down @ kernel @ across.T).imag for kernel in kernels])

    def _table(self, height: float) -> np.ndarray:
        # A window averages the directions within it, which part with the height.
        footprint = height * self._window
        passed = (np.sinc(footprint * self._down)[:, None] * np.sinc(footprint * self._across)) ** 2
        # Dividing by a cubic spline's own response gives its coefficients.
        down, across = ((2 + np.cos(2 * np.pi * f * self._step)) / 3 for f in (self._down, self._across))
        return np.asarray(
            fft.irfft2(self._spectra * (passed / down[:, None] / across), (len(down),) * 2, norm="forward")
        )

    @functools.cached_property
    def _ground(self) -> np.ndarray:
        return self._table(0)

    def at(self, separations: np.ndarray, height: float = 0) -> np.ndarray:
        """Return xx, xy and yy in arcsec², at `separations` given as x + iy in metres."""
        places = np.array([separations.imag, separations.real]) / self._step
        tables = self._table(height) if height else self._ground
        return np.array([ndimage.map_coordinates(table, places, mode="grid-wrap", prefilter=False) for table in tables])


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
