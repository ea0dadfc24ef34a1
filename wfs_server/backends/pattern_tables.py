"""What the kernels need to take the bias of a standing pattern out of a match."""

import numpy as np

from wfs_server.algorithms.intensity import match_intensity
from wfs_server.algorithms.mismatch import middle, shifted_windows


def covariances(patterns: np.ndarray, reference: np.ndarray, plane: bool) -> np.ndarray:
    """Return (n, K, K): the covariance of each of `patterns` with the matched reference window at every shift."""
    side = patterns.shape[-1]
    matched = match_intensity(shifted_windows(reference, side), plane)
    return np.asarray(np.tensordot(patterns, matched.astype(np.float32), ((1, 2), (2, 3))) / side**2)


def structured_rms(patterns: np.ndarray) -> np.ndarray:
    """Return (n,): the rms of each window's pattern, without white noise. An unknown pattern gets the typical rms."""
    down = np.mean(patterns[:, 1:] * patterns[:, :-1], axis=(1, 2))
    across = np.mean(patterns[:, :, 1:] * patterns[:, :, :-1], axis=(1, 2))
    rms = np.sqrt(np.abs([down, across]).max(axis=0))
    # The windows that a pattern harms most match too seldom for it to be learnt there.
    known = patterns.any(axis=(1, 2))
    return np.where(known, rms, np.median(rms[known])) if known.any() else np.asarray(rms)


def local_bias(table: np.ndarray, reference: np.ndarray, side: int, plane: bool) -> float:
    """Return the px by which the part of its pattern that a window does not share moves its tilt, at a typical shift.

    That is the slope that it adds to the `table` of `covariances`, over the bowl's curvature. It is for a window
    whose rms equals its mean.
    """
    known = table[table.any(axis=(1, 2))]
    window = match_intensity(middle(reference, side), plane)
    curvature = np.mean([np.mean(np.diff(window, axis=axis) ** 2) for axis in (0, 1)])
    if not (len(known) and curvature):
        return 0.0
    along_y, along_x = np.gradient(known - known.mean(axis=0), axis=(1, 2))
    slopes = np.sqrt(np.mean(along_x**2 + along_y**2, axis=(1, 2)))
    return float(np.median(slopes) / curvature)


def contrast(reference: np.ndarray, side: int) -> float:
    """Return the rms of the reference's middle window over its mean."""
    window = middle(reference, side)
    return float(window.std() / window.mean()) if window.mean() > 0 and window.std() else 1.0
