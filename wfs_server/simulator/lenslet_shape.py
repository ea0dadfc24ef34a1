"""The shape of the lenslets, which follows from how their centres are laid out."""

from typing import NamedTuple

import numpy as np
from scipy import spatial

from wfs_server.config.models import GeometryConfig

_NEIGHBOURS = 8
_IN_LINE = 0.9
"""Two neighbours lie in one line if the cosine between them is above this."""
_RIGHT_ANGLE = 0.25
"""Midway between the cosines of a square lattice's 90° and a hexagonal one's 60°."""


class LensletShape(NamedTuple):
    sides: int
    """Of a lenslet: 4 or 6."""
    pitch: float
    """Px to the nearest neighbour."""
    rotation: float
    """Degrees from +x toward +y."""


def shape_of(geometry: GeometryConfig) -> LensletShape:
    """Listed centres get square lenslets if their rows and columns meet at right angles, and else hexagons."""
    if geometry.layout != "list" or len(geometry.centres) == 1:
        return LensletShape(4 if geometry.layout == "square" else 6, geometry.pitch, geometry.rotation)
    centres = np.array(geometry.centres)
    distances, nearest = spatial.cKDTree(centres).query(centres, k=min(_NEIGHBOURS + 1, len(centres)))
    points = centres @ [1, 1j]
    directions = (points[nearest[:, 1:]] - points[:, None]) / distances[:, 1:]
    cosines = np.abs((directions / directions[:, :1]).real)
    next_row = cosines[np.arange(len(centres)), (cosines < _IN_LINE).argmax(axis=1)]
    sides = 4 if np.median(next_row) < _RIGHT_ANGLE else 6
    rotation = np.angle(np.mean(directions[:, 0] ** sides), deg=True) / sides
    return LensletShape(sides, float(np.median(distances[:, 1])), geometry.rotation or round(float(rotation), 6))
