"""From tilts to modes: Zernike coefficients, or the product with the user's own matrix."""

import numpy as np

from wfs_server.backends.combined import ModeFit, ZernikeTables
from wfs_server.config import Config
from wfs_server.config.matrix import read_matrix
from wfs_server.pupil.geometry import pupil, zernike_tilts
from wfs_server.pupil.zernike import kolmogorov_variance, noll_orders

_LEAKING_ORDERS = 4
"""So many radial orders beyond the fitted ones cause most of the leak into them."""
_WHITE_FRACTION = 0.25
"""Finer turbulence leaks too, above all into tip and tilt: about as white noise of this fraction of its power would."""
_MAX_LEAK = 10
"""A combination of modes is left at zero if higher ones would leak so many times its own variance into it."""
_ROUNDING = 1e-6
"""A combination that gives under this fraction of the strongest one's tilts is not seen at all."""
_FEWEST_TERMS, _MOST_TERMS = 20, 65
"""The low modes that stand in for unknown tilts. Fewer are a poor model, and the cost grows as their cube."""
_USUAL_R0 = 0.1
"""Metres at 500 nm. Each frame's own tilts scale the prior from there."""
_MICRONS_PER_RADIAN = 0.5 / (2 * np.pi)
_DEFOCUS = 4
"""Noll's number."""
_UNMODELLED_TILT = 0.3
"""Arcsec rms that the modes beyond the low ones give a tilt at `_USUAL_R0`, roughly. It is only the fit's start."""


def _least_squares(fitted: np.ndarray, rms: np.ndarray, higher: np.ndarray) -> np.ndarray:
    """Return the matrix that fits the modes, less the combinations that the pupil cannot tell from `higher` ones."""
    patterns, sizes, combinations = np.linalg.svd(fitted * rms, full_matrices=False)
    leaked = np.sum((patterns.T @ higher) ** 2, axis=1)
    seen = (leaked < _MAX_LEAK * sizes**2) & (sizes > _ROUNDING * sizes[0])
    return np.asarray(rms[:, None] * (combinations[seen].T / sizes[seen]) @ patterns[:, seen].T)


def _leaks(fitted: np.ndarray, matrix: np.ndarray, higher: np.ndarray) -> np.ndarray:
    """Return the variance that the `higher` modes' tilts give each mode, over that which the fit leaves of them."""
    leaked = matrix @ higher
    freedom = max(len(fitted) - len(matrix), 1)
    left = np.sum((higher - fitted @ leaked) ** 2) / freedom
    of_the_next_orders = np.sum(leaked**2, axis=1) / max(left, _ROUNDING * np.mean(higher**2))
    return np.asarray(of_the_next_orders + _WHITE_FRACTION * np.sum(matrix**2, axis=1))


def zernike_fit(config: Config) -> ModeFit:
    """Return the least-squares fit to the whole pupil, and the prior with which unknown tilts are filled in."""
    count = config.modes.zernike
    terms = min(max(count, _FEWEST_TERMS), _MOST_TERMS)
    order = noll_orders(count + 1)[0] + _LEAKING_ORDERS
    tilts = zernike_tilts(config, order * (order + 3) // 2)
    strength = (2 * pupil(config)[1] / _USUAL_R0) ** (5 / 3) * _MICRONS_PER_RADIAN**2
    turbulence = strength * np.array([kolmogorov_variance(j) for j in range(2, tilts.shape[1] + 2)])
    # With Kolmogorov's own spectrum, any slope in a small patch would pass for a large tip, which a closed loop does
    # not have. So tip and tilt count as defocus does, and the spectrum falls half as steeply.
    defocus = strength * kolmogorov_variance(_DEFOCUS)
    prior = np.sqrt(np.minimum(turbulence, defocus) * defocus)
    largest = np.maximum(prior, turbulence)
    fitted, higher = tilts[:, :count], (tilts * np.sqrt(turbulence))[:, count:]
    matrix = _least_squares(fitted, np.sqrt(turbulence[:count]), higher)
    tables = ZernikeTables(
        normal=fitted.T @ fitted,
        basis=tilts[:, :terms] * np.sqrt(prior[:terms]),
        prior=largest[:count],
        overhang=(largest / prior - 1)[:terms],
        unseen=(np.eye(count) - matrix @ fitted) ** 2 @ largest[:count],
        leaks=_leaks(fitted, matrix, higher),
        first_ridge=_UNMODELLED_TILT**2,
    )
    return ModeFit(matrix, tables)


def mode_fit(config: Config) -> ModeFit | None:
    """Return what `[modes]` asks for, or None."""
    if config.modes.matrix:
        return ModeFit(read_matrix(config))
    return zernike_fit(config) if config.modes.zernike else None
