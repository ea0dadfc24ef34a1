"""Frozen Kolmogorov turbulence, blown across the pupil."""

import numpy as np
from scipy import fft, ndimage

from wfs_server.config import Config

_FINE_METRES = 5.0
_COARSE_SAMPLES = 256
_KOLMOGOROV = 0.0229
"""The phase has this times r0^(-5/3) f^(-11/3) rad² of power for each (cycle/m)² at the frequency f."""


def _screen(samples: int, step: float, r0: float, highest: float, random: np.random.Generator) -> np.ndarray:
    """A periodic phase screen with the frequencies below `highest`, in cycles/m along either axis.

    It is the screen that HCIPy makes from the same random numbers. Importing that would add seconds to every start.
    """
    # Rounded in HCIPy's order, because the cut-off can fall on a sample.
    spacing = 2 * np.pi / (samples * step / samples * samples)
    wave = np.arange(samples) * spacing - samples // 2 * spacing
    squares = (wave**2 + wave[:, None] ** 2) / (2 * np.pi) ** 2
    squares[samples // 2, samples // 2] = np.inf
    amplitude = np.sqrt(_KOLMOGOROV * r0 ** (-5 / 3) * squares ** (-11 / 6)) / (samples * step)
    # Along each axis: the cut-off, and the move of the origin to the screen's middle.
    factor = (np.abs(wave) < 2 * np.pi * highest) * np.exp(-0.5j * (samples - 1) * step * wave)
    real, imaginary = random.standard_normal((2, samples, samples))
    spectrum = amplitude * (real + 1j * imaginary) * factor * factor[:, None]
    return np.asarray(fft.ifft2(fft.ifftshift(spectrum), norm="forward").real)


class Atmosphere:
    """One layer over a square pupil grid of `samples` points, `step` metres apart. `r0` is at the working wavelength.

    A fine screen repeats every 5 m or more. Larger eddies, up to about 300 m, only tilt a pupil of about a metre, and
    they come from a second, coarse screen.
    """

    def __init__(self, *, samples: int, step: float, r0: float, velocity: np.ndarray, seed: tuple[int, ...]) -> None:
        random = np.random.default_rng(seed)
        self._samples, self._step, self.velocity = samples, step, velocity
        self._period = fft.next_fast_len(max(min(round(_FINE_METRES / step), 1280), 2 * samples), real=True)
        fine = _screen(self._period, step, r0, np.inf, random)
        self.period = self._period * step
        """Metres after which the fine screen repeats."""
        self._fine = np.pad(fine.astype(np.float32), (0, samples + 1), mode="wrap")
        self._coarse_step = self._period * step / 4
        coarse = fft.fft2(_screen(_COARSE_SAMPLES, self._coarse_step, r0, 0.5 / (self._period * step), random))
        wave = 2j * np.pi * fft.fftfreq(_COARSE_SAMPLES, self._coarse_step)
        slopes = [fft.ifft2(coarse * k).real for k in (wave, wave[:, None])]
        self._slopes = [ndimage.spline_filter(slope, mode="grid-wrap") for slope in slopes]
        self._axis = ((np.arange(samples) - (samples - 1) / 2) * step).astype(np.float32)

    @property
    def fine_screen(self) -> np.ndarray:
        """One period of the fine screen, in radians."""
        return self._fine[: self._period, : self._period]

    def fine_phase(self, origin: np.ndarray) -> np.ndarray:
        """Return the fine screen over a pupil grid whose first sample lies at `origin`, x and y in metres."""
        (column, row), (fx, fy) = np.divmod(origin / self._step % self._period, 1)
        column, row, n = int(column) % self._period, int(row) % self._period, self._samples
        piece = self._fine[row : row + n + 1, column : column + n + 1]
        piece = piece[:-1] + np.float32(fy) * (piece[1:] - piece[:-1])
        return np.asarray(piece[:, :-1] + np.float32(fx) * (piece[:, 1:] - piece[:, :-1]))

    def large_slopes(self, times: np.ndarray) -> np.ndarray:
        """Return the (2, t) radians per metre by which the large eddies tilt the pupil at `times`."""
        where = -self.velocity[::-1, None] * times / self._coarse_step
        return np.array([ndimage.map_coordinates(s, where, mode="grid-wrap", prefilter=False) for s in self._slopes])

    def with_large_eddies(self, phase: np.ndarray, time: float) -> np.ndarray:
        """Add their tilt to a fine `phase`, in place, and take out its piston."""
        (x, y), middle = self.large_slopes(np.array([time]))[:, 0].tolist(), self._samples // 2
        phase += x * self._axis - phase[middle, middle]
        phase += y * self._axis[:, None]
        return phase

    def phase(self, time: float) -> np.ndarray:
        """Return the (samples, samples) float32 radians at `time` seconds."""
        return self.with_large_eddies(self.fine_phase(-self.velocity * time), time)


def layer_atmosphere(config: Config, number: int, samples: int, step: float) -> Atmosphere:
    """Return one of the config's layers."""
    settings = config.simulator
    _, share, speed, degrees = settings.layers[number]
    return Atmosphere(
        samples=samples,
        step=step,
        r0=settings.r0_at_wavelength * share**-0.6,
        velocity=speed * np.array([np.cos(np.radians(degrees)), np.sin(np.radians(degrees))]),
        seed=(settings.seed, 0, number) if number else (settings.seed, 0),
    )


def cloud_transmission(time: float, period: float, duration: float, deepest: float) -> float:
    """Each `period` ends with a cloud, which takes a fifth of its `duration` to come and as long to go."""
    if not period:
        return 1.0
    duration = min(duration, period)
    into = time % period - (period - duration)
    cover = min(max(min(into, duration - into) / (duration / 5), 0), 1)
    return float(1 - (1 - deepest) * np.sin(np.pi / 2 * cover) ** 2)
