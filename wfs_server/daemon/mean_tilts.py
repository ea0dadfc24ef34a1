"""The mean and the scatter of each subaperture's valid tilts."""

from collections.abc import Iterable

import numpy as np

from wfs_server.measurement import Measurement


def mean_tilts(measurements: Iterable[Measurement], count: int) -> dict[str, list]:
    """Return `tilts` and `scatter`, (2, count) arcsec and 0 with no valid tilt, and the `valid` fraction of frames."""
    sums, squares = np.zeros((2, 2, count))
    valid, frames = np.zeros(count), 0
    for measurement in measurements:
        # A flagged tilt reads 0, and so adds nothing.
        sums += measurement.tilts
        squares += np.square(measurement.tilts, dtype=float)
        valid += measurement.valid
        frames += 1
    means = sums / np.maximum(valid, 1)
    variances = np.maximum(squares - sums * means, 0) / np.maximum(valid - 1, 1)
    return {"tilts": means.tolist(), "scatter": np.sqrt(variances).tolist(), "valid": (valid / frames).tolist()}
