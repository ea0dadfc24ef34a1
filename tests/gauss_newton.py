"""The refinement in plain NumPy: one Gauss–Newton step, solving for x, y, gain, bias and blur."""

import numpy as np

from wfs_server.algorithms.intensity import subtract_background
from wfs_server.algorithms.refinement import fitted_terms


def _step(image: np.ndarray, basis: np.ndarray, plane: bool) -> np.ndarray:
    detail = subtract_background(basis, plane).reshape(len(basis), -1)
    gain, along_x, along_y, *_ = np.linalg.lstsq(detail.T, image.ravel() - image.mean(), rcond=None)[0]
    return np.asarray(-np.array([along_x, along_y]) / gain)


def gauss_newton_step(images: np.ndarray, reference: np.ndarray, shifts: np.ndarray, plane: bool = False) -> np.ndarray:
    """(2, n): `shifts` after one step toward the least-squares match."""
    refined = np.array(shifts, float)
    for image, shift in zip(images, refined.T, strict=True):
        shift += _step(image, fitted_terms(reference, len(image), shift), plane)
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
        basis = fitted_terms(reference, len(cell), shift)
        shift += _step(cell[rows][:, columns], basis[:, rows][:, :, columns], plane)
    return refined
