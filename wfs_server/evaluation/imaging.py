"""Subaperture images for the experiments, from the simulator's optics, and their measurement."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from wfs_server.algorithms.search import Method
from wfs_server.backends.interface import Meter
from wfs_server.backends.native import NO_DISTANCES, Finisher
from wfs_server.backends.numpy import NumpyMeter
from wfs_server.backends.selection import open_backend
from wfs_server.measurement import Measurement
from wfs_server.plan import Plan
from wfs_server.sensor.images import stack_plan
from wfs_server.simulator.optics import Optics, field_for
from wfs_server.simulator.scene import Scene

SEARCH = 8
CONTRAST = 0.03
SMALLEST_SCENE = 24.0
"""Arcsec: the largest reference, with room to move."""
_BATCH = 256


@dataclass(frozen=True, kw_only=True)
class Sample:
    """How much of each experiment to run."""

    fields: int
    """Known shifts: subfields along each side of the scene."""
    shifts: int
    """Known shifts: how many of the paper's 625 to take in each subfield."""
    references: int
    """Seeing: a power of two."""
    partners: int
    """Seeing: live images for each reference, a power of two."""


DEFAULT = Sample(fields=6, shifts=125, references=64, partners=32)
FULL = Sample(fields=17, shifts=625, references=256, partners=2048)


class Imager:
    """Images of `side` px, with a mean near 1 and the given contrast, anywhere in a scene."""

    def __init__(self, scene: Scene, side: int, plate_scale: float = 0.41, optics: Optics | None = None) -> None:
        self._scene, self._side = scene, side
        self.optics = optics or Optics(field=field_for(side), plate_scale=plate_scale, wavelength=500e-9, width=0.0955)
        self._max_offset = np.maximum(np.array(scene.image.shape[::-1]) * scene.scale - (side + 6) * plate_scale, 0) / 2
        spots = [(x, y) for x in (-0.6, 0.6) for y in (-0.6, 0.6)]
        self._own_contrast = np.sqrt(np.mean([self.optics.contrast(self._plain(spot)) ** 2 for spot in spots]))

    def _plain(self, where: Sequence[float]) -> np.ndarray:
        return self.optics.spectrum(self._scene, tuple(self._max_offset * np.asarray(where)))

    def spectrum(self, where: Sequence[float], contrast: float = CONTRAST) -> np.ndarray:
        """`where` is (x, y), each from -1 to 1 across the usable scene. One bias sets the contrast everywhere."""
        spectrum = self._plain(where) * np.float32(contrast / self._own_contrast)
        spectrum[0, 0] += 1 - contrast / self._own_contrast
        return spectrum

    def images(self, phases: np.ndarray, spectrum: np.ndarray) -> np.ndarray:
        parts = [phases[first : first + _BATCH] for first in range(0, len(phases), _BATCH)]
        return np.concatenate([self.optics.images(part, spectrum, self._side) for part in parts])

    def shifted(self, shifts: np.ndarray, spectrum: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Perfect images moved by `shifts` (2, n) px, and the one that is not moved."""
        images = self.images(self.optics.plane(np.pad(shifts, ((0, 0), (0, 1))) * self.optics.plate_scale), spectrum)
        return images[:-1], images[-1]


def field_grid(count: int) -> list[tuple[float, float]]:
    steps = np.linspace(-1, 1, count).tolist()
    return [(x, y) for y in steps for x in steps]


def measure(images: np.ndarray, reference: np.ndarray, name: str, subpixels: Sequence[str]) -> list[np.ndarray]:
    """(2, n) shifts for each interpolation, NaN where flagged, by the paper's processing: no intensity matching.

    This is `measure_shifts`, with one search shared among the interpolations.
    """
    mismatch, _, apodization = name.partition("-")
    method = Method(mismatch=mismatch, subpixel=subpixels[0], apodization=apodization or "hamming", normalize=False)
    plan, frame = stack_plan(images, reference, method, min_correlation=0)
    meter = open_backend("cpu" if method.differences else "numpy", method).meter(plan)
    results = [meter.measure(frame)] if len(subpixels) == 1 else _each_interpolation(meter, plan, frame, subpixels)
    return [np.where(m.valid, m.shifts, np.nan) for m in results]


def _each_interpolation(meter: Meter, plan: Plan, frame: np.ndarray, names: Sequence[str]) -> list[Measurement]:
    found = meter.match(frame) if isinstance(meter, NumpyMeter) else (meter.search(frame), NO_DISTANCES)
    return [Finisher(replace(plan, method=replace(plan.method, subpixel=name)))(frame, *found) for name in names]
