"""Where a frame is lit, and the picture that its lenslets have in common. Points are x + iy, in px."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from wfs_server.calibration.lenslets.periods import sample

HALF_LIGHT = 0.5
"""A blurred edge lies where the light is this fraction of that inside it."""
WELL_LIT = 0.7
"""A lenslet with this fraction of a typical one's light is neither shaded nor cut by the pupil's rim."""
LIT = 0.25
"""A lenslet counts if it has this fraction of a typical one's light."""
ALIKE = 0.3
"""Cells that correlate by more than this show the same thing. Noise and a halo give less."""
REACH = 0.7
"""Pitches from a lenslet's middle that hold its cell, and the gap around it."""
_OUTLIERS = 0.5
"""The percentage of pixels at either end that may be specks or dead."""
_SAMPLES = 48
"""Lenslets that are enough to show what they have in common."""
_FINEST_STEP, _MOST_STEPS = 0.25, 120
"""A mean cell is sampled every so many px, or so many times from its middle to its edge."""


class MeanCell(NamedTuple):
    """The mean image around some lenslets, finely sampled."""

    light: np.ndarray
    offsets: np.ndarray
    """Of each sample from the lenslet's middle."""
    step: float
    """Px between samples."""

    @property
    def ring(self) -> np.ndarray:
        """Half the side of the square about the middle on which each sample lies."""
        return np.asarray(np.maximum(np.abs(self.offsets.real), np.abs(self.offsets.imag)))

    def without_spots(self) -> np.ndarray:
        """Return the light with only that dark which is dark opposite too, as a stop's edge is."""
        return np.asarray(np.maximum(self.light, self.light[::-1, ::-1]))


def highest(values: np.ndarray) -> float:
    """Return the largest of `values` that is no outlier."""
    return float(np.percentile(values, 100 - _OUTLIERS))


def lowest(values: np.ndarray) -> float:
    """Return the smallest of `values` that is no outlier."""
    return float(np.percentile(values, _OUTLIERS))


def lit_level(values: np.ndarray) -> float:
    """Return the usual one of those `values` that are lit."""
    top = highest(values)
    return float(np.median(values[values >= min(HALF_LIGHT * top, top)]))


def lit_area(image: np.ndarray) -> tuple[np.ndarray, float]:
    """Return where the frame is lit, and the level of no light. That is 0 if the frame shows nothing dark."""
    low, high = lowest(image), highest(image)
    floor = low if low < HALF_LIGHT * high else 0.0
    return image - floor > HALF_LIGHT * lit_level(image - floor), floor


def has_surround(lit: np.ndarray, cell_area: float) -> bool:
    """Tell whether any dark area is too large for a sunspot, as the gaps between stops and the pupil's outside are."""
    dark_areas = np.bincount(ndimage.label(~lit)[0].ravel())[1:]
    return bool(dark_areas.max(initial=0) > WELL_LIT * cell_area)


def subsample(points: np.ndarray) -> np.ndarray:
    """Return a few of `points`, from all over."""
    return points[:: max(len(points) // _SAMPLES, 1)]


def _linear_weights(places: np.ndarray, length: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the pixels of an axis that lie around `places`, and the matrix that interpolates them there."""
    first = max(int(np.floor(places[0])), 0)
    last = min(int(np.ceil(places[-1])), length - 1)
    pixels = np.arange(first, last + 1)
    return pixels, np.maximum(1 - np.abs(places[:, None] - pixels), 0)


def mean_cell(image: np.ndarray, points: np.ndarray, radius: float) -> MeanCell:
    """Return the mean image within `radius` px of `points`. Beyond the frame it is 0."""
    step = max(_FINEST_STEP, radius / _MOST_STEPS)
    axis = step * np.arange(-int(radius / step), int(radius / step) + 1)
    cells = []
    for point in subsample(points):
        rows, down = _linear_weights(point.imag + axis, image.shape[0])
        columns, across = _linear_weights(point.real + axis, image.shape[1])
        cells.append(down @ image[np.ix_(rows, columns)] @ across.T)
    return MeanCell(np.mean(cells, axis=0), axis + 1j * axis[:, None], step)


def brightest(image: np.ndarray, points: np.ndarray, pitch: float) -> np.ndarray:
    """Return those of `points` whose cells are well lit and, if the frame has any such, lie well inside it."""
    margins = np.minimum.reduce([points.real, points.imag, image.shape[1] - points.real, image.shape[0] - points.imag])
    inside = margins > REACH * pitch
    if inside.any():
        points = points[inside]
    axis = np.linspace(-0.5, 0.5, int(min(pitch, _SAMPLES / 2)), endpoint=False) * pitch
    light = np.abs(sample(image, points[:, None] + (axis + 1j * axis[:, None]).ravel())).mean(axis=1)
    light -= light.min()
    return points[light >= WELL_LIT * lit_level(light)]


def without_background(image: np.ndarray, pitch: float) -> np.ndarray:
    """Return `image` less all that is wider than a lenslet, such as a halo or a slope. Touching cells are too."""
    side = round(pitch) | 1
    under = ndimage.grey_opening(ndimage.uniform_filter(image, 3), side)
    return np.asarray(image - ndimage.uniform_filter(under, side // 2 | 1))


def correlation(cells: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Return that of each of `cells` with its like in `others`, smoothed. Both are (n, N, N), with no mean."""
    cells, others = (ndimage.gaussian_filter(each, (0, 1, 1)) for each in (cells, others))
    norms = np.linalg.norm(cells, axis=(1, 2)) * np.linalg.norm(others, axis=(1, 2))
    return np.asarray(np.sum(cells * others, axis=(1, 2)) / np.maximum(norms, 1e-30))
