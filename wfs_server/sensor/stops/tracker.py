"""Finds the field stops, follows their drift, and gives them up when the frames no longer have them there."""

import numpy as np

from wfs_server.sensor.setup import Setup
from wfs_server.sensor.stops.edge_motion import EdgeMotion
from wfs_server.sensor.stops.edges import Rays, row_medians, usual_light
from wfs_server.sensor.stops.field_stops import FieldStops
from wfs_server.sensor.stops.shadow import sample_cells, shadow_in
from wfs_server.sensor.supervisor.life_cycle import PERMANENT_S, Learner, Look, Trial, Verdict
from wfs_server.sensor.supervisor.schedule import ALARMING_CHANGE

_EDGE_TOLERANCE = 1.0
"""Px within which an edge counts as the stop's. Beyond it, it is a spot's or the limb's."""
_FOLLOW_FROM = 0.15
"""Px that the stops move before the probes are laid anew, which leaves those most of their tolerance."""
_JUMP = 0.8
"""Px. A split frame moves the stops by at least 1, so a move of less is followed at once."""
_MAX_CREEP = 1.5
"""Px from one look to the next, up to which stops that have left their place may be creeping."""
_WHOLE_PIXEL_TOLERANCE = 0.2
"""A sudden move within this of whole px may be the camera's, which splits its frames. Any other is the optics'."""
_LASTING_S = 0.25
"""A change of the optics is followed once it has lasted so long, as that of a single split frame does not."""
_FITTED_FROM = 7
"""With so many stops a turn or a change of scale is fitted as well as a shift."""


