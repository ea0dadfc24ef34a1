"""The ways in which a frame can be read as lenslets, for the trial to rank. Points are x + iy, in px."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from scipy import ndimage, spatial

from wfs_server.calibration.lenslets import field_shape, periods
from wfs_server.calibration.lenslets.agreement import Agreement
from wfs_server.calibration.lenslets.field_shape import MIN_CELL, Kind
from wfs_server.calibration.lenslets.footage import Footage, Known
from wfs_server.calibration.lenslets.lattice import Lattice, numbered_lattice
from wfs_server.calibration.lenslets.light import (
    HALF_LIGHT,
    LIT,
    REACH,
    brightest,
    has_surround,
    highest,
    lit_area,
    lit_level,
    lowest,
    subsample,
    without_background,
)
from wfs_server.calibration.lenslets.one_field import find_field
from wfs_server.calibration.lenslets.placing import missed_light, place_lenslets
from wfs_server.calibration.lenslets.seams import Tiling, fit_seams
from wfs_server.config.models import MAX_SUBAPERTURES
from wfs_server.errors import InputError

_UNBROKEN = 0.02
"""Where dark gaps separate the lenslets, under this fraction of the light is in wider patches."""
_SAME_AREA = 0.1
"""Two lattices whose cells differ by less than this fraction are one."""
_HARMONICS = 3
"""Those that place a stop. A spot is placed by the first alone."""
_NAMES = {"stops": "field stops", "touching": "cells that touch", "figures": "spots or figures"}
_TOO_MANY = f"the frame has more than {MAX_SUBAPERTURES:,} lenslets, which is the limit.", "Crop it."
_NO_SEAMS = (
    "the image repeats, but neither the pupil's outline nor a seam shows where one cell ends and the next begins.",
    "If each lenslet shows a spot, give --figure. Else list the lenslets with --centres.",
)


def _steps_found(image: np.ndarray, lit: np.ndarray) -> Iterator[np.ndarray | None]:
    """Yield from the whole frame first where dark gaps separate the lenslets. Else the pupil's outline misleads."""
    whole = periods.find_steps(image)
    if whole is not None:
        wider_than_a_lenslet = ndimage.minimum_filter(lit, int(2 * REACH * abs(whole[1])), mode="constant")
        if wider_than_a_lenslet.sum() < _UNBROKEN * lit.sum():
            yield whole
    inside = periods.find_steps(image, lit)
    if inside is not None:
        yield from (inside, whole)
    # Where few cells touch, the steps in their light repeat better than their scene does.
    yield periods.find_steps(ndimage.gaussian_gradient_magnitude(image, 1) ** 0.5, lit)


def _tiling_on_gaps(patches: np.ndarray, basis: np.ndarray, agreement: Agreement) -> Tiling:
    """Return the cells about which the lit `patches` are symmetric, and whose borders are the darkest."""

    def border_light(origin: complex) -> float:
        points = subsample(brightest(patches, Tiling(origin, basis).points(patches.shape), abs(basis[0])))
        return float(np.mean(periods.sample(patches, points[:, None] + periods.border_of(basis))))

    outlines = np.minimum(patches, HALF_LIGHT * lit_level(patches))
    by_outlines = min(periods.symmetric_origins(outlines, basis, _HARMONICS), key=border_light)
    by_light = min(periods.symmetric_origins(patches, basis, 1), key=border_light)
    return Tiling(min(by_outlines, by_light, key=agreement.misfit), basis)


