"""A camera behind the whole pupil: the long-exposure Strehl ratio, from the wavefront alone."""

import numpy as np
from scipy import fft

COARSER = 2
"""Every second pupil sample, about 8 mm apart, still resolves the seeing disc."""


class LongExposure:
    def __init__(self, pupil: np.ndarray, stride: int = COARSER) -> None:
        """`pupil` is the transmission, on the grid of the wavefronts."""
        self._kept = np.s_[::stride, ::stride]
        self._pupil = np.sqrt(pupil[self._kept], dtype=np.float32)
        self._side = fft.next_fast_len(2 * len(self._pupil))
        self._image, self.count = np.zeros((self._side,) * 2), 0

    def add(self, wavefront: np.ndarray) -> None:
        phase, field = wavefront[self._kept], np.empty(self._pupil.shape, np.complex64)
        field.real, field.imag = self._pupil * np.cos(phase), self._pupil * np.sin(phase)
        amplitude = fft.fft(fft.fft(field, self._side, axis=0), self._side, axis=1)
        self._image += amplitude.real**2 + amplitude.imag**2
        self.count += 1

    @property
    def strehl(self) -> float | None:
        """The image's peak, wherever it is, over a flat wavefront's. Image motion counts; a fixed tilt does not."""
        if not self.count:
            return None
        # The image is sampled finely enough for its Fourier series to give the peak between pixels.
        near = np.array(np.unravel_index(self._image.argmax(), self._image.shape))[:, None] + np.linspace(-0.6, 0.6, 13)
        rows, columns = np.exp(2j * np.pi * near[:, :, None] * fft.fftfreq(self._side))
        peak = (rows @ fft.fft2(self._image, norm="forward") @ columns.T).real.max()
        return float(peak / self.count / self._pupil.sum(dtype=float) ** 2)
