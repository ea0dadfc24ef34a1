"""Windows as fractions of their mean light, and the measures that weigh a pattern in them against the scene."""

import numpy as np

from wfs_server.algorithms.intensity import subtract_plane

DOMINANT = 0.5
"""Windows are mostly a pattern if it holds more than this fraction of their match."""
SKY_CHANGE = 1.5
"""Detail that changes by this factor is that of another sky, as when haze comes or a scene appears."""
_SIGMAS = 3
"""A pattern's curvature counts as far as it exceeds so many times the error that its noise gives it."""
_LINE_RATIO = 25.0
"""The Nyquist frequency holds a pattern if it has so many times the power of the frequencies beside it."""
_BESIDE_CYCLES = 3
"""Those lie so many cycles per window off, which is beyond the spread of a Hann taper."""


def relative(windows: np.ndarray) -> np.ndarray:
    """Return (n, N, N) float32: each window over its mean, less its plane. One with no light, or a NaN, gives zeros."""
    with np.errstate(all="ignore"):
        means = windows.mean(axis=(1, 2), keepdims=True)
        usable = np.isfinite(means) & (means > 0)
        return np.asarray(subtract_plane(np.where(usable, windows / means, 1)), np.float32)


def gradients(windows: np.ndarray) -> np.ndarray:
    """Return (2, n, N − 2, N − 2): the gradients along x and y. A match is held by these, and not by the light."""
    return np.array([windows[:, 1:-1, 2:] - windows[:, 1:-1, :-2], windows[:, 2:, 1:-1] - windows[:, :-2, 1:-1]]) / 2


def mean_product(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return (n,): the mean product of two stacks of `gradients`."""
    return np.asarray(np.einsum("anyx,anyx->n", first, second) / first[0, 0].size)


def projection_on(pattern: np.ndarray, windows: np.ndarray) -> float:
    """Return how much of `pattern` there is in `windows`: 1 if it is all there, and about 0 if it is not."""
    # Gradients are blind to what alternates from pixel to pixel.
    wanted, nyquist = gradients(pattern), nyquist_part(pattern)
    shared = mean_product(wanted, gradients(windows)) + np.mean(nyquist * windows, axis=(1, 2))
    own = mean_product(wanted, wanted) + np.mean(nyquist**2, axis=(1, 2))
    return float(shared.sum() / max(own.sum(), 1e-30))


def _nyquist_basis(side: int) -> np.ndarray:
    """Return (3, N, N): alternating columns, alternating rows and a chequerboard, each of zero mean and unit rms."""
    signs = (-1.0) ** np.arange(side)
    signs = (signs - signs.mean()) / signs.std()
    return np.array(np.broadcast_arrays(signs, signs[:, None], np.outer(signs, signs)), np.float32)


def nyquist_part(windows: np.ndarray) -> np.ndarray:
    """Return what in `windows` alternates from pixel to pixel, whatever its cause."""
    nyquist = _nyquist_basis(windows.shape[-1])
    return np.asarray(np.tensordot(np.tensordot(windows, nyquist, ((1, 2), (1, 2))) / nyquist[0].size, nyquist, 1))


def pixel_pattern(windows: np.ndarray) -> np.ndarray:
    """Return what the detector has added to `relative` windows at the scale of a pixel, as one frame shows it.

    No optics pass a line at two pixels per cycle with nothing beside it. Columns of two gains or a colour mosaic do.
    """
    side = windows.shape[-1]
    taper, pixels = np.hanning(side + 2)[1:-1], np.arange(side)

    def power(along_x: float, along_y: float) -> float:
        x, y = (taper * np.exp(2j * np.pi * frequency * pixels) for frequency in (along_x, along_y))
        return float(np.mean(np.abs(windows @ x @ y) ** 2))

    beside = 0.5 - _BESIDE_CYCLES / max(side, 16)
    lines = (power(0.5, 0) > _LINE_RATIO * power(beside, 0), power(0, 0.5) > _LINE_RATIO * power(0, beside))
    if not (any(lines) or power(0.5, 0.5) > _LINE_RATIO * power(beside, beside)):
        return np.zeros_like(windows)
    return nyquist_part(windows)


def curvature(windows: np.ndarray, sigmas: float = 0) -> np.ndarray:
    """Return (2, n): how firmly each window fixes a shift along x and along y, less `sigmas` times its error.

    It is the mean square change over one pixel, which is the curvature of a mismatch. White noise adds nothing to it.
    """
    found = []
    for changes in (np.diff(windows, axis=2), np.diff(windows, axis=1).swapaxes(1, 2)):
        # The next row shares the structure, and none of the noise.
        shared = np.abs(np.mean(changes[:, 1:] * changes[:, :-1], axis=(1, 2)))
        noise = np.mean(changes**2, axis=(1, 2)) - shared
        found.append(np.maximum(shared - sigmas * noise / windows.shape[-1], 0))
    return np.array(found)


def pattern_fractions(pattern: np.ndarray, windows: np.ndarray) -> np.ndarray:
    """Return (n,): the fraction of the match of each `relative` window that `pattern` holds, along its worse axis."""
    nyquist = nyquist_part(pattern)
    of_nyquist = np.array([np.mean(np.diff(nyquist, axis=axis) ** 2, axis=(1, 2)) for axis in (2, 1)])
    held = curvature(pattern - nyquist, _SIGMAS) + of_nyquist
    whole = curvature(windows - nyquist) + of_nyquist
    # Noise can all but cancel one window's measure, and all windows show the same scene.
    whole = np.maximum(whole, np.median(whole, axis=1, keepdims=True))
    return np.asarray(np.minimum(held / np.maximum(whole, 1e-30), 1).max(axis=0))


def pattern_fraction(pattern: np.ndarray, windows: np.ndarray) -> float:
    """Return the median `pattern_fractions` of the windows for which a pattern is known."""
    known = pattern.any(axis=(1, 2))
    return float(np.median(pattern_fractions(pattern[known], windows[known]))) if known.any() else 0.0
