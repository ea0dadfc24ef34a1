"""What the flags, the error estimate and the refinement need from a reference, worked out once."""

import functools

import numpy as np

from wfs_server.algorithms.intensity import FLAT, match_intensity, subtract_mean, subtract_plane
from wfs_server.algorithms.mismatch import shifted_windows
from wfs_server.algorithms.noise import white_variance
from wfs_server.algorithms.refinement import DERIVATIVES
from wfs_server.algorithms.search import Method
from wfs_server.algorithms.smoothing import smooth
from wfs_server.algorithms.spline import sampling_matrix

PHASES = 4
MIN_GRADIENT_RATIO = 0.03
"""Below this ratio of gradient power across and along, a window holds structure in one direction only."""
_DISTINCT = 0.2
_MAX_TABLE_NORM = 85_000
"""In int16 steps. A product with a live window, whose norm is `kNorm` of plan.hpp, then fits int32."""


def _window_sums(images: np.ndarray, weights_y: np.ndarray, weights_x: np.ndarray) -> np.ndarray:
    """The weighted sum over the window at every shift."""

    def band(weights: np.ndarray) -> np.ndarray:
        span = images.shape[-1] - len(weights) + 1
        matrix = np.zeros((span, images.shape[-1]))
        matrix[np.arange(span)[:, None], np.arange(span)[:, None] + np.arange(len(weights))] = weights
        return matrix

    return np.asarray(band(weights_y) @ images @ band(weights_x).T)


def one_way_shifts(reference: np.ndarray, side: int) -> np.ndarray:
    """(K, K) bool: where the reference window cannot fix a shift in both directions."""
    # Scharr's operator: it points the right way on stripes at any angle, and passes little noise.
    along_x, along_y = reference[:, 2:] - reference[:, :-2], reference[2:] - reference[:-2]
    x = 3 * (along_x[:-2] + along_x[2:]) + 10 * along_x[1:-1]
    y = 3 * (along_y[:, :-2] + along_y[:, 2:]) + 10 * along_y[:, 1:-1]
    mean = np.full(side - 2, 1 / (side - 2))
    mx, my, xx, yy, xy = _window_sums(np.array([x, y, x * x, y * y, x * y]), mean, mean)
    # A uniform slope moves into the intensity matching, so it is no structure.
    cxx, cyy, cxy = xx - mx * mx, yy - my * my, xy - mx * my
    half_trace, gap = (cxx + cyy) / 2, np.hypot((cxx - cyy) / 2, cxy)
    return np.asarray(half_trace - gap <= MIN_GRADIENT_RATIO * (half_trace + gap) + 1e-9 * (xx + yy))


