"""The shapes that a deformable mirror's actuators make: Gaussians, or measured ones.

Each kind gives, on the pupil, the `positions` in metres, a typical `peak_um` for a command of 1, the `phase` in
radians, and the `interaction` matrix of Z-tilts in arcsec.
"""

from pathlib import Path
from typing import TypeAlias

import numpy as np
from scipy import sparse, spatial

from wfs_server.config import Config
from wfs_server.config.matrix import MAX_MODES
from wfs_server.config.simulator import MirrorConfig
from wfs_server.errors import ConfigError
from wfs_server.files.tables import METRES, read_pairs
from wfs_server.simulator.lenslets import Lenslets
from wfs_server.simulator.maps import read_map

_FAINT = 1e-4
"""Where an actuator's influence has fallen to this fraction, it tilts no subaperture measurably."""
_SPARSE_BELOW = 0.25
"""A matrix with a smaller fraction of its entries filled is quicker to apply as a sparse one."""
_DENSE_UP_TO = 100_000
"""Entries. For so few, the call to a sparse product takes longer than a dense one."""
_SAME_PLACE_M = 1e-6

Matrix: TypeAlias = np.ndarray | sparse.csr_array


def _turn(degrees: float) -> np.ndarray:
    """Return the matrix that turns rows of x and y from +x toward +y."""
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return np.array([[cos, sin], [-sin, cos]])


def _on_the_pupil(settings: MirrorConfig, places: np.ndarray) -> np.ndarray:
    return np.asarray(places @ _turn(settings.rotation) + settings.offset)


def _radians_per_micron(config: Config) -> np.float32:
    return np.float32(2 * np.pi / config.simulator.wavelength * 1e-6)


def _quickest(matrix: np.ndarray) -> Matrix:
    """Return it with no faint entries, as a sparse matrix if it is large and that leaves few."""
    sizes = np.abs(matrix)
    strong = sizes > _FAINT * sizes.max(axis=0)
    kept = np.ascontiguousarray(matrix * strong)
    return sparse.csr_array(kept) if matrix.size > _DENSE_UP_TO and strong.mean() < _SPARSE_BELOW else kept


def actuator_positions(config: Config, lenslets: Lenslets) -> np.ndarray:
    """Return (m, 2) metres, by row: one at each corner of the subapertures."""
    sides, _, rotation = lenslets.lattice
    angles = np.radians(rotation + (np.arange(sides) + 0.5) * 360 / sides)
    radius = config.simulator.subaperture / 2 / np.cos(np.pi / sides)
    from_centre = radius * np.stack([np.cos(angles), np.sin(angles)], axis=1)
    corners = (lenslets.positions[:, None] + from_centre).reshape(-1, 2)
    repeated = {second for _, second in spatial.cKDTree(corners).query_pairs(radius / 2)}
    corners = np.delete(corners, list(repeated), axis=0)
    return np.asarray(corners[np.lexsort(np.round(corners, 4).T)])


def _listed_positions(path: str, pupil_radius: float) -> np.ndarray:
    positions, name = read_pairs(Path(path), "m"), f"mirror.actuators = {path}"
    if len(positions) > MAX_MODES:
        raise ConfigError(f"{name} has {len(positions):,} actuators, over the limit of {MAX_MODES:,}.")
    if twins := spatial.cKDTree(positions).query_pairs(_SAME_PLACE_M):
        first, second = min(twins)
        raise ConfigError(f"{name} has the actuators {first} and {second} at one place.", "Give each one row.")
    # A mirror has a ring or two of actuators beyond the pupil, and not most of them.
    if (typical := np.median(np.hypot(*positions.T))) > 2 * pupil_radius:
        raise ConfigError(
            f"{name} has half of its actuators over {typical:.3g} m from the middle of a pupil that is "
            f"{2 * pupil_radius:.3g} m across.",
            "Give metres on the telescope's pupil, from its middle.",
        )
    return positions


