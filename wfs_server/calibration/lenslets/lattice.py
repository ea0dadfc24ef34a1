"""Finding the lenslets in a frame: a flat, spots, or the Sun. Inside this module, points are x + iy in px."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage, spatial

from wfs_server.calibration.lenslets import field_shape, numbering, periods
from wfs_server.calibration.lenslets.cell_centres import LIT, figure_centres, lit_stops, outline_centres, stop_centres
from wfs_server.calibration.lenslets.cleaning import cleaned
from wfs_server.calibration.lenslets.field_shape import Kind, lit_area
from wfs_server.calibration.lenslets.hypotheses import Hypothesis, bases, hypotheses
from wfs_server.calibration.lenslets.one_field import NOT_FOUND, OUTLINE_ONLY, find_field
from wfs_server.config import GeometryConfig
from wfs_server.errors import InputError

MAX_LENSLETS = 16384
"""As `geometry.count`."""
_MAX_JOINT_FIT = 400
"""More field stops than this, if they run into each other, are put on the lattice and not fitted one by one."""
_PASSES = 4
_WELL_LIT = 0.7
"""Light of this part of a typical lenslet's must have a cell."""
_SPECK = 2
"""A patch of stray light that is under so many lenslets in size is a speck or a ghost."""
_NAMES = {"stops": "field stops", "touching": "cells that touch", "figures": "spots or figures"}
_TOO_MANY = f"the frame has more than {MAX_LENSLETS:,} lenslets, which is the limit.", "Crop it."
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


def _pairs(points: np.ndarray) -> np.ndarray:
    return np.stack([points.real, points.imag], axis=1)


def _in_pupil(indices: np.ndarray) -> np.ndarray:
    """Which of the lit lattice points belong to a large group. Specks are alone, or nearly."""
    places = tuple((indices - indices.min(axis=0)).T)
    grid = np.zeros(np.ptp(indices, axis=0) + 1, bool)
    grid[places] = True
    groups = ndimage.label(grid, np.ones((3, 3)))[0][places]
    sizes = np.bincount(groups)
    return np.asarray(sizes[groups] >= 0.1 * sizes.max())


def _smooth_fit(indices: np.ndarray, found: np.ndarray, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """A polynomial in the indices through the finite ones of `found`, and which of them lie near it."""
    i, j = ((indices - indices.mean(axis=0)) / np.maximum(np.ptp(indices, axis=0), 1)).T
    terms = np.stack([i**a * j**b for a in range(degree + 1) for b in range(degree + 1 - a)], axis=1)
    near = np.isfinite(found)
    for _ in range(4):
        if near.sum() < 3:
            raise InputError(*NOT_FOUND)
        fitted = terms @ np.linalg.lstsq(terms[near], found[near])[0]
        misses = np.abs(found - fitted)
        near = misses < max(5 * np.nanmedian(misses), 1.0)
    return fitted, near


def _own_centres(light: np.ndarray, points: np.ndarray, pitch: float, kind: Kind) -> tuple[np.ndarray, np.ndarray]:
    """Which of `points` are lit, and the centres of those: NaN where one cannot be measured."""
    if kind == "figures":
        return figure_centres(light, points, pitch)
    lit, heights = lit_stops(light, points, pitch)
    points = points[lit]
    if kind == "touching" or len(points) < 3:
        return lit, points
    found = outline_centres(light, points, heights, pitch)
    if found is None and len(points) <= _MAX_JOINT_FIT:
        found = stop_centres(light, points, heights, pitch)
    return lit, points if found is None else found


def _lenslets(
    light: np.ndarray, points: np.ndarray, indices: np.ndarray, pitch: float, kind: Kind
) -> tuple[np.ndarray, np.ndarray]:
    """The indices and centres of the lenslets. Aberrations bend a lattice, so the search follows what it has found."""
    for _ in range(_PASSES):
        lit, found = _own_centres(light, points, pitch, kind)
        if lit.sum() < 3:
            raise InputError(*(OUTLINE_ONLY if kind == "touching" else NOT_FOUND))
        inside = _in_pupil(indices[lit])
        members, found = np.flatnonzero(lit)[inside], found[inside]
        fitted, near = _smooth_fit(indices[members], found, 3 if len(found) > 60 else 2 if len(found) > 30 else 1)
        moves = fitted - points[members]
        if np.abs(moves).max() < 0.1 * pitch:
            break
        points = points + moves[spatial.KDTree(indices[members]).query(indices)[1]]
    if not np.nanmedian(np.abs(found - fitted)) < 0.1 * pitch:
        raise InputError(*NOT_FOUND)
    # A spot far from its place is a speck. A stop there is cut or shaded, and its lenslet is where the lattice says.
    keep = (np.abs(found - fitted) < 0.15 * pitch) | (kind != "figures")
    return indices[members[keep]], np.where(near, found, fitted)[keep]


def _with_side(lattice: Lattice, light: np.ndarray, frames: Sequence[np.ndarray], pitch: float) -> Lattice:
    """`lattice` with the size of what its lenslets show."""
    points = field_shape.brightest(light, lattice.centres[lattice.seen] @ [1, 1j], pitch)
    if lattice.kind == "stops" and field_shape.outline_moves(list(frames), lattice.floor, points, pitch):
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
        centres=_pairs(np.array([middle])),
        seen=np.ones(1, bool),
        kind=kind or "stops",
        side=np.inf,
        floor=floor,
        blank=not scene,
    )
    return _with_side(lattice, image - floor, frames, width)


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
        centres=_pairs(centres),
        seen=np.isin(np.arange(len(pattern)), places),
        scatter=scatter,
        kind=kind,
        side=np.inf,
        floor=floor,
    )


