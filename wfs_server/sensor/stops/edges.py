"""Finding the edges of the field stops in one frame, along four rays from each lenslet's centre."""

from typing import NamedTuple, Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from wfs_server.backends.checked import PROBE
from wfs_server.config import Config
from wfs_server.pupil.geometry import PupilGrid

STEPS = np.array([[-1, 0], [1, 0], [0, -1], [0, 1]])
"""x and y of one pixel along each ray, in the order of `Side` in kernels/sensor/stop_probes.hpp."""
_RAY_LENGTH = 0.8
"""A ray's length in pitches. It ends before the far edge of the next field, even after a drift of a quarter pitch."""
_BAND = np.arange(-2, 3)
"""A ray is the mean of these rows, which lowers the noise and the scene's part in it."""
_SOFTNESS = 5
"""The most px over which an edge falls from light to dark."""
DARK = 0.7
"""Beyond an edge the light is under this fraction of that before it. Granulation never falls so far."""
_LIT = 0.15
"""Before an edge there is this fraction of the cell's light, as there is even in an umbra."""
_FIRST_FALL = 0.9
"""The edge is the first fall that is this fraction of the ray's deepest."""
_PROBES = 3
"""For each side. Three can outvote one that lies on a bad pixel, and each costs the frame loop some 50 ns."""


def row_medians(values: np.ndarray) -> np.ndarray:
    """Return the median of each row, or NaN where under a quarter of the lenslets give a value."""
    return np.array([np.nanmedian(row) if np.isfinite(row).mean() >= 0.25 else np.nan for row in values])


def usual_light(light: np.ndarray) -> float:
    """Return the median of the lit lenslets. Under a shadow, the median of all would be noise."""
    return float(np.median(light[light >= _LIT * light.max()]))


class Edges(NamedTuple):
    """What the rays have met. The first axis is that of `STEPS`, and the second that of the lenslets."""

    starts: np.ndarray
    """(n, 2) int: the pixel at which each lenslet's rays begin."""
    distances: np.ndarray
    """(4, n) px from there to where the light is half gone, or NaN if a ray meets no edge."""
    ends: np.ndarray
    """(4, n) int: px to the dark just beyond."""
    light: np.ndarray
    """(n,) counts above the frame's darkest."""

    @property
    def places(self) -> np.ndarray:
        """(4, n) px: the x of the left and the right edge, and the y of the upper and the lower one, or NaN."""
        return np.asarray(np.repeat(self.starts.T, 2, axis=0) + STEPS.sum(axis=1, keepdims=True) * self.distances)

    @property
    def centres(self) -> np.ndarray:
        """(2, n) px: midway between opposite edges, or NaN."""
        return np.asarray(self.places.reshape(2, 2, -1).mean(axis=1))

    @property
    def half_widths(self) -> np.ndarray:
        """(2, n) px: half the way between opposite edges, or NaN."""
        return np.asarray((self.distances[1::2] + self.distances[0::2]) / 2)


