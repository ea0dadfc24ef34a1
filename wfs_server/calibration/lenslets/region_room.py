"""How large a cell, which is a window with its search, each of `sensor.regions` has room for."""

from collections.abc import Sequence

import numpy as np
from scipy import spatial

from wfs_server.calibration.lenslets.field_shape import MIN_CELL, clear_side
from wfs_server.calibration.lenslets.lattice import Lattice
from wfs_server.calibration.lenslets.light import brightest
from wfs_server.config.layout import XY, field_of
from wfs_server.errors import InputError

_NEIGHBOURS = 8
"""As many as surround a lenslet of a square lattice."""


def frame_room(centres: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The side of the largest cell about each centre that the frame holds."""
    edge = np.minimum(centres, np.array(shape[::-1]) - 1 - centres).min(axis=1)
    return np.asarray(np.ceil(2 * edge + 2) - 1)


def _stop_room(lattice: Lattice, light: np.ndarray, offset: XY) -> float:
    if lattice.spots:
        return np.inf
    in_square = lattice.side - 2 * max(map(abs, offset))
    if lattice.kind != "stops" or not np.isfinite(in_square) or max(map(abs, offset)) > lattice.pitch:
        return in_square
    # A round or an oblong stop has room beyond the square about its middle.
    points = brightest(light, lattice.centres[lattice.seen] @ [1, 1j], lattice.pitch)
    own = clear_side(light, points + complex(*offset), lattice.pitch, centred=False)
    return max(in_square, own) if np.isfinite(own) else in_square


def _neighbour_room(centres: np.ndarray, regions: Sequence[XY]) -> float:
    """The cell at which the rectangle that holds `regions` meets that of another lenslet."""
    if len(centres) < 2:
        return np.inf
    near = spatial.KDTree(centres).query(centres, min(_NEIGHBOURS + 1, len(centres)), p=np.inf)[1][:, 1:]
    return float((np.abs(centres[near] - centres[:, None]) - field_of(regions, 0)).max(axis=2).min())


def largest_cell(lattice: Lattice, light: np.ndarray, regions: Sequence[XY], limit: int, centres: np.ndarray) -> int:
    """Px, for all `regions`. A lenslet's middle has room for `limit`, and `centres` are those that the frame holds."""
    for number, offset in enumerate(regions):
        if not any(offset):
            continue
        rooms = {
            "the field stop" if lattice.kind == "stops" else "its field's edge": _stop_room(lattice, light, offset),
            "the frame's edge": float(np.median(frame_room(lattice.centres + offset, light.shape))),
            "the next lenslet": _neighbour_room(centres, regions[: number + 1]),
        }
        obstacle = min(rooms, key=rooms.__getitem__)
        limit = int(min(limit, max(rooms[obstacle], 0)) + 1e-6)
        if limit < MIN_CELL:
            raise InputError(
                f"sensor.regions[{number}] = [{offset[0]:g}, {offset[1]:g}] does not fit: {obstacle} leaves region "
                f"{number} {limit} px for its window and search, and the least is {MIN_CELL} px.",
                "Move it inward, or remove it.",
            )
    return limit