def _missed(light: np.ndarray, centres: np.ndarray, pitch: float, kind: Kind) -> int:
    """Return how many lenslets' worth of bright light lies away from all `centres`, and from the frame's edge."""
    step = round(pitch / 3)
    if kind == "figures":
        smooth = ndimage.maximum_filter(ndimage.uniform_filter(light, 3), round(pitch))
    else:
        smooth = ndimage.uniform_filter(light, round(pitch))
    y, x = (np.arange(round(pitch), side - round(pitch), step) for side in light.shape)
    places = x + 1j * y[:, None]
    bright = smooth[np.ix_(y, x)] > _WELL_LIT * np.median(periods.sample(smooth, centres))
    bright[bright] = spatial.KDTree(_pairs(centres)).query(_pairs(places[bright]))[0] > pitch
    patches = np.bincount(ndimage.label(bright)[0][bright]) * step**2 / pitch**2
    return round(patches[patches > _SPECK].sum())


def _lattice_of(
    hypothesis: Hypothesis, expected: GeometryConfig | None, frames: Sequence[np.ndarray], kind: Kind | None
) -> Lattice:
    shown, tiling, light, floor = hypothesis
    points, indices = periods.lattice_points(light.shape, tiling.origin, tiling.basis)
    indices, found = _lenslets(light, points, indices, abs(tiling.basis[0]), shown)
    if len(found) > MAX_LENSLETS:
        raise InputError(*_TOO_MANY)
    width = periods.cell_area(tiling.basis) ** 0.5
    if shown == "stops":
        found = found + field_shape.off_centre(light, found, width)
    lattice = _numbered(indices, found, tiling.basis, expected, kind or shown, floor)
    return _with_side(
        replace(lattice, side=tiling.side, missed=_missed(light, found, width, shown)), light, frames, width
    )


def _check_limits(image: np.ndarray, basis: np.ndarray) -> None:
    pitch = abs(basis[0])
    if round(pitch) < field_shape.MIN_CELL:
        raise InputError(
            f"the frame repeats every {pitch:.1f} px, and a lenslet needs {field_shape.MIN_CELL} px or more.",
            "If that pattern is the detector's, give --dark.",
        )
    points = periods.lattice_points(image.shape, 0, basis)[0]
    if len(points) > MAX_LENSLETS:
        peaks = periods.sample(ndimage.maximum_filter(image, round(pitch / 2)), points) - lit_area(image)[1]
        # The dark ring around the lenslets may be within reach of their light.
        if np.count_nonzero(peaks > LIT * np.percentile(peaks, 99)) > MAX_LENSLETS + 4 * np.sqrt(MAX_LENSLETS):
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


def _steps_between(centres: np.ndarray, pitch: float) -> np.ndarray:
    """Return the two shortest steps from the middle one of `centres`, or upright ones if they lie on a line."""
    points = centres @ [1, 1j]
    steps = sorted(points - points[np.abs(points - points.mean()).argmin()], key=abs)[1:]
    across = [step for step in steps if abs(np.sin(np.angle(step / steps[0]))) > periods.ACROSS]
    return np.array([steps[0], across[0]]) if across else pitch * np.array([1, 1j])


def listed_lattice(
    frame: np.ndarray, centres: np.ndarray, *, frames: Sequence[np.ndarray] = (), kind: Kind | None = None
) -> Lattice:
    """The lenslets at `centres`, (n, 2) px, in that order. The frame only says how much of each can be used."""
    image = cleaned(frame)
    if len(centres) > MAX_LENSLETS:
        raise InputError(f"--centres lists {len(centres):,} lenslets, and the limit is {MAX_LENSLETS:,}.")
    inside = np.all((centres >= 0) & (centres <= np.array(image.shape[::-1]) - 1), axis=1)
    if not inside.all():
        x, y = centres[inside.argmin()]
        raise InputError(
            f"centre {inside.argmin()} of --centres, ({x:g}, {y:g}), is outside the frame of {image.shape[1]} columns "
            f"and {image.shape[0]} rows.",
            "Give x and then y, in px from 0.",
        )
    distances, neighbours = spatial.KDTree(centres).query(centres, 2)
    pitch = float(min(np.median(distances[:, 1]), *image.shape))
    if distances[:, 1].min() < field_shape.MIN_CELL:
        first, second = sorted(neighbours[distances[:, 1].argmin()])
        raise InputError(
            f"centres {first} and {second} of --centres are under {field_shape.MIN_CELL} px apart.",
            "Give px, once each.",
        )
    floor = lit_area(image)[1]
    shown = field_shape.kind_of(image - floor, centres @ [1, 1j], _steps_between(centres, pitch))
    x, y = centres.mean(axis=0)
    lattice = Lattice(
        layout="listed",
        centre=(float(x), float(y)),
        pitch=pitch,
        centres=centres,
        seen=np.ones(len(centres), bool),
        kind=kind or ("stops" if len(centres) == 1 and shown == "touching" else shown),
        side=np.inf,
        floor=floor,
    )
    return _with_side(lattice, image - floor, () if kind else frames, pitch)
