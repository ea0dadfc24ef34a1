"""What a lenslet shows: a field stop, a field that touches the next, or a figure. Points are x + iy, in px."""

from collections.abc import Sequence
from typing import Literal

import numpy as np

from wfs_server.calibration.lenslets.field_shape import MIN_CELL
from wfs_server.calibration.lenslets.light import HALF_LIGHT, REACH, WELL_LIT, brightest, lit_level, mean_cell, spread
from wfs_server.calibration.lenslets.periods import border_distance, border_of, sample
from wfs_server.sensor.stops.edges import Rays, typical

Kind = Literal["stops", "touching", "figures"]
"""Field stops that stand still, fields with no dark gap between them, or spots and figures that move as a whole."""

_FOOT = 0.2
"""The part of a patch's light at which its outline is taken. No scene inside a stop is as dark."""
_SHARP = 0.72
"""A stop has this part of its outline's area at half light, or its outline fills this part of the cell.

A Gaussian spot of half the pitch's width has 0.43 and 0.45.
"""
_DARK_GAP = 0.35
"""A gap that is a pixel wide or more has under this part of the fields' light."""
_STILL = 0.2
"""Px rms. Noise moves the outline of a stop by less, and seeing moves a disc by more."""


def kind_of(light: np.ndarray, points: np.ndarray, basis: np.ndarray) -> Kind:
    """Return what the lenslets at `points` seem to show."""
    cell = mean_cell(light, brightest(light, points, abs(basis[0])), REACH * abs(basis[1]))
    depths, symmetric = border_distance(cell.offsets, basis), cell.without_spots()
    border, inside = symmetric[np.abs(depths) < cell.step], symmetric[depths > 0]
    darkest = inside.min()
    height = max(lit_level(inside - darkest), 1e-30)
    if np.percentile(border, 90) - darkest < HALF_LIGHT * height:
        body, outline = (np.sum(inside - darkest > part * height) for part in (HALF_LIGHT, _FOOT))
        holds_a_cell = body * cell.step**2 > (MIN_CELL + 2) ** 2
        is_a_field = body > _SHARP * outline or outline > _SHARP * inside.size
        if not (holds_a_cell and is_a_field):
            return "figures"
    return "stops" if np.median(border) < WELL_LIT * (darkest + height) else "touching"


def is_filled(light: np.ndarray, points: np.ndarray, basis: np.ndarray) -> bool:
    """Tell whether the cells at `points` have no real dark between them, so that they may be taken to touch."""
    points = spread(brightest(light, points, abs(basis[0])))
    border, inside = (sample(light, points[:, None] + part * border_of(basis)) for part in (1, 0.5))
    return bool(np.median(border) > _DARK_GAP * lit_level(inside))


def outline_moves(frames: Sequence[np.ndarray], points: np.ndarray, pitch: float) -> bool:
    """Tell whether the lit patches move from frame to frame, as a planet's disc does and a field stop does not."""
    if len(frames) < 2:
        return False
    points = spread(points)
    rays = Rays(np.array([points.real, points.imag]), pitch, frames[0].shape)
    places = np.array([rays.edges_in(frame).places for frame in frames]).reshape(len(frames), 4, -1)
    # An umbra beside one edge can seem to move it, so the stiller of each two opposite edges counts.
    wander = typical(places.std(axis=0)).reshape(2, 2).min(axis=1)
    return bool(np.hypot(*wander) > _STILL)
