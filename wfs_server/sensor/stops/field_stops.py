"""Where the field stops really are, and what that means for the windows and the reference."""

import functools
from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from wfs_server.plan import Plan
from wfs_server.sensor.geometry import Geometry
from wfs_server.sensor.reference.builder import Reference
from wfs_server.sensor.stops.shadow import dark_border, dilated, fills_the_stop

_CLEARANCE = 1.4
"""Px from the middle of an edge within which its slope is as strong as granulation. A search of 1 px leaves 1.5."""
_SOFT_RIM = 2
"""Px inside a stop's edge that a renewal leaves out, because the edge is soft."""


@dataclass(frozen=True, kw_only=True, eq=False)
class FieldStops:
    """Holds the stops' size, places and shadows. Along an axis on which no edges show, all is NaN."""

    drifts: np.ndarray
    """(2, n) px: how far each stop's middle lies from its lenslet's place in the config."""
    half_widths: np.ndarray
    """(2,) px."""
    probes: np.ndarray
    """`PROBE`s, by which the frame loop sees that the stops are still there."""
    shadows: np.ndarray
    """(R, cell, cell) bool: what the stops darken in each region's typical cell."""
    first_shadows: np.ndarray
    """The same when the stops were found, which is where a reference from before then has their edge."""

    @functools.cached_property
    def largest_drift(self) -> float:
        """The px by which the stop that has drifted furthest lies from its place in the config."""
        return float(np.hypot(*np.nan_to_num(self.drifts)).max())

    def _gaps(self, geometry: Geometry) -> tuple[np.ndarray, np.ndarray]:
        """Return the px, (2, n) each, from the first and from the last pixel of each window out to the stop's edge."""
        points = np.transpose(geometry.config.geometry.points())
        if np.any(np.abs(geometry.centres.T - points) > self.half_widths[:, None]):
            # This region looks through an opening of its own.
            return np.full(points.shape, np.inf), np.full(points.shape, np.inf)
        middles = points + self.drifts
        before = geometry.origins.T - (middles - self.half_widths[:, None])
        after = 2 * self.half_widths[:, None] - before - (geometry.window - 1)
        return np.nan_to_num(before, nan=np.inf), np.nan_to_num(after, nan=np.inf)

    def restrict(self, plan: Plan, geometry: Geometry, reference: Reference | None) -> Plan:
        """Return one region's `plan`, which flags what reaches an edge, and smooths and refines clear of the edges."""
        clearances = np.minimum(*self._gaps(geometry)).min(axis=0)
        at_the_edge = clearances < _CLEARANCE
        clearance = clearances[~at_the_edge].min(initial=np.inf)
        smoothing_margin = int(min(clearance - _CLEARANCE, plan.search))
        plan = replace(plan, at_stop_edge=at_the_edge, smoothing_margin=smoothing_margin)
        if reference is None:
            return plan
        margin = int(min(clearance, plan.search))
        if (beyond := self._shifts_over_the_edge(reference, geometry)) is not None:
            # Smoothing spreads the reference's edge, and so takes up to half of the shifts that are clear of it.
            clear_margin = replace(plan, beyond_stop=beyond).clear_margin
            plan = replace(plan, smoothing_margin=min(smoothing_margin, clear_margin // 2))
            plan = replace(plan, beyond_stop=dilated(beyond, plan.smoothing_radius))
            margin = 0
        if plan.refine_window is None or at_the_edge.all():
            return plan
        return replace(plan, refine_window=min(plan.refine_window, plan.window + 2 * margin))

    def _edge_in(self, reference: Reference, geometry: Geometry) -> np.ndarray:
        """Return (cell, cell) bool: the pixels of `reference` that a stop has darkened."""
        shadow = self.first_shadows[geometry.region] if reference.shadow is None else reference.shadow
        if not fills_the_stop(reference.image, shadow):
            return np.zeros_like(shadow)
        dark = dark_border(reference.image)
        return np.asarray(dark & dilated(dark & shadow))

    def _shifts_over_the_edge(self, reference: Reference, geometry: Geometry) -> np.ndarray | None:
        """Return (K, K) bool: the minima near which the window lies on an edge in `reference`, if it has one."""
        # A pixel beyond its shoulder, an edge that is blurred or resampled is still as strong as granulation.
        edge = dilated(self._edge_in(reference, geometry))
        windows = sliding_window_view(edge, (geometry.window, geometry.window))
        return dilated(np.asarray(windows.any(axis=(2, 3)))) if edge.any() else None

    def renewal_mask(self, reference: Reference, geometry: Geometry) -> np.ndarray | None:
        """Return (cell, cell) bool: what a renewal of `reference` must not take in from any cell, if anything."""
        before, after = (gaps.min(axis=1, keepdims=True) for gaps in self._gaps(geometry))
        from_window = np.arange(geometry.cell) - geometry.search
        columns, rows = (from_window < -before) | (from_window - (geometry.window - 1) > after)
        shadow = self.shadows[geometry.region]
        hidden = columns | rows[:, None] | shadow | (self._edge_in(reference, geometry) & dilated(shadow))
        return dilated(hidden, _SOFT_RIM) if hidden.any() else None
