"""The paper's interpolation algorithms (its Table 2). `s[n, j, i]` is the 3×3 mismatch around the minimum."""

from typing import NamedTuple

import numpy as np


class Conic(NamedTuple):
    """f(x, y) = a1 + a2 x + a3 x² + a4 y + a5 y² + a6 xy."""

    a2: np.ndarray
    a3: np.ndarray
    a4: np.ndarray
    a5: np.ndarray
    a6: np.ndarray


def _conic(row: np.ndarray, column: np.ndarray, s: np.ndarray) -> Conic:
    return Conic(
        a2=(row[:, 2] - row[:, 0]) / 2,
        a3=(row[:, 2] - 2 * row[:, 1] + row[:, 0]) / 2,
        a4=(column[:, 2] - column[:, 0]) / 2,
        a5=(column[:, 2] - 2 * column[:, 1] + column[:, 0]) / 2,
        a6=(s[:, 2, 2] - s[:, 2, 0] - s[:, 0, 2] + s[:, 0, 0]) / 4,
    )


def quadratic_interpolation(s: np.ndarray) -> Conic:
    """2QI and 1QI: the conic through the centre row and column, with the cross term from the corners."""
    return _conic(s[:, 1, :], s[:, :, 1], s)


def least_squares(s: np.ndarray) -> Conic:
    """2LS and 1LS: the conic that fits all nine values best."""
    return _conic(s.mean(axis=1), s.mean(axis=2), s)


def minimum_2d(conic: Conic) -> np.ndarray:
    a2, a3, a4, a5, a6 = conic
    return np.asarray(np.array([2 * a2 * a5 - a4 * a6, 2 * a3 * a4 - a2 * a6]) / (a6**2 - 4 * a3 * a5))


def minimum_1d(conic: Conic) -> np.ndarray:
    return np.array([-conic.a2 / (2 * conic.a3), -conic.a4 / (2 * conic.a5)])


def interpolate(s: np.ndarray, name: str) -> np.ndarray:
    """(2, n): where the minimum lies from the middle of `s`, by "2qi", "2ls", "1qi" or "1ls"."""
    conic = quadratic_interpolation(s) if name.endswith("qi") else least_squares(s)
    with np.errstate(divide="ignore", invalid="ignore"):
        return minimum_2d(conic) if name.startswith("2") else minimum_1d(conic)
