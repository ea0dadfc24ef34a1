"""What a lenslet shows, and how large a square of it can be measured. Points are x + iy, in px."""

from typing import Literal

import numpy as np
from scipy import ndimage

from wfs_server.calibration.lenslets.periods import sample

Kind = Literal["stops", "touching", "figures"]
"""Field stops that stand still, fields with no dark gap between them, or spots and figures that move as a whole."""

MIN_CELL = 10
"""Px: the smallest window with the smallest search."""
OVERLAP = 1.4
"""Where two fields overlap, the light is above this many times that of one."""
_SAMPLES = 48
"""Lenslets that are enough to show what they have in common."""
_SHARP = 0.72
"""A stop's area at half its light is at least this part of that at a fifth. A Gaussian spot has 0.43."""
_PEAKED = (0.72, 0.88)
"""A spot rises above its cell's median by this part of the whole range, where granulation rises by about half.
The second is for a spot that is as faint against its background as a granule."""


def lit_area(image: np.ndarray) -> tuple[np.ndarray, float]:
    """Where the frame has over half its usual light, and the level of no light."""
    low, high = np.percentile(image, [0.5, 99.5])
    floor = float(low) if low < 0.4 * high else 0.0
    return image - floor > (high - floor) / 2.2, floor


def has_surround(lit: np.ndarray, cell_area: float) -> bool:
    """Whether any dark area is too large for a sunspot, as the gaps between stops and the pupil's outside are."""
    return bool(np.bincount(ndimage.label(~lit)[0].ravel())[1:].max(initial=0) > 0.7 * cell_area)