class _Frame:
    """The mean frame, and the generators of its candidates."""

    def __init__(self, footage: Footage, known: Known) -> None:
        self.image, self.given_kind = footage.image, known.kind
        self.lit, self.floor = lit_area(self.image)
        self.light = self.image - self.floor
        self.expected = known.config.geometry if known.config else None
        self.samples = [] if known.kind else [footage.less_dark(frame) for frame in footage.samples]

    def bases(self) -> Iterator[np.ndarray]:
        """Yield each different pair of steps with which the frame seems to repeat."""
        areas: list[float] = []
        for basis in _steps_found(self.image, self.lit):
            if basis is not None and not np.isclose(areas, periods.cell_area(basis), _SAME_AREA).any():
                areas.append(periods.cell_area(basis))
                yield periods.refined_steps(self.image, basis)

    def check_limits(self, basis: np.ndarray) -> None:
        pitch = abs(basis[0])
        if round(pitch) < MIN_CELL:
            raise InputError(
                f"the frame repeats every {pitch:.1f} px, and a lenslet needs {MIN_CELL} px or more.",
                "If that pattern is the detector's, give --dark.",
            )
        points = periods.lattice_points(self.image.shape, 0, basis)[0]
        if len(points) > MAX_SUBAPERTURES:
            peaks = periods.sample(ndimage.maximum_filter(self.image, round(pitch / 2)), points) - self.floor
            # The dark ring around the lenslets may be within reach of their light.
            ring = 4 * np.sqrt(MAX_SUBAPERTURES)
            if np.count_nonzero(peaks > LIT * highest(peaks)) > MAX_SUBAPERTURES + ring:
                raise InputError(*_TOO_MANY)

    def readings(self, basis: np.ndarray, patches: np.ndarray) -> Iterator[tuple[Kind, Tiling, bool]]:
        """Yield a kind, its cells and `Lattice.aligned`: from the dark gaps, the seams and the pupil's rim.

        Cells that straddle two lenslets are left out. What lies between those stands still, and would win the trial.
        """
        agreement = Agreement(self.image, basis, highest(self.light))
        tiling = _tiling_on_gaps(patches, basis, agreement)
        if self.given_kind != "touching" and agreement.misfit(tiling.origin) <= agreement.straddling_limit:
            step = field_shape.off_centre(patches, tiling.points(patches.shape), abs(basis[0]))
            tiling = Tiling(tiling.origin + step, basis)
            shown = field_shape.kind_of(self.light, tiling.points(patches.shape), basis)
            if shown != "touching":
                yield shown, tiling, True
            elif self.given_kind:
                yield self.given_kind, tiling, True
            if shown == "stops" and not agreement.has_a_rim:
                # With no rim, nothing would show that the cells of a later reading straddle the gaps.
                return
        on_seams = fit_seams(self.light, self.lit, basis)
        by_the_rim = Tiling(agreement.best_origin, basis) if agreement.prefers_an_origin else None
        for tiling in filter(None, (on_seams, by_the_rim)):
            misfit, points = agreement.misfit(tiling.origin), tiling.points(patches.shape)
            if misfit > agreement.straddling_limit:
                continue
            aligned = by_the_rim is None or misfit <= agreement.aligned_limit
            kind = self.given_kind or field_shape.kind_of(self.light, points, tiling.basis)
            yield kind, tiling, aligned
            if kind != "touching" and not self.given_kind and field_shape.is_filled(self.light, points, tiling.basis):
                yield "touching", tiling, aligned

    def placed(self, kind: Kind, tiling: Tiling, patches: np.ndarray) -> Lattice:
        """Return the lenslets that lie on `tiling` and show `kind`, or raise InputError if there are none."""
        area, light, floor = periods.cell_area(tiling.basis), self.light, self.floor
        if kind == "figures":
            light, floor = patches, lowest(self.image)
        elif kind == "touching" and not has_surround(self.lit, area):
            # The darkest that such a frame shows is the scene's.
            light, floor = self.image, 0.0
        points, indices = periods.lattice_points(light.shape, tiling.origin, tiling.basis)
        indices, found = place_lenslets(light, points, indices, abs(tiling.basis[0]), kind)
        if len(found) > MAX_SUBAPERTURES:
            raise InputError(*_TOO_MANY)
        width = area**0.5
        if kind == "stops":
            found = found + field_shape.off_centre(light, found, width)
        lattice = numbered_lattice(indices, found, tiling.basis, self.expected, self.given_kind or kind, floor)
        lattice = replace(lattice, side=tiling.side, missed=missed_light(light, found, width, kind))
        return self._with_side(lattice, light, width)

    def single_field(self) -> Lattice:
        middle, width, has_scene = find_field(self.image, self.lit, self.floor)
        lattice = self._at("single", np.array([[middle.real, middle.imag]]), width, "stops")
        return replace(lattice, blank=not has_scene)

    def listed(self, centres: np.ndarray) -> Lattice:
        """Return the lenslets at `centres`, (n, 2) px, in that order. The frame only says how much can be used."""
        pitch = _listed_pitch(centres, self.image.shape)
        points = centres @ [1, 1j]
        middle = points[np.abs(points - points.mean()).argmin()]
        steps = np.array(sorted(points - middle, key=abs)[1:])
        across = periods.steps_across(steps)
        basis = np.array([steps[0], across[0]]) if across.size else pitch * np.array([1, 1j])
        shown = field_shape.kind_of(self.light, points, basis)
        return self._at("listed", centres, pitch, "stops" if len(centres) == 1 and shown == "touching" else shown)

    def _at(self, layout: str, centres: np.ndarray, pitch: float, shown: Kind) -> Lattice:
        x, y = centres.mean(axis=0).tolist()
        lit, kind = np.ones(len(centres), bool), self.given_kind or shown
        lattice = Lattice(
            layout=layout, centre=(x, y), pitch=pitch, centres=centres, lit=lit, kind=kind, floor=self.floor
        )
        return self._with_side(lattice, self.light, pitch)

    def _with_side(self, lattice: Lattice, light: np.ndarray, pitch: float) -> Lattice:
        """Return `lattice` with the size of what its lenslets show. Stops whose outlines move become figures."""
        points = brightest(light, lattice.lit_points, pitch)
        if lattice.kind == "touching":
            return replace(lattice, side=min(lattice.side, field_shape.side_within_overlaps(light, points, pitch)))
        if lattice.spots or field_shape.outline_moves(self.samples, points, pitch):
            return replace(lattice, kind="figures", side=field_shape.figure_side(light, points, pitch))
        clear = field_shape.clear_side(light, points, pitch)
        return replace(lattice, side=clear) if np.isfinite(clear) else lattice


