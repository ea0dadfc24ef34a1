"""Which windows are flagged, in words."""

import numpy as np

from wfs_server.flags import describe_flags
from wfs_server.wording import listed, plural


def _numbers(chosen: np.ndarray) -> str:
    return "all" if chosen.all() else listed(np.flatnonzero(chosen))


def _regions(chosen: np.ndarray) -> str:
    return "every region" if chosen.all() else f"{plural(chosen.sum(), 'region')} {_numbers(chosen)}"


def _places(flagged: np.ndarray) -> str:
    """`flagged` is (regions, subapertures)."""
    if len(flagged) == 1 or flagged.all():
        return _numbers(flagged.ravel())
    whole = np.asarray(flagged.all(axis=1))
    places = [f"all in {_regions(whole)}"] if whole.any() else []
    # Subapertures that are flagged in the same regions are named together.
    patterns, which = np.unique(flagged, axis=1, return_inverse=True)
    for k, regions in reversed(list(enumerate(patterns.T))):
        if (rest := regions & ~whole).any():
            places.append(f"{_numbers(which.ravel() == k)} in {_regions(regions if regions.all() else rest)}")
    return "; ".join(places)


def flagged_places(flags: np.ndarray, regions: int) -> list[tuple[str, str]]:
    """Each reason, and the subapertures that have it."""
    by_region = flags.reshape(regions, -1)
    return [(describe_flags(kind), _places(by_region == kind)) for kind in np.unique(flags).tolist() if kind]
