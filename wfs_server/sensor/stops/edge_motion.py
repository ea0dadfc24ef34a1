"""Tells the edge of a field stop from the outline of a figure.

Both are a step from light to dark. A stop's edge stands still while the scene slides under it, and with thirty times
the contrast of granulation it takes the lock. The outline of a spot or a planet moves together with what is inside it.
"""

import numpy as np

from wfs_server.sensor.images import measure_shifts
from wfs_server.sensor.motion import Shifts, motion_between
from wfs_server.sensor.region import Region
from wfs_server.sensor.stops.edges import row_medians
from wfs_server.sensor.stops.shadow import dark_border, dilated

_STILL = 0.4
"""A stop's edge seems to move by less than this fraction of the scene's motion, rms. A figure's moves by all of it."""
_ENOUGH_LOOKS = 4
"""With fewer looks it must be stiller in proportion, because much of one look's motion is common to all cells."""
_MOST = 0.75
"""A stop's edge shows in at least this fraction of the cells that are seen to move."""
_MIN_SLIDE = 0.15
"""Px rms. Noise and seeing move the inner detail of a rigid figure by less than this against its outline."""
_SMALLEST = 12
"""Px: a window of 8 with a search of 2. An outline that holds no such square is a spot's."""


def _clear_margin(cell: np.ndarray) -> int:
    """Return the px to cut off each side of a cell to be clear of the dark around its field."""
    y, x = np.nonzero(dilated(dark_border(cell)))
    return int(np.min([x, y, len(cell) - 1 - x, len(cell) - 1 - y], axis=0).max(initial=-1)) + 1


class EdgeMotion:
    """Gathers how far the edges around the fields of `region` move, and how far the scene inside them does."""

    def __init__(self, region: Region, frame: np.ndarray, places: np.ndarray, is_shadowed: bool) -> None:
        self._region = region
        cells = region.cells(frame)
        self._lit = region.usable(frame) & np.isfinite(cells).all(axis=(1, 2))
        middling = np.median(cells[self._lit], axis=0)
        self._margin = _clear_margin(middling) if is_shadowed else 0
        self.can_tell = len(middling) - 2 * self._margin >= min(_SMALLEST, len(middling))
        self._looks, self._scene_squares, self._edge_squares = np.zeros((3, 4))
        """For each side: the count of looks, and the sums of the square moves of the scene and of the edge."""
        self._earlier_cells, self._earlier_places = cells, places
        if self._margin and self.can_tell:
            # Each lenslet has a tilt of its own, so one frame is evidence already, and none of it is common to all.
            (shifts,) = self._shifts_in(cells)
            tilts = shifts.values - region.geometry.remainders
            offsets = places - np.repeat(np.transpose(region.config.geometry.points()), 2, axis=0)
            tilts, offsets = (each - row_medians(each)[:, None] for each in (tilts, offsets))
            self._count(tilts, offsets, shifts.noise)

    def _shifts_in(self, *frames: np.ndarray) -> list[Shifts]:
        """Return the shifts of the inner detail of each frame's cells, from that of one cell."""
        geometry = self._region.geometry
        side = geometry.cell - 2 * self._margin
        search = geometry.search
        if self._margin:
            search = min(max(side // 6, 2), search)
        inner, window = (slice(cut, geometry.cell - cut) for cut in (self._margin, self._margin + search))
        lit = frames[0][self._lit][:, inner, inner]
        anchor = lit[np.abs(lit - np.median(lit, axis=0)).sum(axis=(1, 2)).argmin()]
        return [Shifts.of(measure_shifts(cells[:, window, window], anchor, subtract_plane=True)) for cells in frames]

    def _count(self, of_the_scene: np.ndarray, of_the_edges: np.ndarray, noise: np.ndarray) -> None:
        of_the_scene = np.repeat(of_the_scene, 2, axis=0)
        known = np.isfinite(of_the_scene + of_the_edges)
        # An umbra's rim shows as an edge in just those cells whose tilts suit it, which would pass for standing still.
        known &= known.sum(axis=1, keepdims=True) >= _MOST * np.isfinite(of_the_scene).sum(axis=1, keepdims=True)
        scene, edge = np.where(known, [of_the_scene**2, of_the_edges**2], 0)
        least_slide = max(_MIN_SLIDE, 2 * noise.mean())
        if self._margin and not (known.any() and np.median(scene[known]) ** 0.5 > least_slide):
            return
        self._looks += known.any(axis=1)
        self._scene_squares += scene.sum(axis=1)
        self._edge_squares += edge.sum(axis=1)

    def add(self, frame: np.ndarray, places: np.ndarray) -> None:
        """Take in a later frame, and the `Edges.places` in it."""
        cells = self._region.cells(frame)
        later, earlier = self._shifts_in(cells, self._earlier_cells)
        if (moves := motion_between(earlier, later)) is not None:
            self._count(moves, places - self._earlier_places, later.noise)
        self._earlier_cells, self._earlier_places = cells, places

    @property
    def has_enough_looks(self) -> bool:
        """Whether the scene has moved often enough for a stop to have shown itself."""
        return bool(self._looks.max() >= 2 * _ENOUGH_LOOKS)

    @property
    def still_axes(self) -> np.ndarray:
        """(2,) bool: along which axes both edges have stayed while the scene has moved."""
        # An edge inside the cells makes the tilts wrong meanwhile, so it is judged at once.
        limit = _STILL * (1 if self._margin else np.minimum(self._looks / _ENOUGH_LOOKS, 1))
        return np.asarray((self._edge_squares < limit**2 * self._scene_squares).reshape(2, 2).all(axis=1))
