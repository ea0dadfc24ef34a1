"""From tilts to modes: Zernike coefficients, or the product with the user's own matrix."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from wfs_server.backends.combined import ModeFit
from wfs_server.config import Config
from wfs_server.config.matrix import read_matrix
from wfs_server.pupil.geometry import zernike_tilts

_UNSEEN = 1e-3
"""A combination of modes that gives less than this part of the strongest one's tilts is left at zero."""


@dataclass(frozen=True, eq=False)
class Modes:
    """One of the two is set."""

    tilts_of_modes: np.ndarray | None = None
    """(2·n, modes), for Zernikes."""
    matrix: np.ndarray | None = None
    """(modes, 2·n) or (modes, 2·R·n): the user's own, which is never remade."""

    @classmethod
    def from_config(cls, config: Config) -> Self | None:
        if config.modes.matrix:
            return cls(matrix=read_matrix(config))
        return cls(tilts_of_modes=zernike_tilts(config, config.modes.zernike)) if config.modes.zernike else None

    @property
    def count(self) -> int:
        return len(self.matrix) if self.matrix is not None else np.asarray(self.tilts_of_modes).shape[1]

    def fit(self, left_out: tuple[int, ...]) -> ModeFit:
        """The least-squares fit to all subapertures but those of `left_out`."""
        if self.tilts_of_modes is None:
            assert self.matrix is not None
            return ModeFit(self.matrix, None)
        seen = self.tilts_of_modes.copy()
        seen.reshape(2, -1, self.count)[:, list(left_out)] = 0
        return ModeFit(np.linalg.pinv(seen, rcond=_UNSEEN) * seen.any(axis=1), seen)