class Rays:
    """Knows which pixels lie on the rays of some lenslets."""

    def __init__(self, points: np.ndarray, pitch: float, shape: tuple[int, ...]) -> None:
        self.points = points
        """(2, n) px: where the lenslets are taken to be."""
        self._pitch, self._shape = pitch, shape
        self._starts = np.rint(self.points.T).astype(int)
        self._along = np.arange(int(_RAY_LENGTH * self._pitch) + 1)

    @classmethod
    def of(cls, config: Config) -> Self:
        """Return those of a config's lenslets."""
        points = np.array(config.geometry.points()).T
        shape = config.camera.shape
        return cls(points, max(shape) if points.shape[1] == 1 else PupilGrid.of(config).pitch, shape)

    def _holds(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.asarray((x >= 0) & (x < self._shape[1]) & (y >= 0) & (y < self._shape[0]))

    def _profiles(self, frame: np.ndarray) -> np.ndarray:
        """(4, n, length): the light along each ray. Beyond the frame, its last pixel goes on."""
        profiles = []
        for step_x, step_y in STEPS:
            x = self._starts[:, 0, None, None] + step_x * self._along + abs(step_y) * _BAND[:, None]
            y = self._starts[:, 1, None, None] + step_y * self._along + abs(step_x) * _BAND[:, None]
            pixels = frame[y.clip(0, self._shape[0] - 1), x.clip(0, self._shape[1] - 1)]
            profiles.append(np.nan_to_num(pixels, posinf=0, neginf=0).mean(axis=1, dtype=float))
        return np.array(profiles)

    def edges_in(self, frame: np.ndarray) -> Edges:
        """Return the edges that the rays meet in a raw frame or a flat."""
        profiles = self._profiles(frame)
        floor = profiles.min()
        light = np.quantile(profiles, 0.9, axis=(0, 2)) - floor
        padded = np.pad(profiles, ((0, 0), (0, 0), (_SOFTNESS, 0)), mode="edge")
        before = sliding_window_view(padded, _SOFTNESS, axis=2)[:, :, :-1].max(axis=3)
        possible = (before - floor > _LIT * np.maximum(light, usual_light(light))[:, None]) & (profiles < DARK * before)
        falls = np.where(possible, before - profiles, 0) / np.maximum(before - floor, 1e-30)
        ends = (falls >= _FIRST_FALL * falls.max(axis=2, keepdims=True)).argmax(axis=2)

        def at(values: np.ndarray, places: np.ndarray) -> np.ndarray:
            return np.take_along_axis(values, places[..., None], axis=2)[..., 0]

        half = (at(before, ends) + at(profiles, ends)) / 2
        lit_so_far = (profiles >= half[..., None]) & (self._along < ends[..., None])
        last_lit = np.where(lit_so_far, self._along, 0).max(axis=2)
        inner, outer = at(profiles, last_lit), at(profiles, last_lit + 1)
        distances = last_lit + (inner - half) / np.maximum(inner - outer, 1e-30)
        return Edges(self._starts, np.where(possible.any(axis=2), distances, np.nan), ends, light)

    def _probe(self, frame: np.ndarray, start: np.ndarray, step: np.ndarray, length: int, group: int) -> tuple | None:
        """Return a `PROBE`, or None if these pixels do not run from light to dark."""
        x, y = (start + np.arange(length)[:, None] * step).T
        if not self._holds(x, y).all():
            return None
        values = frame[y, x].astype(float)
        bright, dark = values[0], values[-1]
        if not (np.isfinite(values).all() and bright > 0 and dark < DARK * bright):
            return None
        return *start, *step, length, group, bright, dark, np.sum(values - dark) / (bright - dark)

    def probes_in(self, frame: np.ndarray, edges: Edges, trusted: np.ndarray) -> np.ndarray:
        """Return `PROBE`s across those of the `trusted` (4, n) edges that lie outermost, where the dark is widest."""
        probes = []
        well_lit = edges.light >= np.median(edges.light[trusted.any(axis=0)]) / 2
        for side, step in enumerate(STEPS):
            numbers = np.flatnonzero(trusted[side] & well_lit)
            for number in numbers[np.argsort(-edges.starts[numbers] @ step, kind="stable")[:_PROBES]]:
                middle = edges.starts[number]
                first = max(edges.ends[side, number] - _SOFTNESS, 0)
                length = edges.ends[side, number] - first + 1
                probes.append(self._probe(frame, middle + first * step, step, length, side))
                # A frame that is out by a whole pitch leaves the edges where they were, and lights the dark beyond.
                probes.append(self._probe(frame, middle, round(self._pitch) * step, 2, len(STEPS) + side))
        kept = np.array([probe for probe in probes if probe], PROBE)
        # A leap that ends on granulation in an umbra is not in the dark.
        truly_dark = kept["dark"] <= kept["dark"].min(initial=np.inf) + _LIT * kept["bright"]
        return np.asarray(kept[(kept["group"] < len(STEPS)) | truly_dark])
