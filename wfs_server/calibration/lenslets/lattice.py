"""Finding the lenslets in a frame: a flat, spots, or the Sun. Inside this module, points are x + iy in px."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage, spatial

from wfs_server.calibration.lenslets import field_shape, numbering, periods
from wfs_server.calibration.lenslets.cell_centres import figure_centres, lit_stops, outline_centres, stop_centres
from wfs_server.calibration.lenslets.field_shape import Kind, lit_area
from wfs_server.calibration.lenslets.one_field import NOT_FOUND, OUTLINE_ONLY, find_field
from wfs_server.calibration.lenslets.seams import fit_seams
from wfs_server.config import GeometryConfig
from wfs_server.errors import InputError

MAX_PIXELS = 4096 * 4096
MAX_LENSLETS = 16384
"""As `geometry.count`."""
_MAX_JOINT_FIT = 400
"""More field stops than this, if they run into each other, are put on the lattice and not fitted one by one."""
_PASSES = 4
_NO_SEAMS = (
    "the image repeats, but neither the pupil's outline nor a seam shows where one cell ends and the next begins.",
    "List the lenslets with --centres.",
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
    blank: bool = False
    """A single field with no scene, which touching cells would resemble."""

    @property
    def spots(self) -> bool:
        return self.kind == "figures"


def _pairs(points: np.ndarray) -> np.ndarray:
    return np.stack([points.real, points.imag], axis=1)


def check_size(shape: Sequence[int]) -> None:
    if shape[0] * shape[1] > MAX_PIXELS:
        raise InputError(
            f"the frame has {shape[0]}×{shape[1]} px, and the limit is 4096×4096 in all.", "Crop it to the pupil."
        )


def _cleaned(frame: np.ndarray) -> np.ndarray:
    """Without blanks and single hot pixels, which stand far above all their neighbours as no spot does."""
    check_size(np.shape(frame))
    image = np.array(frame, np.float32)
    finite = np.isfinite(image)
    if min(image.shape) < field_shape.MIN_CELL or not finite.any() or not np.ptp(image[finite]):
        raise InputError(*NOT_FOUND)
    if not finite.all():
        nearest = ndimage.distance_transform_edt(~finite, return_distances=False, return_indices=True)
        image = image[tuple(nearest)]
    ring = np.ones((3, 3), bool)
    ring[1, 1] = False
    floor, highest = np.percentile(image, 5), ndimage.maximum_filter(image, footprint=ring)
    y, x = np.nonzero(image - floor > 2 * np.maximum(highest - floor, 0))
    around = np.lib.stride_tricks.sliding_window_view(np.pad(image, 1, mode="reflect"), (3, 3))
    image[y, x] = np.median(around[y, x].reshape(-1, 9), axis=1)
    return image


def _find_basis(image: np.ndarray) -> np.ndarray | None:
    """From the whole frame where dark gaps part the lenslets. Else from inside the pupil, whose outline misleads."""
    low, common, top = np.percentile(image, [1, 80, 99.9])
    # Where the fields of a flat overlap they are twice as bright, and those seams would pass for the lenslets.
    basis = periods.find_steps(np.minimum(image, common) if common - low > 0.3 * (top - low) else image)
    lit = lit_area(image)[0]
    if basis is not None:
        unbroken = ndimage.minimum_filter(lit, int(1.3 * abs(basis[1])), mode="constant")
        if unbroken.sum() < 0.02 * lit.sum():
            return basis
    return periods.find_steps(image, lit)


def _origin(light: np.ndarray, basis: np.ndarray, kind: Kind) -> complex:
    """Roughly the centre of one lenslet."""
    pitch = abs(basis[0])
    if kind == "stops":  # clipped, so that the scene inside does not count
        light = np.minimum(light, 0.5 * np.median(light[light > np.percentile(light, 99) / 3]))

    def brightness(origin: complex) -> float:
        points = field_shape.brightest(light, periods.lattice_points(light.shape, origin, basis)[0], pitch)
        cell = field_shape.mean_cell(light, points, 0.15 * pitch)[0]
        return float(cell.mean() + cell.min())

    return complex(max(periods.symmetric_origins(light, basis, 3 if kind == "stops" else 1), key=brightness))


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
    measure = field_shape.figure_side if lattice.spots else field_shape.clear_side
    return replace(lattice, side=measure(light, points, pitch))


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
    pattern, places = numbering.as_expected(units, expected or GeometryConfig(), layout)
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


def find_lattice(
    frame: np.ndarray,
    expected: GeometryConfig | None = None,
    *,
    frames: Sequence[np.ndarray] = (),
    kind: Kind | None = None,
    report: Callable[[str], object] = lambda _: None,
) -> Lattice:
    """The lenslets of a mean `frame`, or InputError.

    `expected` only settles the numbering, and the rotation among those that the lattice's symmetry allows. A few of
    the `frames` behind the mean tell a moving disc from a field stop, unless `kind` does. `report` hears each step.
    """
    report("Looking for a pattern that repeats")
    image, frames = _cleaned(frame), () if kind else frames
    basis = _find_basis(image)
    if basis is None:
        return _single(image, frames, kind)
    pitch, area = abs(basis[0]), abs((basis[0].conjugate() * basis[1]).imag)
    if pitch < field_shape.MIN_CELL - 0.5:
        raise InputError(
            f"the frame repeats every {pitch:.1f} px, and a lenslet needs {field_shape.MIN_CELL} px or more.",
            "If that pattern is the detector's, give --dark.",
        )
    report(f"Placing lenslets {pitch:.1f} px apart")
    shown, floor = field_shape.kind_of(image, periods.lattice_points(image.shape, 0, basis)[0], np.sqrt(area))
    light = image - floor
    if shown != "touching":
        origin, side = _origin(light, basis, shown), np.inf
    elif tiling := fit_seams(light, lit_area(image)[0], basis, numbering.layout_of(basis) in ("hex", "skewed")):
        origin, basis, side = tiling.origin, tiling.basis, tiling.side
    else:
        raise InputError(*_NO_SEAMS)
    points, indices = periods.lattice_points(image.shape, origin, basis)
    if np.count_nonzero(periods.sample(light, points) > 0.25 * np.percentile(light, 99)) > MAX_LENSLETS:
        raise InputError(f"the frame has more than {MAX_LENSLETS:,} lenslets, which is the limit.", "Crop it.")
    report("Measuring each lenslet's centre")
    indices, found = _lenslets(light, points, indices, pitch, shown)
    lattice = _numbered(indices, found, basis, expected, kind or shown, floor)
    return _with_side(replace(lattice, side=side), light, frames, np.sqrt(area))


def listed_lattice(
    frame: np.ndarray, centres: np.ndarray, *, frames: Sequence[np.ndarray] = (), kind: Kind | None = None
) -> Lattice:
    """The lenslets at `centres`, (n, 2) px, in that order. The frame only says how much of each can be used."""
    image = _cleaned(frame)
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
    shown, floor = field_shape.kind_of(image, centres @ [1, 1j], pitch)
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
