"""The name of a lattice, and the order of its lenslets. Points and steps are x + iy."""

import numpy as np
from scipy import spatial

from wfs_server.config import GeometryConfig
from wfs_server.config.layout import unit_lattice

_TOLERANCE = 0.06
"""In the ratio of the two steps, and in the cosine between them."""
_MOST = 0.75
"""The part of an expected pattern that must be there for its numbering to be kept."""


def layout_of(basis: np.ndarray) -> str:
    cosine, equal = abs(np.cos(np.angle(basis[1] / basis[0]))), abs(abs(basis[1] / basis[0]) - 1) < _TOLERANCE
    if cosine < _TOLERANCE:
        return "square" if equal else "rectangular"
    return "hex" if equal and abs(cosine - 0.5) < _TOLERANCE else "skewed"


def unit_steps(basis: np.ndarray, layout: str, rotation: float) -> np.ndarray:
    """`basis` on the exact lattice whose rows have a pitch of 1, turned by the symmetry nearest `rotation`."""
    if layout in ("hex", "square"):
        symmetry = np.pi / 3 if layout == "hex" else np.pi / 2
        turns = np.round(np.angle(basis / basis[0]) / symmetry)
        return np.asarray(
            np.exp(1j * symmetry * (turns + round((np.angle(basis[0]) - np.radians(rotation)) / symmetry)))
        )
    steps = np.array([*basis, min(basis[0] + basis[1], basis[0] - basis[1], key=abs)])
    steps = np.append(steps, -steps)
    return np.asarray(basis / steps[np.abs(np.angle(steps / np.exp(1j * np.radians(rotation)))).argmin()])


def as_expected(units: np.ndarray, expected: GeometryConfig | None, layout: str) -> tuple[np.ndarray, np.ndarray]:
    """The lattice's points in order, and the place of each of `units` among them.

    If the lenslets found are most of the expected pattern, that pattern is kept, so a dead one renumbers no other.
    """
    if expected and layout in ("hex", "square") and expected.layout in (layout, "list"):
        pattern = np.array(unit_lattice(layout, expected.count)) @ [1, 1j]
        if _MOST * len(pattern) <= len(units) <= len(pattern):
            moves = (units[:, None] - pattern[np.abs(pattern).argsort()[:7]]).ravel()
            pattern = pattern + moves[np.abs(moves - units.mean()).argmin()]
            tree = spatial.KDTree(np.stack([pattern.real, pattern.imag], axis=1))
            distances, places = tree.query(np.stack([units.real, units.imag], axis=1))
            if distances.max() < _TOLERANCE:
                return pattern, places
    order = np.lexsort((units.real, np.round(units.imag, 3)))
    return units[order], np.argsort(order)
