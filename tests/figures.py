"""Holding a seeded figure to what the manual publishes. When one moves for a good reason, change both."""

import numpy as np
import pytest

MARGIN = 0.2
"""Room for the manual's rounding and for another processor's, and too little for the next best method."""


def assert_figure(found, expected, margin=MARGIN):
    """On both sides, so that the manual also learns of an improvement, and a figure of 0 or NaN fails."""
    print(f"found {np.round(found, 4)}, published {expected}")
    np.testing.assert_allclose(found, expected, rtol=margin, equal_nan=False)


def assert_rare(events, percent):
    """For a rate that rests on few events: one or two more may lie just across a limit on another processor."""
    count, size = np.count_nonzero(events), np.size(events)
    assert size
    assert count <= (1 + MARGIN) * percent / 100 * size + 2, f"{100 * count / size:.3f}% against {percent}%"


def sweep(first, *others):
    """The values of a parameter. `make test` takes the first, and `make heavy` the others."""
    return [first, *(pytest.param(value, marks=pytest.mark.heavy) for value in others)]
