"""Where the subapertures lie on the detector."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from wfs_server.config import Config
from wfs_server.config.layout import cell_origin


@dataclass(frozen=True, kw_only=True)
class Geometry:
    centres: np.ndarray
    """(n, 2) float64: x and y of the middle of each window, px."""
    origins: np.ndarray
    """(n, 2) int32: x and y of the first pixel of each window."""
    window: int
    search: int
    config: Config
    """That which it was made from."""
    region: int | None
    """The region whose windows these are, or None for those of all."""

    @classmethod
    def from_config(cls, config: Config, region: int | None = None) -> Self:
        """Of one region's windows, or of all, region by region."""
        points, window = config.window_centres(region), config.sensor.window
        origins = np.array([[cell_origin(x, window), cell_origin(y, window)] for x, y in points], np.int32)
        centres, search = np.array(points, float), config.sensor.search
        return cls(centres=centres, origins=origins, window=window, search=search, config=config, region=region)

    @property
    def count(self) -> int:
        return len(self.centres)

    @property
    def cell(self) -> int:
        """The side of a window with its search margin, px."""
        return self.window + 2 * self.search

    @property
    def reach(self) -> float:
        """The px by which the lock point may lie from the middle of the search, and leave 2QI its neighbours."""
        return max(self.search - 1.5, 0)

    @property
    def remainders(self) -> np.ndarray:
        """(2, n): how far each centre lies from the middle of its window, px. A flat wavefront shows this shift."""
        return (self.centres - self.origins - (self.window - 1) / 2).T

    def cut(self, frame: np.ndarray, side: int) -> np.ndarray:
        """(n, side, side): a copy of every window, or with `side = cell` of every cell."""
        corners = self.origins - (side - self.window) // 2
        return np.lib.stride_tricks.sliding_window_view(frame, (side, side))[corners[:, 1], corners[:, 0]]
