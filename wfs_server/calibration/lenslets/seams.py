"""Where cells that touch begin and end. Points and steps are x + iy, in px.

The light jumps between cells: at the pupil's outline, and where one side of the scene meets the other.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage, optimize

from wfs_server.calibration.lenslets.field_shape import OVERLAP
from wfs_server.calibration.lenslets.lattice import layout_of
from wfs_server.calibration.lenslets.light import LIT, has_surround, lit_level
from wfs_server.calibration.lenslets.periods import (
    border_distance,
    cell_area,
    coordinates,
    lattice_points,
    neighbour_steps,
)

_SEAM = 0.8
"""Px: the half width of the gradient across the border of two cells."""
_STEEPEST_PIXELS = 6000
"""The steepest pixels, which are enough to place the borders."""
_CLEAR_LEAD = 0.2
"""The best place for the borders must beat any other by this fraction of what it has above the mean."""
_SNAP = 0.5
"""Px by which the cells at the pupil's rim may be moved, to put all on whole pixels."""
_ELSEWHERE = 4 * _SEAM
"""Px from the best place at which another begins."""


class Tiling(NamedTuple):
    origin: complex
    """The centre of one cell."""
    basis: np.ndarray
    row: tuple[int, int] | None = None
    """The step along which rectangular cells lie like bricks, or None if each ends halfway to its neighbours."""

    def points(self, shape: tuple[int, ...]) -> np.ndarray:
        """Return the centres of the cells in a frame of `shape`."""
        return lattice_points(shape, self.origin, self.basis)[0]

    def _bricks(self, row: tuple[int, int]) -> tuple[complex, complex]:
        """The step along a row, and in units of it the step to the next row."""
        along = row @ self.basis
        return along, self.basis[1 if row[0] else 0] / along

    def border_distance(self, points: np.ndarray) -> np.ndarray:
        offsets = points - self.origin
        if self.row:
            along, across = self._bricks(self.row)
            local = offsets / along - np.round((offsets / along).imag / across.imag) * across
            margins = 0.5 - np.abs(local.real - np.round(local.real)), abs(across.imag) / 2 - np.abs(local.imag)
            return np.asarray(abs(along) * np.minimum(*margins))
        others = neighbour_steps(self.basis)
        local = offsets - np.round(coordinates(offsets, self.basis)) @ self.basis
        near = np.concatenate([[0], others, -others])
        local = local - near[np.abs(local[..., None] - near).argmin(axis=-1)]
        return border_distance(local, self.basis)

    def closeness(self, points: np.ndarray, width: float = _SEAM) -> np.ndarray:
        return np.asarray(np.exp(-0.5 * (self.border_distance(points) / width) ** 2))

    @property
    def side(self) -> float:
        """Of the largest upright square in a cell, px."""
        steps = neighbour_steps(self.basis)
        if self.row:
            along, across = self._bricks(self.row)
            steps = along * np.array([1, 1j * across.imag])
        return float(np.min(np.abs(steps) ** 2 / (np.abs(steps.real) + np.abs(steps.imag))))


def _placed(tiling: Tiling, pixels: np.ndarray, weights: np.ndarray) -> tuple[float, float, Tiling]:
    """The most weight that the borders can be moved onto, its lead over other places, and `tiling` so moved."""
    bins = min(2 * round(abs(tiling.basis[1])), 256)
    phases = coordinates(pixels - tiling.origin, tiling.basis) % 1
    folded = np.histogramdd(phases, bins, [(0, 1)] * 2, weights=weights)[0]
    moves = np.moveaxis(np.indices((bins, bins)), 0, -1) / bins @ tiling.basis
    borders = tiling.closeness(tiling.origin + moves)
    scores = fft.irfft2(fft.rfft2(folded) * fft.rfft2(borders).conj(), (bins, bins))
    best_move = moves.ravel()[scores.argmax()]
    origin = tiling.origin + best_move + 0.5 / bins * tiling.basis.sum()
    apart = (coordinates(moves - best_move, tiling.basis) + 0.5) % 1 - 0.5
    rival = scores[np.abs(apart @ tiling.basis) > _ELSEWHERE].max()
    lead = (scores.max() - rival) / (scores.max() - scores.mean())
    return scores.max(), lead, tiling._replace(origin=origin)


def _tiling_on(energy: np.ndarray, basis: np.ndarray) -> Tiling | None:
    """The tiling whose borders lie where `energy` is high, or None if no place for them stands out."""
    count = min(_STEEPEST_PIXELS, energy.size // 8)
    y, x = np.unravel_index(np.argpartition(energy, -count, axis=None)[-count:], energy.shape)
    if not energy.any():
        return None
    weights, pixels = energy[y, x] / energy[y, x].sum(), x + 1j * y
    middle = complex(weights @ pixels)
    span = max(np.abs(pixels - middle).max() / abs(basis[0]), 1)
    diagonal = (1, -1) if (basis[1] / basis[0]).real > 0 else (1, 1)
    rows = [None, (1, 0), (0, 1), diagonal] if layout_of(basis) in ("hex", "skewed") else [None]
    placings = [_placed(Tiling(middle, basis, row), pixels, weights) for row in rows]
    _, _, start = max(placings, key=lambda placing: placing[0])

    def moved(change: np.ndarray) -> Tiling:
        return Tiling(start.origin + complex(*change[:2]), basis + (change[2:4] + 1j * change[4:]) / span, start.row)

    def misfit(change: np.ndarray) -> float:
        return -float(weights @ moved(change).closeness(pixels, 1.5 * _SEAM))

    best = moved(optimize.minimize(misfit, np.zeros(6), method="BFGS", options={"maxiter": 15, "gtol": 1e-3}).x)
    if _placed(best, pixels, weights)[1] < _CLEAR_LEAD:
        return None
    # Cells are usually laid out on whole pixels, and a pitch of 19.99 would cost each of them a row.
    whole = best._replace(basis=np.round(best.basis))
    return whole if np.abs(whole.basis - best.basis).max() * span < _SNAP else best


def fit_seams(image: np.ndarray, lit: np.ndarray, basis: np.ndarray) -> Tiling | None:
    """The cells of a lattice with about these steps, or None if nothing shows where they end."""
    # Fields that overlap draw a net of bright lines, whose two edges would each pass for the border.
    excess = np.maximum(image - OVERLAP * np.median(image[image > LIT * lit_level(image)]), 0)
    nets = ndimage.find_objects(ndimage.label(excess)[0])
    if any(min(span.stop - span.start for span in net) > 2 * abs(basis[1]) for net in nets):
        return _tiling_on(ndimage.gaussian_filter(excess, 1) ** 2, basis)
    outlined = has_surround(lit, cell_area(basis))
    if outlined and (tiling := _tiling_on(np.sum(np.square(np.gradient(image)), axis=0), basis)):
        return tiling
    # Granules are as steep as a seam, but the optics leave them smooth from one pixel to the next.
    kinks = sum(ndimage.correlate1d(image, [1, -4, 6, -4, 1], axis) ** 2 for axis in (0, 1))
    return _tiling_on(kinks * ndimage.minimum_filter(lit, 9, mode="constant"), basis)
