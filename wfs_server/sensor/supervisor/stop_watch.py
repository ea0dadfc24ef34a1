"""Follows the field stops, once frames have shown that the edges around the fields are stops.

The outline of a planet or a lamp is an edge too, but it moves with the tilt. A stop's stands still while the scene
slides under it, and is there in a flat as well.
"""

import numpy as np

from wfs_server.backends.measurement import Measurement
from wfs_server.findings import Finding, FindingKind
from wfs_server.sensor.edges import Edges, Rays
from wfs_server.sensor.setup import Setup
from wfs_server.sensor.stops import Stops
from wfs_server.sensor.supervisor.motion import Shifts, motion_between

WARN_FROM = 1.0
"""Px of drift. A config from `calibrate geometry` is within a few tenths, and leaves its cells about one to spare."""
_ENOUGH_MOVES = 6
"""An edge is judged on so many of a cell's moves. With fewer, a slanting one may seem to stand still by chance."""
_STILL = 0.4
"""A stop's edge seems to move by less than this part of the scene's motion, rms. A figure's moves by all of it."""
_ENOUGH_LOOKS = 4
"""With fewer looks it must be stiller in proportion, because much of one look's motion is common to all cells."""
_MOST = 0.75
"""A stop's edge shows in at least this part of the cells that are seen to move."""
_CENTRED = 0.5
"""Of a stop's half width. A config is not further off its stops than this, so such edges are something else's."""
_MEMORY = 0.9
"""What each look keeps of the evidence before it, which lets a stop show after a figure has been taken out."""
_SAME = 1.0
"""Px within which an edge counts as the stop's. Beyond it, it is a spot's or the limb's."""
_FOLLOW_FROM = 0.15
"""Px that the stops move before the probes are laid anew, which leaves those most of their tolerance."""
_JUMP = 0.8
"""Px. A split frame moves the stops by at least 1, so a move of less is followed at once."""
_STEP = 1.5
"""Px from one look to the next, up to which stops that have left their place may be creeping."""
_LASTING_S = 0.25
"""A larger move is followed once it has lasted so long, as that of a single split frame does not."""
_SLOW_S = 5.0
"""Frames this far apart have had the time to creep by a step, which is then followed at once."""
_WHOLE = 0.2
"""A sudden move within this of whole px may be the camera's, which splits its frames. Any other is the optics'."""
_FITTED_FROM = 7
"""With so many stops a turn or a change of scale is fitted as well as a shift."""


def _typical(values: np.ndarray) -> np.ndarray:
    """Return the median of each row, or NaN where under a quarter of the lenslets give a value."""
    known = np.isfinite(values)
    return np.array(
        [np.median(row[ok]) if ok.mean() >= 0.25 else np.nan for row, ok in zip(values, known, strict=True)]
    )


