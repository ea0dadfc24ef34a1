"""Tells a target that is dark by nature, such as an umbra or a pinhole, from a cloud or the night."""

import numpy as np

from wfs_server.backends.numpy import calibrated_windows
from wfs_server.sensor.pattern.measures import relative
from wfs_server.sensor.pattern.residual import smooth_power
from wfs_server.sensor.reference.builder import POORER, middle_of
from wfs_server.sensor.region import Region

_SPOT_CONTRAST = 0.06
"""Rms. Granulation through a subaperture has half of this at most."""
_DIMMEST_SPOT = 0.25
"""A window with under this fraction of the typical spot's light counts as dark."""


def is_sharp(region: Region, frame: np.ndarray) -> bool:
    """Tell whether `frame` has more contrast than a cloud can leave of the reference's scene, or of granulation."""
    assert region.reference
    power = np.median(smooth_power(relative(calibrated_windows(region.plan, frame)[0])))
    (before,) = smooth_power(relative(middle_of(region.reference.image, region.geometry.search)[None]))
    return bool(power > min(before / POORER**2, _SPOT_CONTRAST**2))


def dark_level_for(region: Region, frame: np.ndarray) -> float | None:
    """Return `Region.dark_level` as `frame` shows it. Where a frame has no light at all, the level stays."""
    full_scale = region.config.camera.full_scale
    limit = region.config.flags.dark_level * full_scale
    windows = np.nan_to_num(calibrated_windows(region.plan, frame)[0])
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
    is_near = region.dark_level and POORER < level / region.dark_level < 1 / POORER
    return region.dark_level if is_near else max(min(level, region.config.flags.dark_level), 0.0)
