"""The two steps with which a frame repeats, and where in that pattern the lenslets lie. Points are x + iy, in px."""

import numpy as np
from scipy import fft, ndimage, optimize

_MIN_PITCH = 8
_LEAST_SINE = 0.5
"""The sine of the least angle between the two steps."""
_DETAIL = 2.0
"""Px: the scale at which the frame is compared with itself."""
_HALVES = np.array([[0, 0], [0, 0.5], [0.5, 0], [0.5, 0.5]])
"""The steps from one centre of symmetry of a lattice to each of the four."""
_RAYS = np.exp(2j * np.pi * np.arange(48) / 48)
_RING = 5 * _RAYS
"""A peak must stand above this ring around it, as a point on the ridge that stripes give does not."""
_MOST_PEAKS = 2000
"""The nearest peaks, among which the two steps are."""
_LONGEST = 0.6
"""The fraction of the frame that a step may span."""
_STRONG = 0.65
"""A step's peak has this fraction of the highest one's height."""
_ECHO = 0.4
"""A true step's peak comes again, at its multiples and its sum with the other, with this fraction of its height."""
_CHANCE = 5 * np.sqrt(10) * _DETAIL
"""Over the root of a random texture's px², this is five sigma of its match with itself."""
_CHANCE_RANGE = (0.08, 0.3)
"""Real frames are less random than that, and a sensor of few lenslets has no higher peaks."""
_FAINTEST = 0.03
"""The fraction of the frame's detail that must repeat."""
_FEW_CELLS = 36
"""A frame with room for more cells has its steps measured well enough, on their multiples."""


def sample(image: np.ndarray, points: np.ndarray, mode: str = "nearest") -> np.ndarray:
    return np.asarray(ndimage.map_coordinates(image, [points.imag, points.real], order=1, mode=mode))


def pairs(points: np.ndarray) -> np.ndarray:
    """Return `points` as (n, 2): x and y."""
    return np.stack([points.real, points.imag], axis=1)