def _listed_pitch(centres: np.ndarray, shape: tuple[int, ...]) -> float:
    """Return the usual px between neighbours among `centres`, or raise InputError if they cannot be lenslets."""
    if len(centres) > MAX_SUBAPERTURES:
        raise InputError(f"--centres lists {len(centres):,} lenslets, and the limit is {MAX_SUBAPERTURES:,}.")
    inside = np.all((centres >= 0) & (centres <= np.array(shape[::-1]) - 1), axis=1)
    if not inside.all():
        x, y = centres[inside.argmin()]
        raise InputError(
            f"centre {inside.argmin()} of --centres, ({x:g}, {y:g}), is outside the frame of {shape[1]} columns "
            f"and {shape[0]} rows.",
            "Give x and then y, in px from 0.",
        )
    distances, neighbours = spatial.KDTree(centres).query(centres, 2)
    if distances[:, 1].min() < MIN_CELL:
        first, second = sorted(neighbours[distances[:, 1].argmin()])
        raise InputError(
            f"centres {first} and {second} of --centres are under {MIN_CELL} px apart.", "Give px, once each."
        )
    return float(min(np.median(distances[:, 1]), *shape))


def candidates(footage: Footage, known: Known, report: Callable[[str], object] = lambda _: None) -> Iterator[Lattice]:
    """Yield the lenslets by each reading of `footage`, and tell `report` each step. With none it raises InputError."""
    if known.centres is not None:
        yield _Frame(footage, known).listed(known.centres)
        return
    report("Looking for a pattern that repeats")
    frame = _Frame(footage, known)
    refusals, any_found, repeats = [], False, False
    for basis in frame.bases():
        repeats = True
        frame.check_limits(basis)
        report(f"Placing lenslets {abs(basis[0]):.1f} px apart")
        patches = without_background(frame.image, abs(basis[0]))
        for kind, tiling, aligned in frame.readings(basis, patches):
            report(f"Measuring each lenslet's centre, as of {_NAMES[kind]}")
            try:
                yield replace(frame.placed(kind, tiling, patches), aligned=aligned)
                any_found = True
            except InputError as error:
                refusals.append(error)
    if not repeats:
        yield frame.single_field()
    elif not any_found:
        raise refusals[0] if refusals else InputError(*_NO_SEAMS)