def _smoothed(drifts: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return the plane through those of the (n,) `drifts` that are known and agree, at every point. It may be NaN."""
    (median,) = row_medians(drifts[None])
    terms = np.column_stack([np.ones(len(drifts)), *(points - points.mean(axis=1, keepdims=True))])
    fitted = np.full(len(drifts), median)
    for limit in (np.inf, _EDGE_TOLERANCE):
        near = np.abs(drifts - fitted) < limit
        if near.sum() >= _FITTED_FROM:
            fitted = median + terms @ np.linalg.lstsq(terms[near], drifts[near] - median)[0]
    return fitted


def _largest(moves: np.ndarray) -> float:
    return float(np.abs(np.nan_to_num(moves)).max())


class _FrameEdges:
    """The edges in one frame."""

    def __init__(self, rays: Rays, frame: np.ndarray) -> None:
        self._rays, self._frame, self.edges = rays, frame, rays.edges_in(frame)
        self.half_widths = row_medians(self.edges.half_widths)

    def _offsets(self, half_widths: np.ndarray) -> np.ndarray:
        fits = np.abs(self.edges.half_widths - half_widths[:, None]) < _EDGE_TOLERANCE
        return np.where(fits, self.edges.centres - self._rays.points, np.nan)

    def drifts(self, half_widths: np.ndarray) -> np.ndarray | None:
        """Return `FieldStops.drifts` for stops of this size, or None if the frame does not show them."""
        drifts = np.array([_smoothed(along, self._rays.points) for along in self._offsets(half_widths)])
        is_shown = np.array_equal(np.isnan(drifts[:, 0]), np.isnan(half_widths)) and np.isfinite(drifts).any()
        return drifts if is_shown else None

    def shadows(self, setup: Setup) -> np.ndarray:
        """Return `FieldStops.shadows`."""
        lit = sample_cells(self.edges.light >= usual_light(self.edges.light))
        geometries = (region.geometry for region in setup.regions)
        return np.array([shadow_in(self._frame, each.origins[lit] - each.search, each.cell) for each in geometries])

    def adopt(self, setup: Setup, half_widths: np.ndarray, shadows: np.ndarray | None = None) -> Setup:
        """Return `setup` with stops of this size where the frame has them."""
        if (drifts := self.drifts(half_widths)) is None:
            return setup
        trusted = np.repeat(np.abs(self._offsets(half_widths) - drifts) < _EDGE_TOLERANCE, 2, axis=0)
        probes = self._rays.probes_in(self._frame, self.edges, trusted)
        now = self.shadows(setup) if shadows is None else shadows
        first = setup.stops.first_shadows if setup.stops else now
        stops = FieldStops(drifts=drifts, half_widths=half_widths, probes=probes, shadows=now, first_shadows=first)
        return setup.with_stops(stops)


class StopTracker(Learner[Setup]):
    """Learns the field stops of one sensor."""

    def __init__(self, setup: Setup) -> None:
        self.may_start_afresh = False
        """Whether it may drop the references when the frames stay displaced."""
        self.is_urgent = False
        """Whether the tilts may be wrong or withheld until the trial ends."""
        self._rays = Rays.of(setup.config)
        self._usual_correlation = 0.0
        self._outline = np.full(2, np.nan)
        """The half widths of the outline that was last seen to move."""

    def inspect(self, setup: Setup, look: Look) -> Setup:
        """Take in a frame, and return `setup` with the stops that hold."""
        self._seen = _FrameEdges(self._rays, look.frame)
        self._is_displaced = bool(look.measurement.lit_count and setup.meter.native.displaced(look.frame))
        changed = self.step(setup, look)
        self.is_urgent &= self.trial is not None
        return changed

    def propose(self, subject: Setup, look: Look) -> Trial[Setup] | None:
        known = subject.stops
        drifts = self._seen.drifts(known.half_widths) if known else None
        moved = 0.0 if known is None or drifts is None else _largest(drifts - known.drifts)
        # Frames that are far apart have had the time to creep by a step.
        if known and _FOLLOW_FROM < moved < (_MAX_CREEP if look.gap_s >= PERMANENT_S else _JUMP):
            return Trial(lambda setup: self._seen.adopt(setup, known.half_widths))
        if known and (self._is_displaced or moved >= _JUMP):
            return self._change_trial(known, drifts, look.now)
        self._usual_correlation = float(np.median(look.measurement.correlation))
        half_widths = self._seen.half_widths
        if known and drifts is not None:
            half_widths = np.where(np.isnan(known.half_widths), half_widths, known.half_widths)
        if np.isnan(half_widths).all() or (known and np.array_equal(half_widths, known.half_widths, equal_nan=True)):
            return None
        return self._confirmed_by_flat_or_config(subject, half_widths) or self._motion_trial(subject, look, half_widths)

    def _confirmed_by_flat_or_config(self, setup: Setup, half_widths: np.ndarray) -> Trial[Setup] | None:
        """Return the stops at once if the config or the flat has edges of this size, as no figure is in either."""
        if setup.calibration.flat is not None:
            flat = _FrameEdges(self._rays, np.asarray(setup.calibration.flat))
            if _largest(flat.half_widths - half_widths) < _EDGE_TOLERANCE and flat.drifts(half_widths) is not None:
                return Trial(lambda setup: self._seen.adopt(setup, half_widths, flat.shadows(setup)))
        given = np.divide(setup.config.geometry.field_stop or np.inf, 2)
        is_configured = _largest(given - half_widths) < _EDGE_TOLERANCE
        return Trial(lambda setup: self._seen.adopt(setup, half_widths)) if is_configured else None

    def _motion_trial(self, setup: Setup, look: Look, half_widths: np.ndarray) -> Trial[Setup] | None:
        lit = [np.sum(region.usable(look.frame)) for region in setup.regions]
        valid = [each.valid_count for each in look.measurement.by_region(len(lit))]
        shadowed = [bool(shadow.any()) for shadow in self._seen.shadows(setup)]
        best = max(range(len(lit)), key=lambda number: (lit[number] and shadowed[number], valid[number], lit[number]))
        # A config is not off its stops by a quarter of their width, so such edges are something else's.
        off_centre = np.abs(row_medians(self._seen.edges.centres - self._rays.points)) > half_widths / 2
        if not lit[best] or np.all(off_centre | np.isnan(half_widths)):
            return None
        motion = EdgeMotion(setup.regions[best], look.frame, self._seen.edges.places, shadowed[best])
        self.is_urgent = shadowed[best] and not np.allclose(half_widths, self._outline, rtol=0, atol=_EDGE_TOLERANCE)

        def adopt(setup: Setup) -> Setup:
            return self._seen.adopt(setup, np.where(motion.still_axes & ~off_centre, half_widths, np.nan))

        def judge(_: Setup, look: Look) -> Verdict:
            if self._is_displaced or self._seen.drifts(half_widths) is None:
                return Verdict.DROP
            motion.add(look.frame, self._seen.edges.places)
            if motion.has_enough_looks:
                self._outline = half_widths
            if np.array_equal(motion.still_axes, np.isfinite(half_widths)):
                return Verdict.ADOPT
            if motion.has_enough_looks:
                return Verdict.ADOPT if motion.still_axes.any() and not setup.stops else Verdict.DROP
            return Verdict.PENDING

        if not motion.can_tell:
            return None
        return Trial(adopt, None if motion.still_axes.all() else judge)

    def _is_optical(self, known: FieldStops, drifts: np.ndarray | None, has_crept: bool, look: Look) -> bool:
        """Tell whether the optics have moved the stops to `drifts` or, with None, reshaped them, and not the camera."""
        if drifts is None:
            # An iris leaves the windows as they were, and a camera that muddles its pixels does not.
            fall = self._usual_correlation - np.median(look.measurement.correlation)
            move = row_medians(self._seen.edges.centres - self._rays.points) - np.median(known.drifts, axis=1)
            return bool(fall < ALARMING_CHANGE and np.isfinite(move).any() and _largest(move) < _JUMP)
        moves = drifts - known.drifts
        may_be_split = _largest(moves - np.round(np.median(moves, axis=1, keepdims=True))) < _WHOLE_PIXEL_TOLERANCE
        return has_crept or not may_be_split or _largest(drifts) < _largest(known.drifts) - _JUMP

    def _change_trial(self, known: FieldStops, drifts: np.ndarray | None, since: float) -> Trial[Setup]:
        """Return the trial of stops that have moved to `drifts`, or that with None have another shape."""
        self.is_urgent = True
        is_optical = False
        has_crept = drifts is not None and _largest(drifts - known.drifts) < _MAX_CREEP

        def judge(setup: Setup, look: Look) -> Verdict:
            nonlocal drifts, is_optical
            before, drifts = drifts, self._seen.drifts(known.half_widths)
            is_back = not self._is_displaced and (drifts is None or _largest(drifts - known.drifts) < _JUMP)
            has_leapt = before is not None and drifts is not None and _largest(drifts - before) >= _MAX_CREEP
            if setup.stops is not known or is_back or has_leapt or look.now < since:
                return Verdict.DROP
            is_optical = look.now - since >= _LASTING_S and self._is_optical(known, drifts, has_crept, look)
            is_permanent = look.now - since >= PERMANENT_S and self.may_start_afresh
            return Verdict.ADOPT if is_optical or is_permanent else Verdict.PENDING

        def adopt(setup: Setup) -> Setup:
            if not is_optical:
                return setup.with_stops(None).without_references()
            return setup.with_stops(None) if drifts is None else self._seen.adopt(setup, known.half_widths)

        return Trial(adopt, judge)
