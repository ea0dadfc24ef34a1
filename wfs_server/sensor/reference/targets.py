"""Tells a target that is dark by nature, such as an umbra or a pinhole, from a cloud or the night."""

from dataclasses import replace

import numpy as np

from wfs_server.sensor.pattern.measures import relative
from wfs_server.sensor.pattern.residual import smooth_power
from wfs_server.sensor.region import MIN_RATIO, Region

_SPOT_CONTRAST = 0.06
"""Rms. Granulation through a subaperture has half of this at most."""
_DIMMEST_SPOT = 0.25
"""A window with under this fraction of the typical spot's light counts as dark."""


def is_sharp(region: Region, frame: np.ndarray) -> bool:
    """Tell whether `frame` has more contrast than a cloud can leave of the reference's scene, or of granulation."""
    power = np.median(smooth_power(relative(region.windows(frame))))
    (before,) = smooth_power(relative(region.reference_window[None]))
    return bool(power > min(before / MIN_RATIO**2, _SPOT_CONTRAST**2))


def with_dark_level(region: Region, frame: np.ndarray) -> Region:
    """Return `region` with the dark level that `frame` shows, which is `region` itself if that has not changed."""
    level = _dark_level(region, frame)
    return region if level == region.dark_level else replace(region, dark_level=level)


def _dark_level(region: Region, frame: np.ndarray) -> float | None:
    """Return `Region.dark_level` as `frame` shows it. Where a frame has no light at all, the level stays."""
    full_scale = region.config.camera.full_scale
    limit = region.config.flags.dark_level * full_scale
    windows = np.nan_to_num(region.windows(frame))
    means = windows.mean(axis=(1, 2))
    if np.quantile(means, 0.25) >= limit:
        return None
    # The least of each 2×2 px, which no hot pixel raises.
    rows = np.minimum(windows[:, 1:], windows[:, :-1])
    peaks = np.minimum(rows[:, :, 1:], rows[:, :, :-1]).max(axis=(1, 2))
    floors = np.median(windows, axis=(1, 2))
    if np.median(peaks - floors) < limit:
        return None if np.median(means) > (region.dark_level or 0) * full_scale else region.dark_level
    level = float(np.median(floors + _DIMMEST_SPOT * (means - floors))) / full_scale
    is_near = region.dark_level and MIN_RATIO < level / region.dark_level < 1 / MIN_RATIO
    return region.dark_level if is_near else float(np.clip(level, 0.0, region.config.flags.dark_level))