def _smoothed(drifts: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return the plane through those of the (n,) `drifts` that are known and agree, at every point. It may be NaN."""
    (median,) = _typical(drifts[None])
    terms = np.column_stack([np.ones(len(drifts)), *(points - points.mean(axis=1, keepdims=True))])
    fitted = np.full(len(drifts), median)
    for limit in (np.inf, _SAME):
        near = np.abs(drifts - fitted) < limit
        if near.sum() >= _FITTED_FROM:
            fitted = median + terms @ np.linalg.lstsq(terms[near], drifts[near] - median)[0]
    return fitted


def _farthest(moves: np.ndarray) -> float:
    return float(np.abs(np.nan_to_num(moves)).max())


class StopWatch:
    """Learns where the stops of one sensor are, and follows their drift."""

    def __init__(self, setup: Setup) -> None:
        self._rays = Rays(setup.config)
        self._earlier: tuple[Shifts, np.ndarray] | None = None
        """The shifts, and the distances to the edges, at the last look."""
        self._evidence = np.zeros((4, 4))
        """For each side: the counts of looks and of moves, and the sums of squares of the scene's and the edge's."""
        self._last_drifts = np.zeros(0)
        self._away_since: float | None = None
        """When the stops were first seen in another place than the known one."""
        self._crept = True
        """Whether they have got there in small steps."""

    def look(self, setup: Setup, frame: np.ndarray, measurement: Measurement, now: float, gap_s: float) -> Stops | None:
        """Return the stops as `frame` shows them, or those of `setup` if it gives no cause for a change.

        `gap_s` is the time since the frame before it.
        """
        edges, known = self._rays.edges_in(frame), setup.stops
        half_widths = np.full(2, np.nan) if known is None else known.half_widths
        if np.isnan(half_widths).any():
            half_widths = np.where(np.isnan(half_widths), self._proven(setup, edges, measurement), half_widths)
        whole = np.abs(edges.half_widths - half_widths[:, None]) < _SAME
        offsets = np.where(whole, edges.centres - self._rays.points, np.nan)
        drifts = np.array([_smoothed(along, self._rays.points) for along in offsets])
        if np.any(np.isnan(drifts[:, 0]) != np.isnan(half_widths)) or np.isnan(half_widths).all():
            return known
        if known and not self._has_moved(known, drifts, now, gap_s):
            return known
        trusted = np.repeat(np.abs(offsets - drifts) < _SAME, 2, axis=0)
        return Stops(drifts=drifts, half_widths=half_widths, probes=self._rays.probes_in(frame, edges, trusted))

    def is_waiting(self, now: float) -> bool:
        """Tell whether the stops have just moved, and another look is needed to see if that lasts."""
        return self._away_since is not None and now - self._away_since < _LASTING_S

    def _has_moved(self, known: Stops, drifts: np.ndarray, now: float, gap_s: float) -> bool:
        """Tell whether the stops are to be taken as at `drifts`, and the frame not as a split one."""
        moves = drifts - known.drifts
        if _farthest(moves) < (_STEP if gap_s >= _SLOW_S else _JUMP):
            self._away_since = None
            new_axis = np.isfinite(drifts).sum() > np.isfinite(known.drifts).sum()
            return bool(_farthest(moves) > _FOLLOW_FROM or new_axis)
        last = known.drifts if self._away_since is None else self._last_drifts
        self._last_drifts = drifts
        leaps = _farthest(drifts - last) >= _STEP
        if self._away_since is None or leaps:
            self._away_since, self._crept = now, not leaps
        may_be_split = _farthest(moves - np.round(np.median(moves, axis=1, keepdims=True))) < _WHOLE
        comes_back = _farthest(drifts) < _farthest(known.drifts) - _JUMP
        if now - self._away_since < _LASTING_S or (may_be_split and not (self._crept or comes_back)):
            return False
        self._away_since = None
        return True

    def _proven(self, setup: Setup, edges: Edges, measurement: Measurement) -> np.ndarray:
        """Return (2,): the half widths along the axes on which the edges are shown to be stops', and else NaN."""
        half_widths = _typical(edges.half_widths)
        if np.isnan(half_widths).all() or any(region.stop_seen for region in setup.regions):
            return half_widths
        proven = self._stand_still(setup, edges, measurement)
        proven &= np.abs(_typical(edges.centres - self._rays.points)) < _CENTRED * half_widths
        if setup.calibration.flat is not None:
            in_the_flat = _typical(self._rays.edges_in(np.asarray(setup.calibration.flat)).half_widths)
            proven |= np.abs(in_the_flat - half_widths) < _SAME
        return np.where(proven, half_widths, np.nan)

    def _stand_still(self, setup: Setup, edges: Edges, measurement: Measurement) -> np.ndarray:
        """Return (2,) bool: along which axes the edges have stayed while the scene has moved."""
        best = max(measurement.by_region(len(setup.regions)), key=lambda part: part.valid_count)
        shifts = Shifts.of(best, setup.config.sensor.plate_scale, setup.zero_point_count)
        earlier, self._earlier = self._earlier, (shifts, edges.distances)
        moves = earlier and motion_between(earlier[0], shifts)
        if earlier is None or moves is None:
            return np.zeros(2, bool)
        of_the_scene, of_the_edges = np.repeat(moves, 2, axis=0), edges.distances - earlier[1]
        known = np.isfinite(of_the_scene + of_the_edges)
        # An umbra's rim shows as an edge in just those cells whose tilts suit it, which would pass for standing still.
        known &= known.sum(axis=1, keepdims=True) >= _MOST * np.isfinite(of_the_scene).sum(axis=1, keepdims=True)
        squares = np.where(known, [of_the_scene**2, of_the_edges**2], 0)
        self._evidence = _MEMORY * self._evidence + [known.any(axis=1), known.sum(axis=1), *squares.sum(axis=2)]
        looks, count, scene, edge = self._evidence
        limit = _STILL * np.minimum(looks / _ENOUGH_LOOKS, 1)
        still = (count >= _ENOUGH_MOVES) & (edge < limit**2 * scene)
        return np.asarray(still.reshape(2, 2).all(axis=1))


def drift_findings(setup: Setup) -> list[Finding]:
    """Return a finding if the stops are not where the config has the lenslets."""
    if setup.stops is None:
        return []
    drifts = np.nan_to_num(setup.stops.drifts)
    largest = float(np.hypot(*drifts).max())
    if largest < WARN_FROM:
        return []
    x, y = drifts.mean(axis=1)
    text = (
        f"The lenslets have drifted: their field stops lie up to {largest:.1f} px from the config's centres, and on "
        f"average {x:+.1f} px in x and {y:+.1f} px in y. "
        "Align them again, or run `wfs-server calibrate geometry` and take a new flat."
    )
    return [Finding(FindingKind.LENSLET_DRIFT, text, {"largest_px": largest, "x_px": x, "y_px": y})]
