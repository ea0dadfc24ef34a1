"""What a lenslet shows, and how large a square of it can be measured. Points are x + iy, in px."""

from typing import Literal

import numpy as np
from scipy import fft, ndimage

from wfs_server.calibration.lenslets.periods import border_distance, border_of, sample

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
_BLACK = 0.1
"""The part of a field's light under which stray light and noise would count as edges."""
_EDGE = 3
"""Px within which a stop's edge rises from black to half its light."""
_OFF_CENTRE = 0.2
"""Pitches. A scene moves a field's light by less than this. The next centre of symmetry is half a pitch away."""
_SURELY_OFF = 0.5
"""Px. The pixel grid moves a sharp edge's symmetry by less than this, and then the centre of the light is better."""
_APART = 0.5
"""Patches lie apart if the light between them is under this part of the way from their darkest to their brightest."""
_FILLED = 0.7
"""A patch that fills more of its cell is a field, however soft. A spot of half the pitch's width fills 0.45."""
_DARK_GAP = 0.35
"""A gap that is a pixel wide or more has under this part of the fields' light."""
_GAP = 0.7
"""A gap between two stops has under this part of their light."""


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


def off_centre(light: np.ndarray, points: np.ndarray, pitch: float) -> complex:
    """Return the step from `points` to the place about which the edges of their fields are symmetric.

    The edges of the logarithm are as strong in an umbra as beside it, so no scene moves that place.
    """
    cell, offsets = mean_cell(light, brightest(light, points, pitch), 0.7 * pitch)
    step = offsets[0, 1].real - offsets[0, 0].real
    logarithm = np.log(np.maximum(cell, 0) + _BLACK * cell.max() + 1e-30)
    edges = ndimage.gaussian_gradient_magnitude(logarithm, 1 / step) ** 2
    size, middle = fft.next_fast_len(2 * len(edges)), slice(len(edges) // 2, len(edges) // 2 + len(edges))
    symmetry = fft.irfft2(fft.rfft2(edges, (size, size)) ** 2, (size, size))[middle, middle]
    near = np.abs(offsets) < 2 * _OFF_CENTRE * pitch
    found = complex(offsets[near][symmetry[near].argmax()] / 2)
    return found if abs(found) > _SURELY_OFF else 0j


def _without_spots(cell: np.ndarray) -> np.ndarray:
    """Return a `mean_cell` in which only that is dark which is dark opposite too, as a stop's edge is."""
    return np.asarray(np.maximum(cell, cell[::-1, ::-1]))


def kind_of(light: np.ndarray, points: np.ndarray, basis: np.ndarray) -> Kind:
    """Return what the lenslets at `points` show."""
    cell, offsets = mean_cell(light, brightest(light, points, abs(basis[0])), 0.7 * abs(basis[1]))
    cell = _without_spots(cell)
    depths, step = border_distance(offsets, basis), offsets[0, 1].real - offsets[0, 0].real
    border, inside = cell[np.abs(depths) < step], cell[depths > 0]
    level = np.percentile(inside[inside >= (inside.min() + inside.max()) / 2], 75)
    above = (inside - inside.min()) / max(level - inside.min(), 1e-30)
    if np.percentile(border, 90) < inside.min() + _APART * (level - inside.min()):
        sharp = np.sum(above > 0.5) > _SHARP * np.sum(above > 0.2)
        wide = np.sum(above > 0.5) * step**2 > (MIN_CELL + 2) ** 2
        if not (wide and (sharp or np.mean(above > 0.2) > _FILLED)):
            return "figures"
    return "stops" if np.median(border) < _GAP * level else "touching"


def is_filled(light: np.ndarray, points: np.ndarray, basis: np.ndarray) -> bool:
    """Tell whether the cells at `points` have no real dark between them, so that they may be taken to touch."""
    points = spread(brightest(light, points, abs(basis[0])))
    border = sample(light, points[:, None] + border_of(basis))
    return bool(
        np.median(border) > _DARK_GAP * np.percentile(sample(light, points[:, None] + border_of(basis) / 2), 75)
    )


def _joined(mask: np.ndarray, seeds: np.ndarray) -> np.ndarray:
    """Return the pieces of `mask` that reach `seeds`."""
    labels = ndimage.label(mask)[0]
    return np.isin(labels, labels[seeds & mask])


def clear_side(light: np.ndarray, points: np.ndarray, pitch: float, centred: bool = True) -> float:
    """The side of the largest square about `points` that is clear of the field stop and its soft edge, px.

    `centred` says that `points` are the middles of the stops.
    """
    cell, offsets = mean_cell(light, points, 0.75 * pitch)
    ring, step = np.maximum(np.abs(offsets.real), np.abs(offsets.imag)), offsets[0, 1].real - offsets[0, 0].real
    core = cell[ring < 0.4 * pitch]
    cell = (_without_spots(cell) if centred else cell) / np.median(core[core > np.percentile(core, 98) / 2])
    at_the_rim = np.abs(offsets) > 0.45 * pitch
    black = _joined(cell < min(cell[at_the_rim].min() + _BLACK, 0.5), at_the_rim)
    # What is dim but far from the black is a sunspot. What is twice as bright at the rim is two fields at once.
    near_the_black = black.any() & (ndimage.distance_transform_edt(~black) * step < _EDGE)
    outside = (near_the_black & (cell < 0.5)) | _joined(cell > OVERLAP, at_the_rim)
    if not outside.any():
        return np.inf
    depth = (ndimage.distance_transform_edt(~outside) - 0.5) * step
    # The edge's width from its slope at half light, less what the interpolation added.
    slopes = np.hypot(*np.gradient(cell, step))[~outside & (depth < step) & (np.abs(offsets) < 0.6 * pitch)]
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
