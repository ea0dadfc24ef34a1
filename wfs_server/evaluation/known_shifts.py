"""The paper's first experiment: images that are identical except for a known shift, noise and a bias mismatch."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from wfs_server.algorithms.mismatch import middle
from wfs_server.evaluation import statistics
from wfs_server.evaluation.imaging import SEARCH, Imager, Sample, field_grid, measure
from wfs_server.evaluation.paper import Row, beside_the_paper
from wfs_server.simulator.scene import Scene

SUBPIXELS = ("1ls", "1qi", "2ls", "2qi")
DIFFERENCES = ("sdf", "adf2", "adf")
MISMATCHES = (*DIFFERENCES, "cfi", "cff", "cff-flat-top")
NOISE, BIAS = 0.005, 0.01
_STEPS = np.array([*range(21), 30, 40, 50, 60]) / 10
_SHIFTS = np.array(list(itertools.product(_STEPS, repeat=2))).T
RANGES = {"all": (-1, 99), "<1": (-1, 1), "<2": (-1, 2), "3-5": (3, 5), ">5": (5, 99)}


class Case(NamedTuple):
    window: int
    noise: float
    noisy_reference: bool
    bias: float
    mismatch: str
    subpixel: str


class KnownShifts(NamedTuple):
    real: np.ndarray
    """(2, n) px."""
    measured: dict[Case, np.ndarray]

    def rows(self) -> Iterator[Row]:
        length = np.hypot(*self.real)
        for case, measured in self.measured.items():
            fit = statistics.fit_line_and_sine(self.real, measured)
            for name, (low, high) in RANGES.items():
                errors = fit.errors(self.real, measured)[:, (length > low) & (length < high)]
                figures = {"sigma": statistics.robust_sigma(errors), "fail_percent": statistics.fail_percent(errors)}
                yield beside_the_paper("known_shifts", case._asdict() | {"shifts": name} | figures | fit._asdict())


def _one_field(
    images: np.ndarray, reference: np.ndarray, random: np.random.Generator
) -> Iterator[tuple[Case, np.ndarray]]:
    noisy_images, noisy_reference = (clean + random.normal(0, NOISE, clean.shape) for clean in (images, reference))
    versions = [(0.0, False, images, reference), (NOISE, False, noisy_images, reference)]
    versions.append((NOISE, True, noisy_images, noisy_reference))
    for window, (noise, both, live, guide), bias in itertools.product((16, 24), versions, (0.0, BIAS)):
        # The covariances subtract the mean, so the paper gives no bias mismatch for them.
        for name in DIFFERENCES if bias else MISMATCHES:
            results = measure(middle(live, window), middle(guide, window + 2 * SEARCH) * (1 + bias), name, SUBPIXELS)
            for subpixel, shifts in zip(SUBPIXELS, results, strict=True):
                yield Case(window, noise, both, bias, name, subpixel), shifts


def run_known_shifts(
    scene: Scene, sample: Sample, seed: int, progress: Callable[[list], Iterable] = iter
) -> KnownShifts:
    random, imager = np.random.default_rng((seed, 1)), Imager(scene, 24 + 2 * SEARCH)
    real, measured = [], defaultdict(list)
    for where in progress(field_grid(sample.fields)):
        real.append(random.choice(_SHIFTS, sample.shifts, replace=False, axis=1))
        for case, shifts in _one_field(*imager.shifted(real[-1], imager.spectrum(where)), random):
            measured[case].append(shifts)
    return KnownShifts(np.hstack(real), {case: np.hstack(measured.pop(case)) for case in list(measured)})
