"""Where the field stops really are, as against where the config has the lenslets."""

from dataclasses import dataclass

import numpy as np

from wfs_server.sensor.geometry import Geometry

CLEARANCE = 1.4
"""Px from the middle of an edge within which its slope is as strong as granulation. A search of 1 px leaves 1.5."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Stops:
    """Holds the stops as upright rectangles of one size. Along an axis on which no edges show, all is NaN."""

    drifts: np.ndarray
    """(2, n) px: how far each stop's middle lies from its lenslet's place in the config."""
    half_widths: np.ndarray
    """(2,) px."""
    probes: np.ndarray
    """`PROBE`s, by which the frame loop sees that the stops are still there."""

    def _room(self, geometry: Geometry) -> tuple[np.ndarray, np.ndarray]:
        """Return the px, (2, n) each, from the first and from the last pixel of each window out to the stop's edge."""
        points = np.transpose(geometry.config.geometry.points())
        if np.any(np.abs(geometry.centres.T - points) > self.half_widths[:, None]):
            # This region looks through an opening of its own.
            return np.full(points.shape, np.inf), np.full(points.shape, np.inf)
        middles = points + self.drifts
        before = geometry.origins.T - (middles - self.half_widths[:, None])
        after = 2 * self.half_widths[:, None] - before - (geometry.window - 1)
        return np.nan_to_num(before, nan=np.inf), np.nan_to_num(after, nan=np.inf)

    def clearances(self, geometry: Geometry) -> np.ndarray:
        """Return (n,): the px from each window of one region to the nearest edge."""
        return np.asarray(np.minimum(*self._room(geometry)).min(axis=0))

    def outside(self, geometry: Geometry, in_any: bool = False) -> np.ndarray:
        """Return (cell, cell) bool: the pixels outside the stop in the typical cell of one region, or `in_any`."""
        choose = np.min if in_any else np.median
        before, after = (choose(room, axis=1, keepdims=True) for room in self._room(geometry))
        from_window = np.arange(geometry.cell) - geometry.search
        columns, rows = (from_window < -before) | (from_window - (geometry.window - 1) > after)
        return np.asarray(columns | rows[:, None])
