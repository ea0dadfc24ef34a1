"""One subaperture's diffraction: from the phase over it to its image of the scene, in detector pixels."""

import numpy as np
from scipy import fft

from wfs_server.simulator.scene import Scene

ARCSEC = np.pi / 180 / 3600


def aperture(x: np.ndarray, y: np.ndarray, width: float, sides: int, rotation: float, step: float) -> np.ndarray:
    """A hexagon or a square, `width` from edge to edge, whose edge samples hold the fraction that is inside."""
    angles = np.radians(rotation + np.arange(sides // 2) * 360 / sides)
    reach = np.max([np.abs(x * np.cos(angle) + y * np.sin(angle)) for angle in angles], axis=0)
    return np.asarray(np.clip((width / 2 - reach) / step + 0.5, 0, 1))


class Optics:
    """Images are periodic over `field` px, so that convolution is a product of spectra."""

    def __init__(
        self, *, field: int, plate_scale: float, wavelength: float, width: float, sides: int = 6, rotation: float = 0
    ) -> None:
        self.field, self.plate_scale, self.wavelength = field, plate_scale, wavelength
        self.step = wavelength / (field * plate_scale * ARCSEC)
        """Metres between pupil samples."""
        self.samples = int(np.ceil(width / np.cos(np.pi / sides) / self.step)) + 1
        # The transfer function is twice as wide as the aperture and must not fold over.
        self._oversampling = int(np.ceil((2 * self.samples - 1) / field))
        self._grid = field * self._oversampling
        self.axis = (np.arange(self.samples) - (self.samples - 1) / 2) * self.step
        """Metres from the middle of the subaperture."""
        x, y = np.meshgrid(self.axis, self.axis)
        self.mask = aperture(x, y, width, sides, rotation, self.step).astype(np.float32)
        to_arcsec = wavelength / (2 * np.pi * ARCSEC)
        z_tilt = [self.mask * axis / np.sum(self.mask * axis**2) for axis in (x, y)]
        self.plane_fit = np.array(z_tilt, np.float32) * np.float32(to_arcsec)
        """(2, samples, samples): the arcsec of Z-tilt that a radian at each sample gives."""
        self._to_arcsec = to_arcsec

    def z_tilts(self, phases: np.ndarray) -> np.ndarray:
        """(2, n) arcsec: the slope of the plane that fits each of `phases` (n, samples, samples), in radians."""
        return np.asarray(self.plane_fit.reshape(2, -1) @ phases.reshape(len(phases), -1).T)

    def z_tilt_map(self, phase: np.ndarray, plane_fit: np.ndarray | None = None) -> np.ndarray:
        """(2, rows, columns) arcsec: the Z-tilt of a subaperture whose first sample lies at each place in `phase`."""
        shape = [fft.next_fast_len(side, real=True) for side in phase.shape]
        kernels = fft.rfft2(self.plane_fit if plane_fit is None else plane_fit, shape)
        tilts = fft.irfft2(fft.rfft2(phase, shape) * kernels.conj(), shape)
        return np.asarray(tilts[:, : phase.shape[0] - self.samples + 1, : phase.shape[1] - self.samples + 1])

    def g_tilts(self, phases: np.ndarray) -> np.ndarray:
        """(2, n) arcsec: the mean gradient."""
        pairs = (self.mask[:, 1:] * self.mask[:, :-1], self.mask[1:] * self.mask[:-1])
        means = [np.sum(np.diff(phases, axis=a) * w, axis=(1, 2)) / w.sum() for a, w in zip((2, 1), pairs, strict=True)]
        return np.asarray(np.array(means) * self._to_arcsec / self.step)

    def plane(self, tilts: np.ndarray) -> np.ndarray:
        """(n, samples, samples): the phases that move images by `tilts` (2, n), in arcsec."""
        x, y = np.asarray(tilts, float)[:, :, None, None] / self._to_arcsec
        return np.asarray(x * self.axis + y * self.axis[:, None], np.float32)

    def _pixel_response(self) -> tuple[np.ndarray, np.ndarray]:
        """Frequencies along a side, cycles/px, and what averaging over a pixel passes of each."""
        frequencies = fft.fftfreq(self._grid) * self._oversampling
        return frequencies, np.sinc(frequencies)

    def spectrum(self, scene: Scene, at: tuple[float, float] = (0, 0)) -> np.ndarray:
        """The binned scene's spectrum over the field that is centred `at` (x, y) arcsec from the scene's middle."""
        frequencies, response = self._pixel_response()
        pitch, fade = scene.scale / self.plate_scale, 4.0
        matrices, pieces = [], []
        for side, offset in zip(scene.image.shape, at[::-1], strict=True):
            middle = (side - 1) / 2 + offset / scene.scale
            reach = (self.field + fade) / 2 / pitch
            index = np.arange(int(np.floor(middle - reach)), int(np.ceil(middle + reach)) + 1)
            x = (index - middle) * pitch
            # Opposite edges fade into each other, and a scene smaller than the field is mirrored.
            weight = np.sin(np.pi / 2 * np.clip((self.field / 2 - np.abs(x)) / fade + 0.5, 0, 1)) ** 2
            passed = response * (np.abs(frequencies) * pitch < 0.5)
            wave = np.exp(-2j * np.pi * np.outer(frequencies, x + (self.field - 1) / 2))
            matrices.append(passed[:, None] * wave * weight / weight.sum())
            pieces.append(np.minimum(index % (2 * side), (-1 - index) % (2 * side)))
        patch = scene.image[np.ix_(*pieces)]
        spectrum = matrices[0] @ (patch - patch.mean()) @ matrices[1][: self._grid // 2 + 1].T
        spectrum[0, 0] += patch.mean()
        return np.asarray(spectrum, np.complex64)

    def point_spectrum(self) -> np.ndarray:
        """A point in the middle of the field, whose perfect image peaks near 1."""
        frequencies, response = self._pixel_response()
        wave = response * np.exp(-2j * np.pi * frequencies * (self.field - 1) / 2)
        return np.asarray(np.outer(wave, wave[: self._grid // 2 + 1]) / self.mask.sum(), np.complex64)

    def images(self, phases: np.ndarray, spectrum: np.ndarray, side: int, lit: np.ndarray | None = None) -> np.ndarray:
        """(n, side, side) float32: the middle of the field through each of `phases`. `side` has the parity of it.

        `lit` has the shape of `phases`, and is the amplitude that the telescope's pupil passes at each sample.
        """
        grid, step, mask = self._grid, self._oversampling, self.mask if lit is None else self.mask * lit
        pupil = np.empty(phases.shape, np.complex64)
        pupil.real, pupil.imag = mask * np.cos(phases), mask * np.sin(phases)
        amplitude = fft.fft(fft.fft(pupil, grid, axis=1), grid, axis=2, overwrite_x=True)
        psf = np.square(amplitude.real)
        psf += np.square(amplitude.imag)
        # Columns beyond the width of the aperture hold nothing.
        transfer = fft.fft(fft.rfft(psf, axis=2)[:, :, : self.samples], axis=1)
        transfer *= spectrum[:, : self.samples] / np.float32(grid**2 * np.sum(self.mask**2))
        first = (self.field - side) // 2 * step
        kept = slice(first, first + side * step, step)
        rows = fft.ifft(transfer, axis=1, norm="forward", overwrite_x=True)[:, kept]
        return np.asarray(fft.irfft(rows, grid, axis=2, norm="forward")[:, :, kept])

    def frequencies(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the cycles/px of a spectrum's rows, and of its first columns, beyond which no light passes."""
        frequencies = self._pixel_response()[0]
        return frequencies, frequencies[: self.samples]

    def perfect_transfer(self, lit: np.ndarray | None = None) -> np.ndarray:
        """Return what a flat wavefront passes of those frequencies, on average through each of `lit`."""
        apertures = self.mask[None] if lit is None else self.mask * lit
        psf = np.sum(np.abs(fft.fft2(apertures, (self._grid,) * 2)) ** 2, axis=0)
        return np.asarray(fft.rfft2(psf / psf.sum())[:, : self.samples].real)

    def contrast(self, spectrum: np.ndarray) -> float:
        """The rms contrast of the perfect image of the whole field."""
        image = self.images(np.zeros((1, self.samples, self.samples), np.float32), spectrum, self.field)
        return float(image.std() / image.mean())


def field_for(side: int) -> int:
    """A field that leaves images of `side` px room for large tilts, has the same parity and transforms quickly."""
    field = fft.next_fast_len(side + 20, real=True)
    while (field - side) % 2:
        field = fft.next_fast_len(field + 1, real=True)
    return int(field)