def _least_rivals(sdf: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The floor of the deepest bowl in each (K, K) map, apart from the one at its `rows` and `columns`."""
    centre, inner = sdf[:, 1:-1, 1:-1], np.arange(1, sdf.shape[1] - 1)
    lowest = np.minimum(np.minimum(sdf[:, :-2], sdf[:, 2:]), sdf[:, 1:-1])
    is_bowl = centre <= np.minimum(np.minimum(lowest[..., :-2], lowest[..., 2:]), lowest[..., 1:-1])
    apart = np.maximum(np.abs(inner[:, None] - rows[:, None, None]), np.abs(inner - columns[:, None, None])) > 2
    floor = centre.copy()
    for a, b in ((sdf[:, 1:-1, :-2], sdf[:, 1:-1, 2:]), (sdf[:, :-2, 1:-1], sdf[:, 2:, 1:-1])):
        floor -= (a - b) ** 2 / np.maximum(8 * (a + b - 2 * centre), 1e-12)
    return np.asarray(floor.min(axis=(1, 2), where=is_bowl & apart, initial=4.0))


def rivals(reference: np.ndarray, side: int) -> np.ndarray:
    """(K, K): the least SDF of the reference window at each shift with a separate part of the reference."""
    span, shape, mean = len(reference) - side + 1, reference.shape, np.full(side, 1 / side)
    first, second = _window_sums(np.array([reference, reference**2]), mean, mean)
    norms, spectrum = side**2 * np.sqrt(np.maximum(second - first**2, 1e-12)), np.fft.rfft2(reference)

    def at(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        probes = np.fft.rfft2(match_intensity(shifted_windows(reference, side)[rows, columns]), shape)
        return _least_rivals(
            2 - 2 * np.fft.irfft2(np.conj(probes) * spectrum, shape)[:, :span, :span] / norms, rows, columns
        )

    # A scene that repeats shows it in the middle and the corners. Only then is every shift worth the time.
    # These are the inner corners, as a repeat along one axis from an outer one lies on the border, where no bowl is.
    middle, last = span // 2, span - 2
    least = at(np.array([middle, 1, 1, last, last]), np.array([middle, 1, last, 1, last])).min()
    if least > _DISTINCT:
        return np.full((span, span), least)
    return np.array([at(np.full(span, row), np.arange(span)) for row in range(span)])


def standing(patterns: np.ndarray, reference: np.ndarray, method: Method) -> np.ndarray:
    """Return (n, K, K): the covariance of each of `patterns` with the matched reference window at every shift."""
    side = patterns.shape[-1]
    matched = match_intensity(shifted_windows(reference, side), method.subtract_plane)
    return np.asarray(np.tensordot(patterns, matched.astype(np.float32), ((1, 2), (2, 3))) / side**2)


def _structured_rms(patterns: np.ndarray) -> np.ndarray:
    """Return (n,): the rms of each pattern, without the part in which a pixel says nothing of its neighbour."""
    products = patterns[:, 1:] * patterns[:, :-1], patterns[:, :, 1:] * patterns[:, :, :-1]
    return np.asarray(np.sqrt(np.abs([product.mean(axis=(1, 2)) for product in products]).max(axis=0)))


def standing_rms(patterns: np.ndarray) -> np.ndarray:
    """Return (n,): the rms of each window's pattern. A window whose pattern is not known gets the typical rms."""
    # The windows that a pattern harms most match too seldom for it to be learnt there.
    rms, known = _structured_rms(patterns), patterns.any(axis=(1, 2))
    return np.where(known, rms, np.median(rms[known])) if known.any() else rms


def _middle_window(reference: np.ndarray, side: int) -> np.ndarray:
    margin = (len(reference) - side) // 2
    return reference[margin:-margin, margin:-margin]


def own_pull(covariances: np.ndarray, reference: np.ndarray, side: int, plane: bool) -> float:
    """Return the px by which the part of its pattern that a window does not share pulls its tilt, at a typical shift.

    That is the slope that it adds to the `standing` table, over the bowl's curvature. It is for a window whose rms
    equals its mean.
    """
    known = covariances[covariances.any(axis=(1, 2))]
    window = match_intensity(_middle_window(reference, side), plane)
    curvature = np.mean([np.mean(np.diff(window, axis=axis) ** 2) for axis in (0, 1)])
    if not (len(known) and curvature):
        return 0.0
    along_y, along_x = np.gradient(known - known.mean(axis=0), axis=(1, 2))
    slopes = np.sqrt(np.mean(along_x**2 + along_y**2, axis=(1, 2)))
    return float(np.median(slopes) / curvature)


def contrast(reference: np.ndarray, side: int) -> float:
    """Return the rms of the reference's middle window over its mean."""
    window = _middle_window(reference, side)
    return float(window.std() / window.mean()) if window.mean() > 0 and window.std() else 1.0


def noise_share(reference: np.ndarray, smoothed: np.ndarray, side: int, plane: bool) -> float:
    """Return the variance of the white noise in the reference's middle window, over that of the `smoothed` window."""
    detail = (subtract_plane if plane else subtract_mean)(_middle_window(smoothed, side))
    return float(white_variance(_middle_window(reference, side)) / detail.var()) if detail.var() > FLAT else 0.0


def gradient_passed(smoothed: np.ndarray, side: int, taps: np.ndarray) -> float:
    """Return the fraction of the power of the middle window's gradients that one more smoothing leaves.

    Smoothed noise moves a match as so much white noise would.
    """
    gradients = subtract_mean(np.array(np.gradient(_middle_window(smoothed, side))))
    margins = [(0, 0)] + [(len(taps) - 1,) * 2] * 2
    return float(np.sum(smooth(np.pad(gradients, margins), taps) ** 2) / max(np.sum(gradients**2), 1e-30))


def quartic(reference: np.ndarray) -> float:
    """The `q` of the reference's bowl x² - q x⁴, from its mismatch with itself at one pixel and at two."""
    one, two = (sum(np.mean((image[k:] - image[:-k]) ** 2) for image in (reference, reference.T)) for k in (1, 2))
    ratio = two / max(one, 1e-30)
    return float(np.clip((4 - ratio) / (16 - min(ratio, 4)), 0, 0.2))


@functools.cache
def _phase_matrices(side: int) -> list[np.ndarray]:
    return [sampling_matrix(side, np.arange(PHASES) / PHASES, order) for order in range(3)]


def _phase_images(reference: np.ndarray) -> np.ndarray:
    """(6, PHASES, PHASES, M, M): the reference's `DERIVATIVES` at each phase in y and in x."""
    matrices = _phase_matrices(len(reference))
    rows = [(matrix @ reference)[:, None] for matrix in matrices]
    return np.array([rows[down] @ matrices[across].swapaxes(1, 2) for across, down in DERIVATIVES])


def shared_extents(window: int, search: int, side: int, reach: int) -> np.ndarray:
    """(K, PHASES, 2), `Plan::shared`: where the fitted pixels of a live cell begin and end along either axis.

    They lie in the central square of `side`. In both images they lie within `reach` px of the window. Those outside
    the window also keep off the outer ring of that part of the reference, where a spline has too few samples to go by.
    """
    cell = window + 2 * search
    shift = np.arange(-search, search + 1)[:, None]
    between = np.arange(PHASES) > 0
    edge = search - reach
    ring = edge + 1
    first = np.minimum(np.maximum(ring - shift, edge), search) + 0 * between
    last = np.maximum(np.minimum(cell - ring - shift - between, cell - edge), search + window)
    first, last = np.maximum(first, edge - shift), np.minimum(last, cell - edge - shift)
    start = (cell - side) // 2
    return np.clip(np.stack([first, np.maximum(first, last)], axis=-1), start, start + side)


def square_of(reference: np.ndarray, window: int, side: int, reach: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the reference that a square of `side` is fitted to, and its `shared_extents`."""
    search = (len(reference) - window) // 2
    if edge := search - reach:
        # A spline through the stop's edge would ring far into the field.
        reference = np.pad(reference[edge:-edge, edge:-edge], edge, mode="reflect", reflect_type="odd")
    return reference, shared_extents(window, search, side, reach)


def _product(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.asarray(np.einsum("ij...,jk...->ik...", first, second))


def _inverse(matrices: np.ndarray) -> np.ndarray:
    """Return the inverses of symmetric (3, 3, ...) `matrices`, or zeros where one is singular."""
    (a, b, c), (_, d, e), (_, _, f) = matrices
    first, second = [d * f - e * e, c * e - b * f, b * e - c * d], [a * f - c * c, b * c - a * e]
    cofactors = np.array([first, [first[1], *second], [first[2], second[1], a * d - b * b]])
    determinant = a * first[0] + b * first[1] + c * first[2]
    return np.asarray(cofactors / np.where(determinant > 1e-9 * np.abs(a * d * f) + 1e-20, determinant, np.inf))


def _fits(images: np.ndarray, extents: np.ndarray, plane: bool) -> np.ndarray:
    search = len(extents) // 2
    first, last = (extents + np.arange(-search, search + 1)[:, None, None]).T[..., None]
    pixel = np.arange(images.shape[-1])
    ones = ((pixel >= first) & (pixel < last)).astype(float)
    x = ones * (pixel - (first + last - 1) / 2)

    def sums(values: np.ndarray, weights_y: np.ndarray, weights_x: np.ndarray) -> np.ndarray:
        return np.asarray(weights_y[:, None] @ values @ weights_x.swapaxes(1, 2))

    mean, slope = (w / np.maximum(np.linalg.norm(w, axis=-1, keepdims=True), 1e-30) for w in (ones, x))
    removed = [(mean, mean), (mean, slope), (slope, mean)] if plane else [(mean, mean)]
    parts = [sums(images, *weights) for weights in removed]

    def product(i: int, j: int) -> np.ndarray:
        return np.asarray(sums(images[i] * images[j], ones, ones) - sum(part[i] * part[j] for part in parts))

    count = len(images)
    products = {(i, j): product(i, j) for i in range(count) for j in range(i, count)}
    normal = np.array([[products[min(i, j), max(i, j)] for j in range(count)] for i in range(count)])
    plain = _inverse(normal[:3, :3])
    # By blocks: what each blur term holds of the first three terms, and the inverse of what is its own.
    held = _product(plain, normal[:3, 3:])
    own = _inverse(normal[3:, 3:] - _product(normal[3:, :3], held))
    of_the_blur = -_product(held[1:], own)
    of_the_rest = plain[1:] - _product(of_the_blur, held.swapaxes(0, 1))
    steps = np.concatenate([of_the_rest, of_the_blur], axis=1)
    laplacians = normal[:3, 3] + normal[:3, 4]
    totals = sums(images, ones, ones)
    return np.stack([*plain[np.triu_indices(3)], *laplacians, *steps[0], *steps[1], *totals], axis=-1, dtype=np.float32)


def phase_tables(reference: np.ndarray) -> np.ndarray:
    """Return `Plan::phases` of kernels/cpu/plan.hpp, whose values are whole numbers that fit int16."""
    images = _phase_images(reference - reference.mean())
    greatest_norm = np.linalg.norm(images, axis=(-2, -1)).max()
    step = max(np.abs(images).max() / np.iinfo(np.int16).max, greatest_norm / _MAX_TABLE_NORM, 1e-30)
    return np.asarray(np.round(images / step).transpose(1, 2, 0, 3, 4))


def refinement_tables(reference: np.ndarray, extents: np.ndarray, plane: bool) -> tuple[np.ndarray, np.ndarray]:
    """`Plan::phases` and `Plan::fits`, for the pixels that `shared_extents` gives."""
    phases = phase_tables(reference)
    return phases, _fits(phases.transpose(2, 0, 1, 3, 4), extents, plane)