def patches(image: np.ndarray, centres: np.ndarray, radius: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the pixels around `centres` (n, 2), as (n, side, side), and their x and y. The frame's edge repeats."""
    steps = np.arange(-radius, radius + 1)
    x, y = np.round(centres).astype(int).T[:, :, None, None]
    x, y = np.broadcast_arrays(x + steps, y + steps[:, None])
    return image[np.clip(y, 0, image.shape[0] - 1), np.clip(x, 0, image.shape[1] - 1)], x, y


def coordinates(points: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """(n, 2): `points` in steps of the lattice."""
    return np.asarray(np.stack([points.real, points.imag], axis=-1) @ np.linalg.inv([basis.real, basis.imag]).T)


def cell_area(basis: np.ndarray) -> float:
    """Return the px² that each lenslet has."""
    return float(abs((basis[0].conjugate() * basis[1]).imag))


def neighbour_steps(basis: np.ndarray) -> np.ndarray:
    """Return the steps to the four neighbours on one side of a lattice point."""
    return np.array([*basis, basis[0] + basis[1], basis[0] - basis[1]])


def steps_across(steps: np.ndarray) -> np.ndarray:
    """Return those of `steps` that can span a lattice with the first."""
    return np.asarray(steps[np.abs(np.sin(np.angle(steps / steps[:1]))) > _LEAST_SINE])


def border_distance(offsets: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Return the px by which `offsets` lie inside the cell about 0 that ends halfway to each neighbour."""
    steps = neighbour_steps(basis)
    along = np.abs((offsets[..., None] / steps).real)
    return np.asarray(np.min(np.abs(steps) * (0.5 - along), axis=-1))


def border_of(basis: np.ndarray) -> np.ndarray:
    """Return points all around the border of the cell about 0."""
    along = np.abs((_RAYS[:, None] / neighbour_steps(basis)).real)
    return np.asarray(_RAYS / (2 * along.max(axis=1)))


def _vertex(before: float, middle: float, after: float) -> float:
    """Return the px from `middle` to the top of the parabola through three neighbours."""
    curvature = min(before - 2 * middle + after, -1e-30)
    return float(np.clip((before - after) / (2 * curvature), -1, 1))


def _peak_near(autocorrelation: np.ndarray, near: complex) -> complex:
    """The highest point of the autocorrelation within 2 px of `near`."""
    rows, columns = (round(middle) + np.arange(-3, 4) for middle in (near.imag, near.real))
    patch = autocorrelation[np.ix_(rows % autocorrelation.shape[0], columns % autocorrelation.shape[1])].astype(float)
    row, column = np.add(np.unravel_index(patch[1:-1, 1:-1].argmax(), (5, 5)), 1)
    x = _vertex(*patch[row, column - 1 : column + 2])
    y = _vertex(*patch[row - 1 : row + 2, column])
    return complex(columns[column] + x, rows[row] + y)


def _refined_on_multiples(autocorrelation: np.ndarray, near: complex, reach: float) -> complex:
    """A step measured again on its multiples, so that its error does not add up across a large array."""
    step, multiple = _peak_near(autocorrelation, near), 2
    height = sample(autocorrelation, np.array([step]), "grid-wrap")[0]
    while multiple * abs(step) < reach:
        far = _peak_near(autocorrelation, multiple * step)
        if sample(autocorrelation, np.array([far]), "grid-wrap")[0] < _ECHO * height:
            break
        step, multiple = far / multiple, 2 * multiple
    return step


def _steps_in(detail: np.ndarray) -> np.ndarray | None:
    shape = [fft.next_fast_len(side + int(_LONGEST * side), real=True) for side in detail.shape]
    scale = np.abs(detail).max() or 1
    autocorrelation = fft.irfft2(np.abs(fft.rfft2(detail / scale, shape)) ** 2, shape)
    if not autocorrelation[0, 0] > 0:
        return None
    autocorrelation /= autocorrelation[0, 0]
    reach_y, reach_x = (int(_LONGEST * side) for side in detail.shape)
    half = np.roll(autocorrelation[: reach_y + 1], reach_x, axis=1)[:, : 2 * reach_x + 1]
    y, x = np.nonzero((half == ndimage.maximum_filter(half, 7)) & (half > _FAINTEST))
    steps = x - reach_x + 1j * y
    steps = steps[np.abs(steps) >= _MIN_PITCH / 2]
    steps = np.append(0, steps[np.abs(steps).argsort()[:_MOST_PEAKS]])
    surround = sample(autocorrelation, steps[:, None] + _RING, "grid-wrap").max(axis=1)
    heights = sample(autocorrelation, steps, "grid-wrap") - surround
    # A random texture matches itself by chance, the better the fewer independent patches it has.
    chance = np.clip(_CHANCE / np.sqrt(np.count_nonzero(detail)), *_CHANCE_RANGE)
    least = max(chance * heights[0], _FAINTEST, _STRONG * heights[1:].max(initial=0))
    strong = steps[1:][heights[1:] >= least]
    across = steps_across(strong)
    if not across.size:
        return None
    first, second = strong[0], across[0]
    if sample(autocorrelation, np.array([first + second, first - second]), "grid-wrap").max() < _ECHO * least:
        return None
    return np.array([_refined_on_multiples(autocorrelation, step, min(detail.shape) / 3) for step in (first, second)])


def find_steps(image: np.ndarray, within: np.ndarray | None = None) -> np.ndarray | None:
    """The two shortest steps with which `image`, or its area `within`, repeats. None if it does not."""
    for binning in (1, 3):  # binning brings out figures that are wide and soft
        rows, columns = (side // binning for side in image.shape)
        if min(rows, columns) < 2 * _MIN_PITCH:
            break
        blocks = rows, binning, columns, binning
        crop = np.s_[: rows * binning, : columns * binning]
        binned = image[crop].reshape(blocks).mean(axis=(1, 3))
        smooth = ndimage.gaussian_filter(binned - np.median(binned), _DETAIL)
        detail = ndimage.laplace(smooth).astype(np.float32)
        if within is not None:
            inside = within[crop].reshape(blocks).all(axis=(1, 3))
            detail *= ndimage.minimum_filter(inside, int(6 * _DETAIL) + 1, mode="constant")
        if (steps := _steps_in(detail)) is not None:
            return steps * binning
    return None


def refined_steps(image: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Return `basis` with each step set to where the frame differs least from itself moved by it.

    The pupil's outline pulls the peaks of an autocorrelation, the more the fewer lenslets there are.
    """
    if image.size > _FEW_CELLS * cell_area(basis):
        return basis
    smooth = ndimage.gaussian_filter(image, 1)
    y, x = np.indices(image.shape)[:, ::2, ::2]
    places = (x + 1j * y).ravel()

    def differences(xy: np.ndarray) -> np.ndarray:
        ends = (places + complex(*xy) / 2, places - complex(*xy) / 2)
        ahead, behind = (ndimage.map_coordinates(smooth, [p.imag, p.real], float, order=1, cval=np.nan) for p in ends)
        return np.asarray(np.nan_to_num(ahead - behind))

    def best(step: complex) -> complex:
        start = np.array([step.real, step.imag])
        scale = np.median(np.abs(differences(start))) + 1e-30
        fit = optimize.least_squares(differences, start, bounds=(start - 1, start + 1), loss="cauchy", f_scale=scale)
        return complex(*fit.x)

    return np.array([best(step) for step in basis])


def lattice_points(shape: tuple[int, ...], origin: complex, basis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every point of the lattice that is in the frame, and its two indices."""
    corners = coordinates(np.array([0, shape[1], 1j * shape[0], shape[1] + 1j * shape[0]]) - origin, basis)
    ranges = [np.arange(int(column.min()) - 1, int(column.max()) + 2) for column in corners.T]
    indices = np.stack(np.meshgrid(*ranges), axis=-1).reshape(-1, 2)
    points = origin + indices @ basis
    inside = (points.real >= 0) & (points.real <= shape[1] - 1) & (points.imag >= 0) & (points.imag <= shape[0] - 1)
    return points[inside], indices[inside]


def symmetric_origins(image: np.ndarray, basis: np.ndarray, order: int) -> np.ndarray:
    """The four centres of symmetry of a cell, about which every harmonic up to `order` is real. One is a lenslet."""
    orders = np.array([(i, j) for i in range(order + 1) for j in range(-order, order + 1) if (i, j) > (0, 0)])
    fx, fy = (orders @ np.linalg.inv([basis.real, basis.imag])).T
    detail = image - ndimage.uniform_filter(image, round(abs(basis[1])))
    across = np.exp(-2j * np.pi * np.outer(np.arange(image.shape[1]), fx))
    down = np.exp(-2j * np.pi * np.outer(np.arange(image.shape[0]), fy))
    harmonics = np.sum(down * (detail @ across.real + 1j * (detail @ across.imag)), axis=0)
    phases = np.stack(np.meshgrid(*[np.arange(64) / 128] * 2), axis=-1).reshape(-1, 2)
    asymmetry = np.sum((np.exp(2j * np.pi * phases @ orders.T) * harmonics).imag ** 2, axis=1)
    return np.asarray((phases[asymmetry.argmin()] + _HALVES) @ basis)