class GaussianInfluence:
    def __init__(self, config: Config, lenslets: Lenslets, axis: np.ndarray) -> None:
        settings = config.mirror
        self._coupling, self._lenslets = settings.coupling, lenslets
        if settings.actuators:
            places = _listed_positions(settings.actuators, lenslets.pupil_radius)
        else:
            places = actuator_positions(config, lenslets)
        self.positions, self.peak_um = _on_the_pupil(settings, places), 1.0
        to_neighbours = spatial.cKDTree(places).query(places, k=2)[0][:, 1]
        self._spacing = np.median(to_neighbours) if len(places) > 1 else config.simulator.subaperture
        self._radians_per_micron = _radians_per_micron(config)
        self._along_x, along_y = self._profiles(axis - self.positions.T[:, :, None])
        self._along_y = np.ascontiguousarray(along_y.T * self._radians_per_micron)

    def _profiles(self, distances: np.ndarray) -> np.ndarray:
        """Return the influence along one axis. A Gaussian is the product of one along x and one along y."""
        along = self._coupling ** ((distances / self._spacing) ** 2)
        # Smaller values would become denormal numbers, which are slow.
        return np.where(along > _FAINT**2, along, 0).astype(np.float32)

    def phase(self, command: np.ndarray) -> np.ndarray:
        return np.asarray((self._along_y * command) @ self._along_x)

    def interaction(self) -> Matrix:
        centres, axis = self._lenslets.positions, self._lenslets.optics.axis
        reach = self._spacing * np.sqrt(np.log(_FAINT) / np.log(self._coupling)) + axis[-1]
        plane_fits = self._lenslets.apertures.all_plane_fits()
        tilts = np.zeros((2, len(centres), len(self.positions)), np.float32)
        for number, near in enumerate(spatial.cKDTree(self.positions).query_ball_point(centres, reach)):
            along_x, along_y = self._profiles((centres[number] - self.positions[near]).T[:, :, None] + axis)
            tilts[:, number, near] = np.sum(along_y @ plane_fits[:, number] * along_x, axis=-1)
        return sparse.csr_array(tilts.reshape(2 * len(centres), -1) * self._radians_per_micron)


def _cubic_taps(places: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the indices and the weights, both (p, 4), of cubic convolution (Keys 1981) among `count` samples."""
    places = np.clip(places, 0, count - 1)[:, None]
    indices = np.floor(places) + np.arange(-1, 3)
    distances = np.abs(places - indices)
    inner = (1.5 * distances - 2.5) * distances**2 + 1
    outer = ((2.5 - 0.5 * distances) * distances - 4) * distances + 2
    weights = np.where(distances <= 1, inner, outer)
    return np.clip(indices, 0, count - 1).astype(np.int32), weights.astype(np.float32)


class MeasuredInfluence:
    """Beyond the file's edges each shape keeps its last value, since a step there would be a false tilt."""

    def __init__(self, config: Config, lenslets: Lenslets, axis: np.ndarray) -> None:
        self._settings, self._apertures = config.mirror, lenslets.apertures
        name = f"mirror.influence = {config.mirror.influence}"
        self._map = read_map(str(config.mirror.influence), name, ("actuators", "rows", "columns"))
        shapes, (x, y) = self._map.values, self._map.axes
        if len(shapes) > MAX_MODES:
            raise ConfigError(f"{name} has {len(shapes):,} actuators, over the limit of {MAX_MODES:,}.")
        if (width := min(np.ptp(x), np.ptp(y))) < config.simulator.subaperture / 2:
            raise ConfigError(
                f"{name} is only {width:.2g} m across.", "Give CDELT1 in metres on the telescope's pupil."
            )
        shapes *= METRES.get(self._map.unit, 1e-6) * 1e6
        sizes = np.abs(shapes)
        peaks = sizes.max(axis=(1, 2))
        if not peaks.any():
            raise ConfigError(f"{name} is 0 everywhere, so it moves no light.")
        self.peak_um = float(np.median(peaks[peaks > 0]))
        moments = np.stack([sizes.sum(axis=1) @ x, sizes.sum(axis=2) @ y], axis=1)
        weights = np.where(peaks > 0, sizes.sum(axis=(1, 2)), 1)
        self.positions = _on_the_pupil(config.mirror, moments / weights[:, None])
        shapes *= _radians_per_micron(config)
        self._shapes = _quickest(shapes.reshape(len(shapes), -1).T)
        self._side, self._to_grid = len(axis), self._resampling(*np.meshgrid(axis, axis))

    def _resampling(self, x: np.ndarray, y: np.ndarray) -> sparse.csr_array:
        """Return the matrix that takes the file's pixels to these places on the pupil."""
        on_the_pupil = np.stack([x.ravel(), y.ravel()], axis=1)
        on_the_mirror = (on_the_pupil - self._settings.offset) @ _turn(-self._settings.rotation)
        height, width = self._map.values.shape[1:]
        down, across = self._map.indices(*on_the_mirror.T)
        rows, row_weights = _cubic_taps(down, height)
        columns, column_weights = _cubic_taps(across, width)
        pixels = rows[:, :, None] * width + columns[:, None]
        weights = row_weights[:, :, None] * column_weights[:, None]
        starts = np.arange(x.size + 1) * weights[0].size
        return sparse.csr_array((weights.ravel(), pixels.ravel(), starts), (x.size, height * width))

    def phase(self, command: np.ndarray) -> np.ndarray:
        return np.asarray((self._to_grid @ (self._shapes @ command)).reshape(self._side, self._side))

    def interaction(self) -> Matrix:
        to_samples = self._resampling(*self._apertures.places)
        plane_fits = [sparse.block_diag(fits.reshape(len(fits), 1, -1)) for fits in self._apertures.all_plane_fits()]
        tilts = sparse.csr_array(sparse.vstack(plane_fits)) @ to_samples @ self._shapes
        return _quickest(np.asarray(tilts.toarray() if sparse.issparse(tilts) else tilts, np.float32))
