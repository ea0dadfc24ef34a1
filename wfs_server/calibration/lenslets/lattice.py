"""The lenslets that were found: the name of their lattice, and their order. Points and steps are x + iy, in px."""

from dataclasses import dataclass

import numpy as np
from scipy import spatial

from wfs_server.calibration.lenslets.field_shape import Kind
from wfs_server.calibration.lenslets.periods import pairs
from wfs_server.config import GeometryConfig
from wfs_server.config.layout import unit_lattice

_TOLERANCE = 0.06
"""In the ratio of the two steps, and in the cosine between them."""
_MOST_FOUND = 0.75
"""The fraction of an expected pattern that must be there for its numbering to be kept."""


@dataclass(frozen=True, kw_only=True)
class Lattice:
    layout: str
    """hex, square, rectangular, skewed, listed or single."""
    centre: tuple[float, float]
    pitch: float
    """Along a row, px."""
    rotation: float = 0.0
    """Degrees."""
    centres: np.ndarray
    """(n, 2) px, in the order of the subapertures: each lenslet's own centre, or if unlit the lattice's."""
    lit: np.ndarray
    """(n,) bool."""
    scatter: float = 0.0
    """Rms distance of the lenslets from the lattice, px."""
    kind: Kind
    side: float = np.inf
    """Px: the largest square that is clear of the field stop, or the smallest that holds the figure."""
    floor: float
    """Counts where there is no light."""
    missed: int = 0
    """How many lenslets' worth of light has no lenslet near it."""
    aligned: bool = True
    """False if seams have placed the cells, and the pupil's rim would place them clearly better."""
    blank: bool = False
    """A single field with no scene, which touching cells would resemble."""

    @property
    def spots(self) -> bool:
        return self.kind == "figures"

    @property
    def lit_points(self) -> np.ndarray:
        return np.asarray(self.centres[self.lit] @ [1, 1j])


def layout_of(basis: np.ndarray) -> str:
    ratio = basis[1] / basis[0]
    cosine = abs(np.cos(np.angle(ratio)))
    equal = abs(abs(ratio) - 1) < _TOLERANCE
    if cosine < _TOLERANCE:
        return "square" if equal else "rectangular"
    return "hex" if equal and abs(cosine - 0.5) < _TOLERANCE else "skewed"


def _unit_steps(basis: np.ndarray, layout: str, rotation: float) -> np.ndarray:
    """`basis` on the exact lattice whose rows have a pitch of 1, turned by the symmetry nearest `rotation`."""
    if layout in ("hex", "square"):
        symmetry = np.pi / 3 if layout == "hex" else np.pi / 2
        turns = np.round(np.angle(basis / basis[0]) / symmetry)
        first_turn = round((np.angle(basis[0]) - np.radians(rotation)) / symmetry)
        return np.asarray(np.exp(1j * symmetry * (turns + first_turn)))
    steps = np.array([*basis, min(basis[0] + basis[1], basis[0] - basis[1], key=abs)])
    steps = np.append(steps, -steps)
    angles = np.angle(steps / np.exp(1j * np.radians(rotation)))
    return np.asarray(basis / steps[np.abs(angles).argmin()])


def _as_expected(units: np.ndarray, expected: GeometryConfig | None, layout: str) -> tuple[np.ndarray, np.ndarray]:
    """The lattice's points in order, and the place of each of `units` among them.

    If the lenslets found are most of the expected pattern, that pattern is kept, so a dead one renumbers no other.
    """
    if expected and layout in ("hex", "square") and expected.layout in (layout, "list"):
        pattern = np.array(unit_lattice(layout, expected.count)) @ [1, 1j]
        if _MOST_FOUND * len(pattern) <= len(units) <= len(pattern):
            moves = (units[:, None] - pattern[np.abs(pattern).argsort()[:7]]).ravel()
            pattern = pattern + moves[np.abs(moves - units.mean()).argmin()]
            distances, places = spatial.KDTree(pairs(pattern)).query(pairs(units))
            if distances.max() < _TOLERANCE:
                return pattern, places
    order = np.lexsort((units.real, np.round(units.imag, 3)))
    return units[order], np.argsort(order)


def numbered_lattice(
    indices: np.ndarray, found: np.ndarray, basis: np.ndarray, expected: GeometryConfig | None, kind: Kind, floor: float
) -> Lattice:
    """Return the lattice through the centres `found`, which lie `indices` steps of `basis` from some origin."""
    layout = layout_of(basis)
    units = indices @ _unit_steps(basis, layout, expected.rotation if expected else 0)
    pattern, places = _as_expected(units, expected, layout)
    pattern = pattern - pattern.mean()
    step, centre = np.polyfit(pattern[places], found, 1)
    terms = np.stack([pattern**0, pattern, pattern.conj()], axis=1)
    centres = terms @ np.linalg.lstsq(terms[places], found)[0]
    scatter = float(np.sqrt(np.mean(np.abs(centres[places] - found) ** 2)))
    centres[places] = found
    return Lattice(
        layout=layout,
        centre=(float(centre.real), float(centre.imag)),
        pitch=float(abs(step)),
        rotation=float(np.degrees(np.angle(step))),
        centres=pairs(centres),
        lit=np.isin(np.arange(len(pattern)), places),
        scatter=scatter,
        kind=kind,
        floor=floor,
    )