def spread(points: np.ndarray) -> np.ndarray:
    """A few of `points`, from all over."""
    return points[:: max(len(points) // _SAMPLES, 1)]


def mean_cell(image: np.ndarray, points: np.ndarray, radius: float) -> tuple[np.ndarray, np.ndarray]:
    """The mean image around `points`, finely sampled, and each sample's offset. Beyond the frame it is 0."""
    step = max(0.25, radius / 120)
    axis = step * np.arange(-int(radius / step), int(radius / step) + 1)
    offsets = axis + 1j * axis[:, None]
    return np.mean([sample(image, point + offsets, "grid-constant") for point in spread(points)], axis=0), offsets


def brightest(image: np.ndarray, points: np.ndarray, pitch: float) -> np.ndarray:
    """Those of `points` whose cells have the most light and, if the frame has any such, lie well inside it."""
    inner = np.minimum.reduce([points.real, points.imag, image.shape[1] - points.real, image.shape[0] - points.imag])
    points = points[inner > 0.6 * pitch + 1] if np.any(inner > 0.6 * pitch + 1) else points
    axis = np.linspace(-0.5, 0.5, int(min(pitch, 24)), endpoint=False) * pitch
    light = np.abs(sample(image, points[:, None] + (axis + 1j * axis[:, None]).ravel())).mean(axis=1)
    return points[light >= light.min() + 0.7 * (np.percentile(light, 95) - light.min())]


def _crosses(mask: np.ndarray) -> bool:
    """Whether one piece of `mask` runs from side to side."""
    pieces = ndimage.find_objects(ndimage.label(mask)[0])
    return any(part.stop - part.start == len(mask) for piece in pieces for part in piece)


def kind_of(image: np.ndarray, points: np.ndarray, pitch: float) -> tuple[Kind, float]:
    """What the lenslets show, and the level of no light. `points` may have any common offset from the lenslets."""
    low = float(np.percentile(image, 0.5))
    cell, offsets = mean_cell(image - low, brightest(image - low, points, pitch), 0.55 * pitch)
    peak, median = cell.max(), np.median(cell)
    seams = cell > OVERLAP * median
    if cell.min() > 0.7 * median > 0.1 * peak and _crosses(seams):
        return "touching", low  # the fields overlap, and the bright lines where they do cross like spots
    peaked = peak - median > (_PEAKED[0] if peak - median > 0.25 * (low + median) else _PEAKED[1]) * peak
    floor = low if peaked or (low < 0.6 * (low + median) and has_surround(image > low + median / 2, pitch**2)) else 0.0
    cell = cell + low - floor
    level = np.percentile(cell[cell > cell.max() / 2], 75)
    darkest, step = cell.min() / level, offsets[0, 1].real - offsets[0, 0].real
    if not peaked and darkest > 0.12:
        # A sunspot is one round patch, and gaps between stops are lines.
        dark = cell < level / 2
        if not dark.any() or (dark.mean() < 0.3 and ndimage.distance_transform_edt(dark).max() * step > 0.1 * pitch):
            return "touching", floor
    above = (cell - cell.min()) / (level - cell.min())
    sharp = np.sum(above > 0.5) > _SHARP * np.sum(above > 0.2)
    wide = np.sum(above > 0.5) * step**2 > (MIN_CELL + 2) ** 2
    return ("stops" if wide and (sharp or np.mean(above > 0.5) > 0.6) else "figures"), floor


def clear_side(light: np.ndarray, points: np.ndarray, pitch: float) -> float:
    """The side of the largest square about `points` that is clear of the field stop and its soft edge, px."""
    cell, offsets = mean_cell(light, points, 0.75 * pitch)
    ring, step = np.maximum(np.abs(offsets.real), np.abs(offsets.imag)), offsets[0, 1].real - offsets[0, 0].real
    core = cell[ring < 0.4 * pitch]
    cell = cell / np.median(core[core > np.percentile(core, 98) / 2])
    # What is dark but does not reach the rim is a sunspot. What is twice as bright there is two fields at once.
    labels = ndimage.label((cell < 0.5) | (cell > 1.5))[0]
    outside = np.isin(labels, labels[(np.abs(offsets) > 0.45 * pitch) & (labels > 0)])
    if not outside.any():
        return np.inf
    depth = (ndimage.distance_transform_edt(~outside) - 0.5) * step
    # The edge's width from its slope at half light, less what the interpolation added.
    slopes = np.hypot(*np.gradient(cell, step))[~outside & (depth < step) & (ring < ring[outside].min() + 2)]
    if not slopes.size:
        return 0.0
    sigma = np.sqrt(max(1 / (2 * np.pi * np.percentile(slopes, 75) ** 2) - 1 / 6, 0.08))
    # Two sigma inside, 98% of the light is there. Rounding to pixels may move a cell by half of one.
    return float(2 * ring[depth < 2 * sigma].min() - step)


def side_within_overlaps(light: np.ndarray, points: np.ndarray, pitch: float) -> float:
    """The side of the largest square about `points` that no neighbour's field shines into, px."""
    cell, offsets = mean_cell(light, points, 0.55 * pitch)
    ring = np.maximum(np.abs(offsets.real), np.abs(offsets.imag))
    seams = cell > OVERLAP * np.median(cell)
    return float(2 * ring[seams & (ring > 0.3 * pitch)].min(initial=np.inf) - 2) if _crosses(seams) else np.inf


def figure_side(light: np.ndarray, points: np.ndarray, pitch: float) -> float:
    """The side of the square about `points` that holds the figure down to half its light, px."""
    cell, offsets = mean_cell(light, points, 0.5 * pitch)
    bright = offsets[cell >= (cell.max() + np.percentile(cell, 10)) / 2]
    return float(2 * max(np.abs(bright.real).max(), np.abs(bright.imag).max()))


def outline_moves(frames: list[np.ndarray], floor: float, points: np.ndarray, pitch: float) -> bool:
    """Whether the lit patches move from frame to frame, as a planet's disc does and a field stop does not."""
    axis = np.arange(-int(pitch / 2), int(pitch / 2) + 1)
    offsets, middles = (axis + 1j * axis[:, None]).ravel(), []
    for frame in frames:
        cells = np.nan_to_num(sample(frame.astype(np.float32), spread(points)[:, None] + offsets) - floor)
        levels = np.maximum(np.percentile(cells, 95, axis=1, keepdims=True), 1e-30)
        # Clipped so low that no scene inside a stop counts.
        weights = np.clip(cells / levels, 0.1, 0.25) - 0.1
        middles.append(weights @ offsets / np.maximum(weights.sum(axis=1), 1e-30))
    return len(frames) > 1 and bool(np.median(np.std(middles, axis=0)) > 0.2)
