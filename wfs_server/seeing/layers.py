"""The strength of each layer, from the covariance of the tilts that no mirror has touched.

This is S-DIMM+ (Scharmer and van Werkhoven 2010). With one layer and one region it is a DIMM with every pair.
"""

import numpy as np
from numpy import linalg

from wfs_server.seeing.model import WAVELENGTH

HEIGHTS = np.array([0, 0.5, 1.2, 2, 3, 4, 5, 6.5, 8, 10, 12, 14, 17, 20]) * 1000
"""Metres. Higher up, the window's averaging blurs the layers together."""
GROUND_M = 1000.0
_USUAL_STRENGTH = 0.1 ** (-5 / 3)
"""Of the generic profile that sets the weights: r0 = 10 cm, with half of it at the ground."""
_FLOOR = 0.2
"""Arcsec of noise in those weights. It keeps the finest patterns, where the model is least exact, from ruling."""
_NO_PATTERN = 1e-4
"""A combination of the loop's modes that makes under this fraction of the strongest one's tilts makes none."""
LARGE_PATTERNS = 6
"""So many of the strongest patterns in open air are ones that every loop corrects."""
_MOST_SHAPES = 256
"""So many patterns fix one layer well enough, and bound the time that a large sensor takes."""
_WAVENUMBER = 2 * np.pi / WAVELENGTH


def cn2_integral(strength: np.ndarray) -> np.ndarray:
    """Return ∫Cn² dh in m^(1/3), of a `strength` that is r0^(-5/3)."""
    return np.asarray(strength / (0.423 * _WAVENUMBER**2))


def fried_parameter(strength: float) -> float | None:
    return float(strength**-0.6) if strength > 0 else None


def isoplanatic_angle(strengths: np.ndarray, heights: np.ndarray) -> float | None:
    """Return θ0 in radians."""
    moment = 2.914 * _WAVENUMBER**2 * np.sum(cn2_integral(strengths) * heights ** (5 / 3))
    return float(moment**-0.6) if moment > 0 else None


def untouched_patterns(subapertures: int, regions: int, interaction: np.ndarray | None) -> np.ndarray:
    """Return orthonormal columns: the patterns with no tip-tilt in any region, and none that the loop can make."""
    touched = np.kron(np.eye(2 * regions), np.ones((subapertures, 1)))
    if interaction is not None:
        touched = np.hstack([touched, np.tile(interaction[:, interaction.any(axis=0)], (regions, 1))])
    patterns, sizes, _ = linalg.svd(touched / np.linalg.norm(touched, axis=0))
    return np.asarray(patterns[:, np.sum(sizes > _NO_PATTERN * sizes[0]) :], np.float32)


class LayerFit:
    """Fits `models`, the covariance of each layer at unit strength, to a measured one within `patterns`."""

    def __init__(self, models: list[np.ndarray], patterns: np.ndarray) -> None:
        generic = _USUAL_STRENGTH / 2 * (models[0] + sum(models) / len(models))
        variances, shapes = linalg.eigh(patterns.T @ generic @ patterns)
        if len(models) == 1:
            # The strongest are all kept, because they show whether a loop is closed.
            kept = np.union1d(
                np.arange(len(shapes))[:: len(shapes) // _MOST_SHAPES + 1], np.arange(len(shapes))[-LARGE_PATTERNS:]
            )
            variances, shapes = variances[kept], shapes[:, kept]
        self.count = len(variances)
        self.shapes = patterns @ shapes
        """The same patterns, from the weakest in open air to the strongest."""
        self.whitening = self.shapes / np.sqrt(np.maximum(variances, 0) + _FLOOR**2)
        """(tilts, count): gives amounts that would be independent, and about equally large."""
        self._layers = np.array([self.whitened(model).ravel() for model in models])
        self._noise = (self.whitening.T @ self.whitening).ravel()
        components = np.vstack([self._layers, self._noise], dtype=float)
        self._normal = components @ components.T
        self.ground = models[0]

    def whitened(self, covariance: np.ndarray) -> np.ndarray:
        return np.asarray(self.whitening.T @ covariance @ self.whitening)

    def strengths(self, covariance: np.ndarray, noise: float | None) -> np.ndarray:
        """Return r0^(-5/3) of each layer. The variance of the tilts' `noise` is fitted too, if it is None."""
        measured = self.whitened(covariance).ravel()
        projected = np.append(self._layers @ measured, self._noise @ measured).astype(float)
        count = len(projected) if noise is None else len(self._layers)
        projected = (projected - (noise or 0) * self._normal[-1])[:count]
        if count == 1:
            return np.asarray(np.maximum(projected / self._normal[0, 0], 0))
        from scipy import optimize

        # The root of the normal matrix gives the same least squares from a few rows.
        sizes, axes = linalg.eigh(self._normal[:count, :count])
        roots = np.sqrt(np.maximum(sizes, np.finfo(np.float32).eps ** 2 * sizes[-1]))
        return np.asarray(optimize.nnls(roots[:, None] * axes.T, axes.T @ projected / roots)[0][: len(self._layers)])

    def variance(self, covariance: np.ndarray, which: slice = slice(None)) -> float:
        """Return the mean variance of `which` of the `shapes`."""
        shapes = self.shapes[:, which]
        return float(np.sum(shapes * (covariance @ shapes), dtype=float) / shapes.shape[1])
