"""Finding the lenslets in a frame: a flat, spots, or the Sun. Inside this module, points are x + iy in px."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from wfs_server.calibration.lenslets import field_shape, numbering, periods
from wfs_server.calibration.lenslets.cell_centres import LIT
from wfs_server.calibration.lenslets.cleaning import cleaned
from wfs_server.calibration.lenslets.hypotheses import Hypothesis, bases, hypotheses
from wfs_server.calibration.lenslets.kinds import Kind, outline_moves
from wfs_server.calibration.lenslets.light import brightest, highest, lit_area
from wfs_server.calibration.lenslets.one_field import find_field
from wfs_server.calibration.lenslets.periods import pairs
from wfs_server.calibration.lenslets.placing import missed_light, place_lenslets
from wfs_server.config import GeometryConfig
from wfs_server.config.models import MAX_SUBAPERTURES
from wfs_server.errors import InputError

_NAMES = {"stops": "field stops", "touching": "cells that touch", "figures": "spots or figures"}
_TOO_MANY = f"the frame has more than {MAX_SUBAPERTURES:,} lenslets, which is the limit.", "Crop it."
_NO_SEAMS = (
    "the image repeats, but neither the pupil's outline nor a seam shows where one cell ends and the next begins.",
    "If each lenslet shows a spot, give --figure. Else list the lenslets with --centres.",
)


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
    seen: np.ndarray
    """(n,) bool."""
    scatter: float = 0.0
    """Rms distance of the lenslets from the lattice, px."""
    kind: Kind
    side: float
    """Px: the largest square that is clear of the field stop, or the smallest that holds the figure."""
    floor: float
    """Counts where there is no light."""
    missed: int = 0
    """How many lenslets' worth of light has no lenslet near it."""
    blank: bool = False
    """A single field with no scene, which touching cells would resemble."""

    @property
    def spots(self) -> bool:
        return self.kind == "figures"


def with_side(lattice: Lattice, light: np.ndarray, frames: Sequence[np.ndarray], pitch: float) -> Lattice:
    """Return `lattice` with the size of what its lenslets show."""
    points = brightest(light, lattice.centres[lattice.seen] @ [1, 1j], pitch)
    if lattice.kind == "stops" and outline_moves(frames, points, pitch):
        lattice = replace(lattice, kind="figures")
    if lattice.kind == "touching":
        return replace(lattice, side=min(lattice.side, field_shape.side_within_overlaps(light, points, pitch)))
    if lattice.spots:
        return replace(lattice, side=field_shape.figure_side(light, points, pitch))
    clear = field_shape.clear_side(light, points, pitch)
    return replace(lattice, side=clear) if np.isfinite(clear) else lattice


def _single(image: np.ndarray, frames: Sequence[np.ndarray], kind: Kind | None) -> Lattice:
    middle, width, floor, scene = find_field(image)
    lattice = Lattice(
        layout="single",
        centre=(middle.real, middle.imag),
        pitch=width,
        centres=pairs(np.array([middle])),
        seen=np.ones(1, bool),
        kind=kind or "stops",
        side=np.inf,
        floor=floor,
        blank=not scene,
    )
    return with_side(lattice, image - floor, frames, width)


def _numbered(
    indices: np.ndarray, found: np.ndarray, basis: np.ndarray, expected: GeometryConfig | None, kind: Kind, floor: float
) -> Lattice:
    layout = numbering.layout_of(basis)
    units = indices @ numbering.unit_steps(basis, layout, expected.rotation if expected else 0)
    pattern, places = numbering.as_expected(units, expected, layout)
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
        seen=np.isin(np.arange(len(pattern)), places),
        scatter=scatter,
        kind=kind,
        side=np.inf,
        floor=floor,
    )


def _lattice_of(
    hypothesis: Hypothesis, expected: GeometryConfig | None, frames: Sequence[np.ndarray], kind: Kind | None
) -> Lattice:
    shown, tiling, light, floor = hypothesis
    points, indices = periods.lattice_points(light.shape, tiling.origin, tiling.basis)
    indices, found = place_lenslets(light, points, indices, abs(tiling.basis[0]), shown)
    if len(found) > MAX_SUBAPERTURES:
        raise InputError(*_TOO_MANY)
    width = periods.cell_area(tiling.basis) ** 0.5
    if shown == "stops":
        found = found + field_shape.off_centre(light, found, width)
    lattice = _numbered(indices, found, tiling.basis, expected, kind or shown, floor)
    return with_side(
        replace(lattice, side=tiling.side, missed=missed_light(light, found, width, shown)), light, frames, width
    )


def _check_limits(image: np.ndarray, basis: np.ndarray) -> None:
    pitch = abs(basis[0])
    if round(pitch) < field_shape.MIN_CELL:
        raise InputError(
            f"the frame repeats every {pitch:.1f} px, and a lenslet needs {field_shape.MIN_CELL} px or more.",
            "If that pattern is the detector's, give --dark.",
        )
    points = periods.lattice_points(image.shape, 0, basis)[0]
    if len(points) > MAX_SUBAPERTURES:
        peaks = periods.sample(ndimage.maximum_filter(image, round(pitch / 2)), points) - lit_area(image)[1]
        # The dark ring around the lenslets may be within reach of their light.
        ring = 4 * np.sqrt(MAX_SUBAPERTURES)
        if np.count_nonzero(peaks > LIT * highest(peaks)) > MAX_SUBAPERTURES + ring:
            raise InputError(*_TOO_MANY)


def lattices(
    frame: np.ndarray,
    expected: GeometryConfig | None = None,
    *,
    frames: Sequence[np.ndarray] = (),
    kind: Kind | None = None,
    report: Callable[[str], object] = lambda _: None,
) -> Iterator[Lattice]:
    """Yield the lenslets of a mean `frame` by each hypothesis, the likeliest first. With none it raises InputError.

    `expected` only settles the numbering, and the rotation among those that the lattice's symmetry allows. A few of
    the `frames` behind the mean tell a moving disc from a field stop, unless `kind` does. `report` hears each step.
    """
    report("Looking for a pattern that repeats")
    image, frames = cleaned(frame), () if kind else frames
    refusals, any_found, repeats = [], False, False
    for basis in bases(image):
        repeats = True
        _check_limits(image, basis)
        report(f"Placing lenslets {abs(basis[0]):.1f} px apart")
        for hypothesis in hypotheses(image, basis, kind):
            report(f"Measuring each lenslet's centre, as of {_NAMES[hypothesis.kind]}")
            try:
                yield _lattice_of(hypothesis, expected, frames, kind)
                any_found = True
            except InputError as error:
                refusals.append(error)
    if not repeats:
        yield _single(image, frames, kind)
    elif not any_found:
        raise refusals[0] if refusals else InputError(*_NO_SEAMS)
