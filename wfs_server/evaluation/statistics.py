"""The paper's statistics. A measurement that was flagged is NaN here, and counts as a failure."""

from typing import NamedTuple

import numpy as np
from astropy.stats import biweight_scale


class Fit(NamedTuple):
    """measured = p0 + p1·real + p2·sin(2π·real), in px."""

    p0: float
    p1: float
    p2: float

    def errors(self, real: np.ndarray, measured: np.ndarray) -> np.ndarray:
        """About the linear part, which can be calibrated. The undulation stays in."""
        return np.asarray(measured - self.p0 - self.p1 * real)


def robust_sigma(values: np.ndarray) -> float:
    """Tukey's biweight."""
    finite = values[np.isfinite(values)]
    return float(biweight_scale(finite)) if finite.size else float("nan")


def inliers(errors: np.ndarray) -> np.ndarray:
    """Which are within 4σ of the middle."""
    if not np.isfinite(errors).any():
        return np.zeros(errors.shape, bool)
    return np.asarray(np.abs(errors - np.nanmedian(errors)) <= 4 * robust_sigma(errors))


def fail_percent(errors: np.ndarray) -> float:
    return float(100 * (1 - inliers(errors).mean())) if errors.size else float("nan")


def fit_line_and_sine(real: np.ndarray, measured: np.ndarray) -> Fit:
    """Least squares without the 4σ outliers. Which those are depends on the slope, so it goes round three times."""
    real, measured, fit = real.ravel(), measured.ravel(), Fit(0, 1, 0)
    design = np.stack([np.ones_like(real), real, np.sin(2 * np.pi * real)], axis=1)
    for _ in range(3):
        kept = inliers(fit.errors(real, measured))
        fit = Fit(*np.linalg.lstsq(design[kept], measured[kept], rcond=None)[0].tolist())
    return fit
