"""The few ways in which a frame's lattice can be read, the likeliest first. Points are x + iy, in px."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from wfs_server.calibration.lenslets import numbering, periods
from wfs_server.calibration.lenslets.agreement import Agreement, polished
from wfs_server.calibration.lenslets.cleaning import without_background
from wfs_server.calibration.lenslets.field_shape import off_centre
from wfs_server.calibration.lenslets.kinds import Kind, is_filled, kind_of
from wfs_server.calibration.lenslets.light import (
    HALF_LIGHT,
    REACH,
    brightest,
    has_surround,
    highest,
    lit_area,
    lit_level,
    lowest,
    spread,
)
from wfs_server.calibration.lenslets.seams import Tiling, fit_seams

_TIE = 1.5
"""Origins whose misfits lie within this factor are equally good. One that is a tenth of a cell off is mostly beyond."""
_UNBROKEN = 0.02
"""Where dark gaps part the lenslets, under this part of the light is in wider patches."""
_SAME_AREA = 0.1
"""Two lattices whose cells differ by less than this part are one."""
_RIM = 3
"""A pupil's rim makes a random origin fit worse by at least this factor. Without one, misfit rules none out."""
_FAINTEST_RIM = 0.02
"""It does so by at least this part of the highest light, rms. Less may be the sampling of sharp spots."""
_HARMONICS = 3
"""Those that place a stop. A spot is placed by the first alone."""


class Hypothesis(NamedTuple):
    """Where the lenslets may lie, and what they then show."""

    kind: Kind
    tiling: Tiling
    light: np.ndarray
    """The frame less its background."""
    floor: float
    """Counts where there is no light."""


def _steps_found(image: np.ndarray) -> Iterator[np.ndarray | None]:
    """Yield from the whole frame first where dark gaps part the lenslets. Else the pupil's outline misleads."""
    whole = periods.find_steps(image)
    lit = lit_area(image)[0]
    has_gaps = whole is not None and not _is_unbroken(lit, abs(whole[1]))
    if has_gaps:
        yield whole
    inside = periods.find_steps(image, lit)
    yield inside
    if inside is not None:
        yield whole
    # Where few cells touch, the steps in their light repeat better than their scene does.
    yield periods.find_steps(ndimage.gaussian_gradient_magnitude(image, 1) ** 0.5, lit)


def _is_unbroken(lit: np.ndarray, pitch: float) -> bool:
    """Tell whether a fair part of the `lit` area is wider than a lenslet."""
    return bool(ndimage.minimum_filter(lit, int(2 * REACH * pitch), mode="constant").sum() >= _UNBROKEN * lit.sum())


def bases(image: np.ndarray) -> Iterator[np.ndarray]:
    """Yield each different pair of steps with which `image` seems to repeat, the likeliest first."""
    areas: list[float] = []
    for basis in _steps_found(image):
        if basis is not None and not np.isclose(areas, periods.cell_area(basis), _SAME_AREA).any():
            areas.append(periods.cell_area(basis))
            yield polished(image, basis)


class _Frame:
    """One frame, with the steps of its lattice."""

    def __init__(self, image: np.ndarray, basis: np.ndarray) -> None:
        self.image, self.basis = image, basis
        self.lit, self.floor = lit_area(image)
        self.light = image - self.floor
        self.patches = without_background(image, abs(basis[0]))

    def _points(self, tiling: Tiling) -> np.ndarray:
        return periods.lattice_points(self.image.shape, tiling.origin, tiling.basis)[0]

    def kind_at(self, tiling: Tiling) -> Kind:
        return kind_of(self.light, self._points(tiling), tiling.basis)

    def is_filled(self, tiling: Tiling) -> bool:
        return is_filled(self.light, self._points(tiling), tiling.basis)

    def has_darkest_borders(self, tiling: Tiling) -> bool:
        """Tell whether the cells' borders are darker than those through the three other centres of symmetry."""
        return bool(np.argmin([self._border_light(tiling.origin + half @ self.basis) for half in periods.HALVES]) == 0)

    def _border_light(self, origin: complex) -> float:
        points = spread(brightest(self.patches, self._points(Tiling(origin, self.basis, None)), abs(self.basis[0])))
        return float(np.mean(periods.sample(self.patches, points[:, None] + periods.border_of(self.basis))))

    def centred(self, tiling: Tiling) -> Tiling:
        return tiling._replace(
            origin=tiling.origin + off_centre(self.patches, self._points(tiling), abs(self.basis[0]))
        )

    def hypothesis(self, kind: Kind, tiling: Tiling) -> Hypothesis:
        if kind == "figures":
            return Hypothesis(kind, tiling, self.patches, lowest(self.image))
        if kind == "touching" and not has_surround(self.lit, periods.cell_area(self.basis)):
            # The darkest that such a frame shows is the scene's.
            return Hypothesis(kind, tiling, self.image, 0.0)
        return Hypothesis(kind, tiling, self.light, self.floor)

    def symmetric_tilings(self) -> list[Tiling]:
        """Return those about which the outlines of the patches, or else their light, are symmetric."""
        outlines = np.minimum(self.patches, HALF_LIGHT * lit_level(self.patches))
        origins = [
            *periods.symmetric_origins(outlines, self.basis, _HARMONICS),
            *periods.symmetric_origins(self.patches, self.basis, 1),
        ]
        return [Tiling(complex(origin), self.basis, None) for origin in origins]

    def seamed_tiling(self) -> Tiling | None:
        staggered = numbering.layout_of(self.basis) in ("hex", "skewed")
        return fit_seams(self.light, self.lit, self.basis, staggered)


def hypotheses(image: np.ndarray, basis: np.ndarray, given: Kind | None) -> Iterator[Hypothesis]:
    """Yield the readings whose cells agree with each other as well as any. `given` is what the user says they show.

    Patches with dark between them come first, then cells that end at seams, and then those that the pupil's rim places.
    """
    frame, agreement = _Frame(image, basis), Agreement(image, basis)
    by_the_rim = Tiling(agreement.best_origin(), basis, None)
    least = agreement.misfit(by_the_rim.origin)
    has_a_rim = agreement.typical_misfit > max(_RIM * least, (_FAINTEST_RIM * highest(frame.light)) ** 2)
    limit = max(_TIE * least, np.sqrt(least * agreement.typical_misfit)) if has_a_rim else np.inf
    symmetric = [tiling for tiling in frame.symmetric_tilings() if agreement.misfit(tiling.origin) <= limit]
    apart = [tiling for tiling in symmetric if frame.has_darkest_borders(tiling)]
    if apart and given != "touching":
        tiling = frame.centred(min(apart, key=lambda tiling: agreement.misfit(tiling.origin)))
        kind = frame.kind_at(tiling)
        if kind != "touching" or given:
            yield frame.hypothesis(given if given and kind == "touching" else kind, tiling)
        if kind == "stops" and not has_a_rim:
            # Nothing would speak against another origin, so the dark gaps decide.
            return
    seamed = frame.seamed_tiling()
    tilings = [by_the_rim] if agreement.typical_misfit > _TIE * least else []
    if seamed and (misfit := agreement.misfit(seamed.origin)) <= limit:
        # Seams place the cells more finely than the rim does, unless they are the scene's.
        tilings.insert(len(tilings) if misfit > _TIE * least else 0, seamed)
    for tiling in tilings:
        kind = given or frame.kind_at(tiling)
        yield frame.hypothesis(kind, tiling)
        if kind != "touching" and not given and frame.is_filled(tiling):
            yield frame.hypothesis("touching", tiling)
