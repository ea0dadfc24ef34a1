"""The rectangles of a lenslet's field that move as one, when high layers give each region a tilt of its own."""

import itertools

import numpy as np

from wfs_server.config import Config


class Directions:
    """A grid with a column for each x that a region has, and a row for each y. With no high layer it has one cell."""

    def __init__(self, config: Config, from_centre: np.ndarray) -> None:
        """`from_centre` is (n, 2, side) px: x of each tile's columns and y of its rows."""
        regions, window = np.array(config.sensor.regions, float), config.sensor.window
        apart = any(layer.height for layer in config.simulator.layers)
        xs, ys = (np.unique(along) if apart else np.zeros(1) for along in regions.T)
        self.centres = np.array([(x, y) for y in ys for x in xs])
        """(d, 2) px from the field's centre."""
        places = from_centre.mean(axis=0)
        across, down = _bands(places[0], xs), _bands(places[1], ys)
        self.rectangles = list(itertools.product(down, across))
        """The rows and the columns of a tile that each direction fills."""
        inside = np.clip((window + 1) / 2 - np.abs(from_centre - regions[:, None, :, None]), 0, 1)
        areas = [inside[:, :, 1, rows].sum(-1) * inside[:, :, 0, columns].sum(-1) for rows, columns in self.rectangles]
        self._shares = np.asarray(areas / np.maximum(np.sum(areas, axis=0), 1e-30), np.float32)
        self._apart = apart

    def in_windows(self, tilts: np.ndarray) -> np.ndarray:
        """Return the mean over each window, (2, R·n), of each direction's `tilts`, (2, d, n)."""
        if not self._apart:
            return tilts.astype(np.float32).repeat(self._shares.shape[1], axis=1).reshape(2, -1)
        return np.asarray((tilts[:, :, None] * self._shares).sum(axis=1, dtype=np.float32).reshape(2, -1))


def _bands(places: np.ndarray, centres: np.ndarray) -> list[slice]:
    """Return the run of `places` that is nearest to each of `centres`. Both rise."""
    edges = np.searchsorted(places, (centres[1:] + centres[:-1]) / 2).tolist()
    return [slice(first, last) for first, last in itertools.pairwise([0, *edges, len(places)])]
