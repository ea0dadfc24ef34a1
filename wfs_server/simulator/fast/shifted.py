"""A typical subaperture's image of the scene, at every fraction of a pixel."""

import numpy as np

from wfs_server.simulator.apertures import Apertures
from wfs_server.simulator.fast.windows import Windows
from wfs_server.simulator.optics import Optics

_MOST_PHASES = 32
"""Places within a pixel, along each axis. Rounding to them errs by 0.009 px rms, which is under the noise."""
_MOST_BYTES = 32 << 20
_TYPICAL = 0.7
"""Fried's blur is that of the mean image. One image keeps more detail: as with this fraction of the turbulence."""
_LIT_STEPS = (0.95, 0.65, 0.4)
"""Subapertures whose lit fractions lie between the same two of these share their blur. Each kind takes memory."""


def short_exposure_blur(optics: Optics, frequency: np.ndarray, r0: float) -> np.ndarray:
    """Return what turbulence with its tilt removed passes of `frequency`, in cycles/px (Fried 1966)."""
    baseline = frequency * optics.field * optics.step
    diameter = 2 * optics.step * np.sqrt(optics.mask.sum() / np.pi)
    untilted = np.maximum(1 - np.cbrt(baseline / diameter), 0)
    return np.asarray(np.exp(-3.44 * _TYPICAL * (baseline / r0) ** (5 / 3) * untilted))


def kinds_of_blur(optics: Optics, apertures: Apertures) -> tuple[np.ndarray, np.ndarray]:
    """Return each kind's transfer function, and the kind of each subaperture. The first is that of a whole one."""
    steps = np.zeros(len(apertures.lit), int)
    steps[apertures.cut] = np.digitize(apertures.lit[apertures.cut] / apertures.lit.max(), _LIT_STEPS)
    transfers, kinds = [optics.perfect_transfer()], np.zeros_like(steps)
    for step in np.unique(steps[steps > 0]):
        assert apertures.amplitudes is not None
        kinds[steps == step] = len(transfers)
        transfers.append(optics.perfect_transfer(apertures.amplitudes[steps == step]))
    return np.array(transfers), kinds


class ShiftedImages:
    """Holds the square root of the light, in which photon noise is the same everywhere.

    `pixels` are the field's rows and columns that are wanted, and an image may move `reach` px each way.
    """

    def __init__(self, optics: Optics, apertures: Apertures, pixels: range, reach: int) -> None:
        self._optics, self._reach = optics, reach
        whole = np.arange(pixels.start - reach, pixels.stop + reach)
        self.phases = _MOST_PHASES
        while self.phases**2 * len(whole) ** 2 * 4 > _MOST_BYTES:
            self.phases //= 2
        self._down, self._across = optics.frequencies()
        self._transfers, self._kinds = kinds_of_blur(optics, apertures)
        places = whole + np.arange(self.phases)[:, None] / self.phases
        self._waves_down = np.exp(2j * np.pi * places[:, :, None] * self._down).astype(np.complex64)
        # The spectrum of a real image has only the columns from 0 up, and each but the first stands for two.
        across = np.exp(2j * np.pi * places[:, None] * self._across[:, None]) * np.where(self._across, 2, 1)[:, None]
        self._waves_across = np.concatenate([across.real, -across.imag], axis=1, dtype=np.float32)
        self._roots = np.zeros((len(self._transfers), self.phases, self.phases, len(whole), len(whole)), np.float32)
        self._views: dict[tuple[int, int], Windows] = {}
        self._stale: list[tuple[int, ...]] = []
        self.peak = 0.0
        """The greatest root that it has ever held."""

    def show(self, spectrum: np.ndarray, r0: float, at_once: bool) -> None:
        """Change the scene or the blur. Unless `at_once`, `catch_up` spreads the work over the next frames."""
        blur = short_exposure_blur(self._optics, np.hypot(self._down[:, None], self._across), r0)
        self._spectra = np.asarray(spectrum[:, : len(self._across)] * self._transfers * blur, np.complex64)
        self._stale += [row for row in np.ndindex(self._roots.shape[:2]) if row not in self._stale]
        while at_once and self._stale:
            self.catch_up()

    def catch_up(self) -> None:
        """Draw one more row of phases anew, if any is out of date."""
        if self._stale:
            kind, phase = self._stale.pop(0)
            rows, images = self._waves_down[phase] @ self._spectra[kind], self._roots[kind, phase]
            np.matmul(np.concatenate([rows.real, rows.imag], axis=1), self._waves_across, out=images)
            np.sqrt(np.maximum(images, 0, out=images), out=images)
            self.peak = max(self.peak, float(images.max()))

    def steps_for(self, shifts: np.ndarray) -> np.ndarray:
        """Return the nearest moves that it holds, in 1 / `phases` px."""
        most = self._reach * self.phases
        return np.asarray(np.minimum(np.maximum(np.rint(shifts * self.phases), -most), most).astype(np.intp))

    def cut(self, steps: np.ndarray, rows: slice, columns: slice) -> np.ndarray:
        """Return a new (n, rows, columns) array of the images that are moved by `steps`, (2, n)."""
        shape = rows.stop - rows.start, columns.stop - columns.start
        if shape not in self._views:
            self._views[shape] = Windows(self._roots, shape)
        (left, top), (phase_x, phase_y) = np.divmod(self._reach * self.phases - steps, self.phases)
        return self._views[shape][self._kinds, phase_y, phase_x, top + rows.start, left + columns.start]
