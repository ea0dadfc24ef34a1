"""Telling the edge of a field stop from the outline of a figure that moves.

Both are a step from light to dark. A stop's edge stands still while the scene slides under it, and with thirty times
the contrast of granulation it takes the lock. The outline of a spot or a planet moves together with what is inside it.
"""

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from wfs_server.algorithms.spline import resample
from wfs_server.algorithms.subpixel import interpolate

_DARK = 0.7
"""Below this part of the field's brightness a pixel lies outside it."""
_SHOULDER = 0.9
"""Below this part, a pixel next to those lies on its soft edge."""
_STRAY = 0.1
"""Behind a stop there is under this part of the field's light, above the frame's darkest. Most umbrae keep more."""
_BLACK = 0.05
"""The dark behind a stop is even to this part of the field's light, which sets it apart from an umbra beside it."""
_RISING = 0.8
"""A ring around the black is the stop's edge if it has under this part of the light further in."""
_SOFT_EDGE = 3
"""Px over which a stop's edge rises from black to the field's light."""
_RINGING = 1
"""Px beyond its shoulder over which an edge, blurred or resampled, is still as strong as granulation."""
_MIN_INTERIOR = 36
"""Pixels. Fewer cannot fix a shift of their own, and so the figure is a spot."""
_REACH = 4
"""Px each way over which the interior is followed."""
_MIN_CORRELATION, _CHANCE = 0.7, 10.0
"""An interior of N pixels is followed if it correlates by the first, or by the second over √N."""
_MIN_SLIDE = 0.12
"""Px rms. Noise and seeing move the detail of a rigid figure by less than this against its outline."""
_SLIDE_SHARE = 0.3
"""Poor seeing moves it further, but by less than this part of the figure's own motion."""
_MOVED = 0.3
"""Px rms. An outline that has moved this far with its detail belongs to a figure."""
_PLAIN_CONTRAST, _PLAIN_PIXELS = 0.07, 150
"""A smaller interior with more contrast is mostly the figure's own shape, which aberrations change across the pupil."""
_MAX_CELLS = 24


def grown(mask: np.ndarray, steps: int = 1) -> np.ndarray:
    """`mask` with every pixel within `steps` of it."""
    wider = mask.copy()
    for view in (wider, wider.T) * steps:
        before = view.copy()
        view[1:] |= before[:-1]
        view[:-1] |= before[1:]
    return wider


