"""Turbulence as the fast optics need it: Z-tilts that are looked up, in air that does not come round again."""

import functools

import numpy as np
from scipy import fft

from wfs_server.config import Config
from wfs_server.simulator.apertures import Apertures
from wfs_server.simulator.atmosphere import Atmosphere, layer_atmosphere
from wfs_server.simulator.fast.windows import Windows
from wfs_server.simulator.optics import ARCSEC

_COPIES = 3
"""Of the periodic screen, that fade in and out in turn. With three, none ever has over two thirds of the power."""
_LOOKUPS = 1024
"""The tilts of several frames are looked up at once, up to about so many, because each call to NumPy has its cost."""
_SAME_TIME_S = 1e-9


def _split(places: np.ndarray, period: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return the rows and columns before `places`, (..., 2) x and y in samples, and the fractions beyond them."""
    whole = np.floor(places)
    fractions = (places - whole).astype(np.float32)
    indices = whole.astype(int)
    # NumPy divides by one number far faster than it takes the remainder.
    indices -= indices // period * period
    return indices[..., 1], indices[..., 0], fractions[..., 1], fractions[..., 0]


def _blended(corners: np.ndarray, down: np.ndarray, across: np.ndarray) -> np.ndarray:
    """Interpolate between four `corners`, which are in the order of reading."""
    upper, lower = corners[::2] + across * (corners[1::2] - corners[::2])
    return np.asarray(upper + down * (lower - upper))


def _interpolated(image: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Return `image` at `places`, (..., 2) x and y in samples. Its last row and column repeat its first."""
    side = len(image)
    rows, columns, down, across = _split(places, side - 1)
    to_corners = np.reshape([0, 1, side, side + 1], (4,) + (1,) * rows.ndim)
    return _blended(image.ravel().take(rows * side + columns + to_corners), down, across)


class _PartlyLit:
    """Each of these subapertures would need a map of tilts of its own, so its plane is fitted to the screen itself."""

    def __init__(self, screen: np.ndarray, apertures: Apertures) -> None:
        fits = apertures.plane_fits
        side = fits.shape[-1] + 1
        self._period = len(screen)
        self._patches = Windows(np.pad(screen, (0, side), mode="wrap").astype(np.float32), (side, side))
        # One fit for each of the four samples around a place.
        pads = [((0, 0), (0, 0), (down, 1 - down), (across, 1 - across)) for down in (0, 1) for across in (0, 1)]
        shifted = np.array([np.pad(fits, pad) for pad in pads]).reshape(8, fits.shape[1], -1)
        self._fits = np.ascontiguousarray(shifted.transpose(1, 2, 0))

    def tilts(self, places: np.ndarray) -> np.ndarray:
        """Return x + iy in arcsec, at `places`: (..., cut, 2) x and y in samples."""
        by_subaperture = places.reshape(-1, len(self._fits), 2).swapaxes(0, 1)
        rows, columns, down, across = _split(by_subaperture, self._period)
        patches = self._patches[rows, columns].reshape(*rows.shape, -1)
        corners = np.moveaxis((patches @ self._fits).view(np.complex64), -1, 0)
        return _blended(corners, down, across).T.reshape(places.shape[:-1])


class EndlessLayer:
    """A frozen layer that is the sum of randomly placed copies of one screen, each of which lasts for one period."""

    def __init__(self, config: Config, number: int, apertures: Apertures, samples: int, places: np.ndarray) -> None:
        """`places` are the (d, n, 2) metres from the pupil's middle at which the tilts are wanted."""
        optics, self._cut = apertures.optics, apertures.cut
        self._air: Atmosphere = layer_atmosphere(config, number, samples, optics.step)
        self._seed = (config.simulator.seed, 9, number)
        self._to_arcsec = optics.wavelength / (2 * np.pi * ARCSEC)
        self._step = optics.step
        self._places = places / optics.step + (samples - optics.samples) / 2
        self._copy = functools.lru_cache(4 * _COPIES)(self._draw_copy)
        # A window averages the directions within it, which part with the height.
        footprint = config.simulator.layers[number].height * config.sensor.window * optics.plate_scale * ARCSEC
        cycles = fft.fftfreq(len(self._air.fine_screen))
        # The aperture's soft edge on this coarse grid, and the interpolation, would each take from the finest eddies.
        lost = np.sinc(cycles) * np.sqrt((2 + np.cos(2 * np.pi * cycles)) / 3)
        passed = np.sinc(footprint / optics.step * cycles) / lost
        screen = fft.ifft2(fft.fft2(self._air.fine_screen) * np.outer(passed, passed)).real
        x, y = optics.z_tilt_map(np.pad(screen, (0, optics.samples), mode="wrap"))
        self._tilts = np.asarray(x + 1j * y, np.complex64)
        self._partly_lit = _PartlyLit(screen, apertures) if len(self._cut) else None

    def _draw_copy(self, number: int) -> tuple[float, float, float]:
        """Return its sign, and its x and y in metres."""
        random = np.random.default_rng((*self._seed, number))
        x, y = random.uniform(0, self._air.period, 2)
        return random.choice([-1.0, 1.0]), x, y

    def _copies(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the weights, (t, copies), and the origins in metres, (t, copies, 2), of the copies that show."""
        blown = np.abs(times) * np.hypot(*self._air.velocity) / self._air.period * _COPIES
        numbers = blown.astype(int)[:, None] + np.arange(_COPIES)
        copies = np.array([[self._copy(number) for number in row] for row in numbers.tolist()])
        weights = np.sqrt(2 / _COPIES) * np.sin(np.pi * (numbers + 1 - blown[:, None]) / _COPIES)
        return weights * copies[..., 0], copies[..., 1:] - times[:, None, None] * self._air.velocity

    def tilts(self, times: np.ndarray) -> np.ndarray:
        """Return (t, d, n) arcsec as x + iy."""
        weights, origins = self._copies(times)
        places = origins[:, :, None, None] / self._step + self._places
        parts = _interpolated(self._tilts, places)
        if self._partly_lit:
            parts[..., self._cut] = self._partly_lit.tilts(places[..., self._cut, :])
        x, y = self._air.large_slopes(times) * self._to_arcsec
        fine = np.sum(weights[:, :, None, None].astype(np.float32) * parts, axis=1)
        return np.asarray(fine + (x + 1j * y)[:, None, None])

    def phase(self, time: float) -> np.ndarray:
        """Return the radians over the pupil grid, toward the centre of the field."""
        (weights,), (origins,) = self._copies(np.array([time]))
        parts = [float(weight) * self._air.fine_phase(origin) for weight, origin in zip(weights, origins, strict=True)]
        return self._air.with_large_eddies(sum(parts[1:], parts[0]), time)


class Air:
    """All the layers, as each subaperture sees them in each of `directions`, (d, 2) px in the field."""

    def __init__(self, config: Config, apertures: Apertures, samples: int, directions: np.ndarray) -> None:
        positions = apertures.positions
        angles = directions[:, None] * config.sensor.plate_scale * ARCSEC
        self._layers = [
            EndlessLayer(config, number, apertures, samples, positions - layer.height * angles)
            for number, layer in enumerate(config.simulator.layers)
        ]
        self._rate = config.simulator.frame_rate
        self._ahead = np.arange(max(_LOOKUPS // (len(positions) * len(directions)), 1)) / self._rate
        self._look_up(0.0)

    def _look_up(self, time: float) -> None:
        self._times = time + self._ahead
        tilts = np.sum([layer.tilts(self._times) for layer in self._layers], axis=0)
        self._tilts = np.stack([tilts.real, tilts.imag], axis=1)

    def tilts(self, time: float) -> np.ndarray:
        """Return (2, d, n) arcsec."""
        index = round((time - self._times[0]) * self._rate)
        if not (0 <= index < len(self._times) and abs(self._times[index] - time) < _SAME_TIME_S):
            self._look_up(time)
            index = 0
        return np.asarray(self._tilts[index])

    def phase(self, time: float) -> np.ndarray:
        """Return the radians over the pupil grid, toward the centre of the field."""
        return np.asarray(np.sum([layer.phase(time) for layer in self._layers], axis=0))
