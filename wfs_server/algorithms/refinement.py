"""The terms that the refinement fits in one Gauss–Newton step, and the least error that any estimator can have."""

import numpy as np

from wfs_server.algorithms.spline import sampling_matrix

DERIVATIVES = ((0, 0), (1, 0), (0, 1), (2, 0), (0, 2), (1, 1))
"""The order along x and along y of each term that is fitted."""


def fitted_terms(reference: np.ndarray, side: int, shift: np.ndarray) -> np.ndarray:
    """(6, side, side): the reference at `shift`, its two gradients, and the three second derivatives that blur it."""
    search = (len(reference) - side) // 2
    x, y = np.stack([sampling_matrix(len(reference), search - shift, order)[:, :side] for order in range(3)], axis=1)
    return np.array([y[down] @ reference @ x[across].T for across, down in DERIVATIVES])


def cramer_rao_bound(reference: np.ndarray, side: int, shift: np.ndarray, noise: float) -> np.ndarray:
    """(2,): the least σ of x and y, px, for white `noise` in the live image when only the shift is unknown."""
    gradients = fitted_terms(reference, side, shift)[1:3].reshape(2, -1)
    return np.asarray(noise * np.sqrt(np.diag(np.linalg.inv(gradients @ gradients.T))))
