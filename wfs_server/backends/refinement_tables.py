"""The reference at every quarter pixel, and the normal equations with which the refinement fits it."""

import functools

import numpy as np

from wfs_server.algorithms.refinement import DERIVATIVES
from wfs_server.algorithms.spline import sampling_matrix

PHASES = 4
_MAX_TABLE_NORM = 85_000
"""In int16 steps. A product with a live window, whose norm is `kNorm` of plan.hpp, then fits int32."""


@functools.cache
def _phase_matrices(side: int) -> list[np.ndarray]:
    return [sampling_matrix(side, np.arange(PHASES) / PHASES, order) for order in range(3)]


def _phase_images(reference: np.ndarray) -> np.ndarray:
    """(6, PHASES, PHASES, M, M): the reference's `DERIVATIVES` at each phase in y and in x."""
    matrices = _phase_matrices(len(reference))
    rows = [(matrix @ reference)[:, None] for matrix in matrices]
    return np.array([rows[down] @ matrices[across].swapaxes(1, 2) for across, down in DERIVATIVES])


def fitted_extents(window: int, search: int, side: int, margin: int) -> np.ndarray:
    """(K, PHASES, 2), `Plan::extents`: where the fitted pixels of a live cell begin and end along either axis.

    They lie in the central square of `side`. In both images they lie within `margin` px of the window. Those outside
    the window also keep off the outer ring of that part of the reference, where a spline has too few samples to go by.
    """
    cell = window + 2 * search
    shift = np.arange(-search, search + 1)[:, None]
    between = np.arange(PHASES) > 0
    edge = search - margin
    ring = edge + 1
    first = np.clip(ring - shift, edge, search) + 0 * between
    last = np.clip(cell - ring - shift - between, search + window, cell - edge)
    first = np.maximum(first, edge - shift)
    last = np.minimum(last, cell - edge - shift)
    start = (cell - side) // 2
    return np.clip(np.stack([first, np.maximum(first, last)], axis=-1), start, start + side)


def square_of(reference: np.ndarray, window: int, side: int, margin: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the reference that a square of `side` is fitted to, and its `fitted_extents`."""
    search = (len(reference) - window) // 2
    if edge := search - margin:
        # A spline through the stop's edge would ring far into the field.
        reference = np.pad(reference[edge:-edge, edge:-edge], edge, mode="reflect", reflect_type="odd")
    return reference, fitted_extents(window, search, side, margin)


def _matrix_product(first: np.ndarray, second: np.ndarray) -> np.ndarray:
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
    # By blocks: each blur term's projection on the first three terms, and the inverse of the Schur complement.
    projection = _matrix_product(plain, normal[:3, 3:])
    complement = _inverse(normal[3:, 3:] - _matrix_product(normal[3:, :3], projection))
    of_the_blur = -_matrix_product(projection[1:], complement)
    of_the_rest = plain[1:] - _matrix_product(of_the_blur, projection.swapaxes(0, 1))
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


def phases_and_fits(reference: np.ndarray, extents: np.ndarray, plane: bool) -> tuple[np.ndarray, np.ndarray]:
    """`Plan::phases` and `Plan::fits`, for the pixels that `fitted_extents` gives."""
    phases = phase_tables(reference)
    return phases, _fits(phases.transpose(2, 0, 1, 3, 4), extents, plane)
