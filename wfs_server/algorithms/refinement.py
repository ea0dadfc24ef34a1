"""One Gauss–Newton step on the interpolated reference, solving for x, y, gain and bias."""

import numpy as np

from wfs_server.algorithms.intensity import subtract_mean, subtract_plane
from wfs_server.algorithms.spline import sampling_matrix


def _basis(reference: np.ndarray, side: int, shift: np.ndarray) -> np.ndarray:
    """(3, side, side): the reference at `shift` and its two gradients."""
    search = (len(reference) - side) // 2
    (x, y), (dx, dy) = (sampling_matrix(len(reference), search - shift, order)[:, :side] for order in (0, 1))
    return np.array([y @ reference @ x.T, y @ reference @ dx.T, dy @ reference @ x.T])


def gauss_newton_step(images: np.ndarray, reference: np.ndarray, shifts: np.ndarray, plane: bool = False) -> np.ndarray:
    """(2, n): `shifts` after one step toward the least-squares match."""
    refined = np.array(shifts, float)
    for image, shift in zip(images, refined.T, strict=True):
        basis = (subtract_plane if plane else subtract_mean)(_basis(reference, len(image), shift)).reshape(3, -1)
        gain, *step = np.linalg.lstsq(basis.T, image.ravel() - image.mean(), rcond=None)[0]
        shift -= np.array(step) / gain
    return refined


def cramer_rao_bound(reference: np.ndarray, side: int, shift: np.ndarray, noise: float) -> np.ndarray:
    """(2,): the least σ of x and y, px, for white `noise` in the live image when only the shift is unknown."""
    gradients = _basis(reference, side, shift)[1:].reshape(2, -1)
    return np.asarray(noise * np.sqrt(np.diag(np.linalg.inv(gradients @ gradients.T))))
