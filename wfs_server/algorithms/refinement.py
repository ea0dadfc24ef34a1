"""One Gauss–Newton step on the interpolated reference, solving for x, y, gain, bias and blur."""

import numpy as np

from wfs_server.algorithms.intensity import subtract_background
from wfs_server.algorithms.spline import sampling_matrix

DERIVATIVES = ((0, 0), (1, 0), (0, 1), (2, 0), (0, 2), (1, 1))
"""The order along x and along y of each term that is fitted."""


def _basis(reference: np.ndarray, side: int, shift: np.ndarray) -> np.ndarray:
    """(6, side, side): the reference at `shift`, its two gradients, and the three second derivatives that blur it."""
    search = (len(reference) - side) // 2
    x, y = np.stack([sampling_matrix(len(reference), search - shift, order)[:, :side] for order in range(3)], axis=1)
    return np.array([y[down] @ reference @ x[across].T for across, down in DERIVATIVES])


def _step(image: np.ndarray, basis: np.ndarray, plane: bool) -> np.ndarray:
    detail = subtract_background(basis, plane).reshape(len(basis), -1)
    gain, along_x, along_y, *_ = np.linalg.lstsq(detail.T, image.ravel() - image.mean(), rcond=None)[0]
    return np.asarray(-np.array([along_x, along_y]) / gain)


def gauss_newton_step(images: np.ndarray, reference: np.ndarray, shifts: np.ndarray, plane: bool = False) -> np.ndarray:
    """(2, n): `shifts` after one step toward the least-squares match."""
    refined = np.array(shifts, float)
    for image, shift in zip(images, refined.T, strict=True):
        shift += _step(image, _basis(reference, len(image), shift), plane)
    return refined


def fitted_pixels(cell: int, window: int, side: int, shift: float) -> np.ndarray:
    """The columns or rows of a cell's central square of `side` that a refinement fits at `shift`.

    They are the window's, and those that fall inside the reference's outer ring.
    """
    pixels = np.arange(side) + (cell - side) // 2
    in_window = np.abs(pixels - (cell - 1) / 2) < window / 2
    return pixels[in_window | ((pixels - shift >= 1) & (pixels - shift <= cell - 2))]


def gauss_newton_step_on_square(
    cells: np.ndarray, reference: np.ndarray, shifts: np.ndarray, window: int, side: int, plane: bool = False
) -> np.ndarray:
    """As `gauss_newton_step`, on the `fitted_pixels` of whole `cells`, which have the size of the reference."""
    refined = np.array(shifts, float)
    for cell, shift in zip(cells, refined.T, strict=True):
        # The kernels choose the pixels at the nearest quarter pixel.
        columns, rows = (fitted_pixels(len(cell), window, side, along) for along in np.round(shift * 4) / 4)
        basis = _basis(reference, len(cell), shift)
        shift += _step(cell[rows][:, columns], basis[:, rows][:, :, columns], plane)
    return refined


def cramer_rao_bound(reference: np.ndarray, side: int, shift: np.ndarray, noise: float) -> np.ndarray:
    """(2,): the least σ of x and y, px, for white `noise` in the live image when only the shift is unknown."""
    gradients = _basis(reference, side, shift)[1:3].reshape(2, -1)
    return np.asarray(noise * np.sqrt(np.diag(np.linalg.inv(gradients @ gradients.T))))
