"""The paper's second experiment: pairs of subaperture images through independent Kolmogorov wavefronts."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np
from scipy import spatial, stats

from wfs_server.algorithms.mismatch import middle
from wfs_server.evaluation import statistics
from wfs_server.evaluation.imaging import SEARCH, Imager, Sample, measure
from wfs_server.evaluation.paper import Row, beside_the_paper
from wfs_server.simulator.optics import Optics
from wfs_server.simulator.scene import Scene

R0_CM = (5, 7, 10, 15, 20)
MISMATCHES = ("sdf", "adf2", "cfi", "cff")
SETUPS = {0.41: (16, 24, 36), 0.287: (24,), 0.533: (24,)}
"""Windows by image scale: the paper bins 0.041 arcsec pixels by 10, 7 and 13."""
NOISES = (0.0, 0.01)
_STRATIFIED_MODES = 10
_SAME_VARIANCE = 1e-6
"""Modes that an aperture's symmetry makes alike differ by a smaller fraction than this, which is rounding."""


def _in_a_fixed_basis(variances: np.ndarray, modes: np.ndarray) -> np.ndarray:
    """Choose the signs of `modes`, and the mixture of equal ones, which each host's LAPACK would choose differently."""
    alike = np.isclose(variances, variances[:, None], rtol=_SAME_VARIANCE, atol=0)
    probes = np.random.default_rng(0).normal(size=modes.shape)
    mixtures, triangle = np.linalg.qr(modes.T @ probes * alike)
    return np.asarray(modes @ mixtures * np.sign(np.diag(triangle)))


class Wavefronts:
    """Phases over one subaperture for r0 = 1 m, from the Karhunen–Loève modes of Kolmogorov's structure function."""

    def __init__(self, optics: Optics, random: np.random.Generator) -> None:
        self._inside, self._random = optics.mask > 0, random
        points = np.stack(np.meshgrid(optics.axis, optics.axis), axis=-1)[self._inside]
        structure = 6.88 * spatial.distance.cdist(points, points) ** (5 / 3)
        structure -= structure.mean(axis=0)
        variances, modes = np.linalg.eigh(-(structure - structure.mean(axis=1, keepdims=True)) / 2)
        modes = _in_a_fixed_basis(variances, modes)
        self._modes = (modes * np.sqrt(np.maximum(variances, 0))).T[::-1]

    def draw(self, count: int) -> np.ndarray:
        """A small sample that has the statistics of a large one.

        The leading modes follow a Sobol sequence. The second half repeats the first with tip and tilt reversed, so that
        no chance correlation of the tilt with the blur enters the slope.
        """
        weights = self._random.normal(size=(count // 2, len(self._modes)))
        even = stats.qmc.Sobol(_STRATIFIED_MODES, seed=self._random).random(count // 2)
        weights[:, :_STRATIFIED_MODES] = stats.norm.ppf(even)
        weights = np.concatenate([weights, weights])
        weights[count // 2 :, :2] *= -1
        phases = np.zeros((count, *self._inside.shape), np.float32)
        phases[:, self._inside] = weights @ self._modes
        return phases


def _figures(z_tilt: np.ndarray, g_tilt: np.ndarray, measured: np.ndarray, scale: float) -> Row:
    """From px; the σ are in arcsec."""
    fit, g_fit = (statistics.fit_line_and_sine(tilt, measured) for tilt in (z_tilt, g_tilt))
    errors = fit.errors(z_tilt, measured)
    return {
        "sigma_tilt": scale * float(z_tilt.std()),
        "sigma_shift": scale * statistics.robust_sigma(measured),
        "sigma_err": scale * statistics.robust_sigma(errors),
        "fail_percent": statistics.fail_percent(errors),
        **fit._asdict(),
        "g_tilt_sigma_err": scale * statistics.robust_sigma(g_fit.errors(g_tilt, measured)),
        "g_tilt_p1": g_fit.p1,
    }


def run_seeing(
    scene: Scene,
    sample: Sample,
    seed: int,
    progress: Callable[[list], Iterable] = iter,
    setups: dict[float, tuple[int, ...]] = SETUPS,
    mismatches: Sequence[str] = MISMATCHES,
) -> Iterator[Row]:
    for scale, windows in setups.items():
        random = np.random.default_rng((seed, 2))
        imager = Imager(scene, max(windows) + 2 * SEARCH, scale)
        optics, wavefronts = imager.optics, Wavefronts(imager.optics, random)
        tilts = []
        measured: dict[tuple, list[np.ndarray]] = defaultdict(list)
        places = random.uniform(-1, 1, (sample.references // 2, 2)).tolist() * 2
        for reference, where in progress(list(zip(wavefronts.draw(sample.references), places, strict=True))):
            # As in the paper, every r0 scales the same wavefronts.
            phases = np.concatenate([wavefronts.draw(sample.partners), reference[None]])
            both = np.array([optics.z_tilts(phases), optics.g_tilts(phases)]) / scale
            tilts.append(both[..., :-1] - both[..., -1:])
            spectrum = imager.spectrum(where)
            for r0 in R0_CM:
                clean = imager.images(phases * np.float32((r0 / 100) ** (-5 / 6)), spectrum)
                for noise in NOISES:
                    images = clean + noise * random.standard_normal(clean.shape, np.float32) if noise else clean
                    for window, name in itertools.product(windows, mismatches):
                        pair = middle(images[:-1], window), middle(images[-1], window + 2 * SEARCH)
                        measured[window, r0, noise, name] += measure(*pair, name, ["2qi"])
        z_tilt, g_tilt = np.concatenate(tilts, axis=-1)
        for (window, r0, noise, name), shifts in sorted(measured.items()):
            case = {"window": window, "scale": round(scale, 2), "r0_cm": r0, "noise": noise, "mismatch": name}
            strength = (r0 / 100) ** (-5 / 6)
            figures = _figures(z_tilt * strength, g_tilt * strength, np.hstack(shifts), scale)
            yield beside_the_paper("seeing", case | figures)