def _flooded(seeds: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """The part of `mask` that can be reached from `seeds` without leaving it."""
    reached = seeds & mask
    while not np.array_equal(wider := grown(reached) & mask, reached):
        reached = wider
    return reached


def joined_to_border(mask: np.ndarray) -> np.ndarray:
    return _flooded(np.pad(np.zeros(np.subtract(mask.shape, 2), bool), 1, constant_values=True), mask)


def _interior(cell: np.ndarray) -> np.ndarray:
    """Well inside the lit field nearest the middle. The corners of a cell may hold its neighbours' fields."""
    inside = ~grown(surround(cell), 2)
    distances = np.where(inside, np.hypot(*(np.indices(cell.shape) - len(cell) // 2)), np.inf)
    return _flooded(distances == distances.min(), inside)


def _brightness(image: np.ndarray) -> float:
    return float(np.median(image[image >= (image.min() + image.max()) / 2]))


def surround(image: np.ndarray) -> np.ndarray:
    """Bool like `image`, a cell: the dark around its lit field, with the soft edge."""
    level = _brightness(image)
    dark = joined_to_border(image < _DARK * level)
    return np.asarray(dark | (grown(dark) & (image < _SHOULDER * level)))


def shadow_in(image: np.ndarray, corners: np.ndarray, cell: int) -> np.ndarray:
    """Return (cell, cell) bool: the pixels in the black or on its edge, in the cells at the (m, 2) `corners`."""
    image = np.nan_to_num(np.pad(image, _SOFT_EDGE, mode="edge"), posinf=0, neginf=0)
    side = cell + 2 * _SOFT_EDGE
    x, y = corners[_sample(np.ones(len(corners), bool))].T
    typical = np.median(sliding_window_view(image, (side, side))[y, x], axis=0)
    darkest = min(np.quantile(image[::2, ::2], 0.005), typical.min())
    light = _brightness(typical) - darkest
    black = joined_to_border(typical < typical.min() + _BLACK * light)
    if typical.min() > darkest + _STRAY * light or not black.any():
        return np.zeros((cell, cell), bool)
    # Whole rings are compared, so that a spot beside a part of the edge is not taken for its slope.
    rings = [grown(black, steps + 1) & ~grown(black, steps) for steps in range(_SOFT_EDGE + 1)]
    levels = [np.median(typical[ring]) - darkest for ring in rings if ring.any()]
    width = sum(bool(level < _RISING * levels[-1]) for level in levels[:-1])
    # Beside an umbra the foot of the edge is black too, so there the last ring lies in the field, and is not steep.
    beside = sliding_window_view(np.pad(typical, 1, mode="edge"), (3, 3)).max(axis=(2, 3))
    steep = typical - darkest < _DARK * (beside - darkest)
    shadow = grown(black, max(width - 1, 0)) | (grown(black, width) & steep)
    return np.asarray(shadow[_SOFT_EDGE:-_SOFT_EDGE, _SOFT_EDGE:-_SOFT_EDGE])


def fills(reference: np.ndarray, outside: np.ndarray) -> bool:
    """Whether the scene is bright up to the edge of a stop that a flat shows, as the Sun is and a pinhole is not."""
    rim = grown(outside, 3) & ~grown(outside)
    return bool(rim.any() and np.median(reference[rim]) > 0.5 * _brightness(reference))


def same_field(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two references are lit over the same pixels, give or take their edges."""
    a, b = surround(first), surround(second)
    return not np.any((a & ~grown(b, 2)) | (b & ~grown(a, 2)))


def shifts_over_the_edge(edge: np.ndarray, window: int) -> np.ndarray:
    """(K, K) bool: the minima whose 3×3 neighbourhood sets the window on `edge`, a mask of the reference."""
    edge = grown(edge, _RINGING)
    return grown(np.asarray(sliding_window_view(edge, (window, window)).any(axis=(2, 3))))


def _smoothed(images: np.ndarray) -> np.ndarray:
    index = np.arange(images.shape[-1])
    kernel = np.exp(-0.5 * ((index - index[:, None]) / 1.5) ** 2)
    kernel /= kernel.sum(axis=1, keepdims=True)
    return np.asarray(kernel @ images @ kernel.T)


def _silhouettes(cells: np.ndarray, interior: np.ndarray) -> np.ndarray:
    """Each cell with its inner detail clipped away."""
    levels = np.median(cells[:, interior], axis=1)[:, None, None]
    return _smoothed(np.minimum(cells / levels, 0.8))


def _sample(usable: np.ndarray) -> np.ndarray:
    numbers = np.flatnonzero(usable)
    return numbers[:: -(-len(numbers) // _MAX_CELLS) or 1]


class Motion(NamedTuple):
    """Of the cells whose interior could be followed, px from the anchor."""

    numbers: np.ndarray
    detail: np.ndarray
    """(2, m)."""
    slide: np.ndarray
    """(2, m): how much further the detail has moved than the outline."""
    noise: np.ndarray
    """(m,): the σ of each."""

    def since(self, earlier: "Motion") -> "Motion":
        """Of each cell against itself, which leaves out how the cells differ for good."""
        numbers, now, then = np.intersect1d(self.numbers, earlier.numbers, return_indices=True)
        detail, slide = self.detail[:, now] - earlier.detail[:, then], self.slide[:, now] - earlier.slide[:, then]
        return Motion(numbers, detail, slide, np.hypot(self.noise[now], earlier.noise[then]))

    def _sizes(self) -> list[float]:
        """Of the typical cell's slide, detail and outline."""
        parts = self.slide, self.detail, self.detail - self.slide
        return [np.quantile(np.mean(part**2, axis=0), 0.5, method="higher") ** 0.5 for part in parts]

    @property
    def shows_a_figure(self) -> bool:
        return bool(len(self.numbers) and self._sizes()[2] > _MOVED and not self.shows_a_stop)

    @property
    def shows_a_stop(self) -> bool:
        if not len(self.numbers):
            return False
        slide, detail, outline = self._sizes()
        # Where it is the detail that stands still, it is dirt on a figure that moves.
        return bool(
            slide > max(_MIN_SLIDE, _SLIDE_SHARE * outline, 3 * np.median(self.noise)) and outline < 1.2 * detail
        )


@dataclass(frozen=True, kw_only=True, eq=False)
class Outline:
    """One cell that has a lit field in a dark surround, to compare others with."""

    anchor: np.ndarray
    """(cell, cell)."""
    remainder: np.ndarray
    """(2,) px: how far its centre lies from its middle."""
    interior: np.ndarray
    """(cell, cell) bool: well inside the field."""
    first: Motion | None = None
    """In the anchor's frame."""

    @classmethod
    def find(cls, cells: np.ndarray, remainders: np.ndarray, usable: np.ndarray, shadow: np.ndarray) -> Self | None:
        """From `cells` (n, cell, cell) and their (2, n) remainders. None if no dark surround lies in `shadow`."""
        if not usable.any():
            return None
        typical = np.median(cells[_sample(usable)], axis=0)
        if not (surround(typical) & shadow).any():
            return None
        number = int(np.where(usable, np.abs(cells - typical).sum(axis=(1, 2)), np.inf).argmin())
        interior = _interior(cells[number])
        if interior.all() or interior.sum() < _MIN_INTERIOR:
            return None
        outline = cls(anchor=cells[number], remainder=remainders[:, number], interior=interior)
        return replace(outline, first=outline.motion(cells, remainders, usable))

    def verdict(self, motion: Motion) -> Literal["stop", "figure"] | None:
        """What the `motion` of a frame shows the outline to be, if it shows it."""
        assert self.first
        inside, later = self.anchor[self.interior], motion.since(self.first)
        plain = len(inside) >= _PLAIN_PIXELS or inside.std() < _PLAIN_CONTRAST * inside.mean()
        if later.shows_a_stop or (plain and motion.shows_a_stop):
            return "stop"
        return "figure" if later.shows_a_figure else None

    def _detail_shift(self, cell: np.ndarray) -> np.ndarray | None:
        """x, y and their σ, by the correlation of the pixels that are interior in both, less their planes."""
        side = len(cell)
        moved, inside = (
            sliding_window_view(np.pad(image, _REACH), (side, side))[..., self.interior]
            for image in (cell / cell.mean(), ~grown(surround(cell), 2))
        )
        y, x = np.nonzero(self.interior)
        columns = np.broadcast_arrays(1, x - x.mean(), y - y.mean(), self.anchor[y, x] / self.anchor.mean(), moved)
        columns = np.stack(columns, axis=2) * inside[:, :, None]
        products = columns @ columns.swapaxes(2, 3)
        plane, mixed = products[..., :3, :3] + 1e-9 * np.eye(3), products[..., :3, 3:]
        rest = products[..., 3:, 3:] - mixed.swapaxes(2, 3) @ np.linalg.solve(plane, mixed)
        correlation = rest[..., 0, 1] / np.sqrt(np.maximum(rest[..., 0, 0] * rest[..., 1, 1], 1e-30))
        correlation[inside.sum(axis=2) < max(0.3 * len(x), _MIN_INTERIOR / 2)] = -1
        row, column = np.unravel_index(correlation.argmax(), correlation.shape)
        around = correlation[max(row - 1, 0) : row + 2, max(column - 1, 0) : column + 2]
        if (
            around.shape != (3, 3)
            or around.min() == -1
            or around.max() < min(_MIN_CORRELATION, _CHANCE / len(x) ** 0.5)
        ):
            return None
        step = interpolate(-around[None], "2qi")[:, 0]
        curvature = max(around[1, 1] - max(around[1, 0] + around[1, 2], around[0, 1] + around[2, 1]) / 2, 1e-9)
        # Noise against the detail, and noise against the other image's noise.
        ratio = max(1 - around[1, 1], 0) / curvature
        sigma = np.sqrt((ratio + ratio**2 / 8) / len(x))
        return np.append(np.array([column, row]) - _REACH + step, sigma) if np.abs(step).max() <= 1 else None

    def motion(self, cells: np.ndarray, remainders: np.ndarray, usable: np.ndarray) -> Motion:
        """Of a sample of the `usable` ones among all `cells`."""
        found = {int(n): self._detail_shift(cells[n]) for n in _sample(usable)}
        found = {n: shift for n, shift in found.items() if shift is not None}
        numbers, rows = np.array(list(found), int), np.reshape(list(found.values()), (-1, 3)).T
        shifts, noise = rows[:2], rows[2]
        if not len(numbers):
            return Motion(numbers, shifts, shifts, noise)
        # With the detail laid on the anchor's, what is left of the outline's shift is the slide.
        own, others = (_silhouettes(c, self.interior) for c in (self.anchor[None], resample(cells[numbers], *shifts)))
        gradients = np.array(np.gradient(own[0])[::-1]).reshape(2, -1)
        # A straight edge shows no slide along itself.
        solve = np.linalg.pinv(gradients @ gradients.T, rcond=0.1) @ gradients
        detail = shifts - (remainders[:, numbers] - self.remainder[:, None])
        return Motion(numbers, detail, solve @ (others - own).reshape(len(numbers), -1).T, noise)
