"""From tilts to the mirror's commands, with some tilts unknown."""

import numpy as np

_KEPT = 64
"""So many sets of unknown tilts keep their matrices."""


class Reconstructor:
    """The regularised inverse of `interaction`, (2·n, m), for commands whose covariance is `prior`."""

    def __init__(self, interaction: np.ndarray, prior: np.ndarray, regularisation: float) -> None:
        expected = interaction @ prior @ interaction.T + regularisation * np.eye(len(interaction))
        self._precision = np.linalg.inv(expected)
        self._matrix = (prior @ interaction.T @ self._precision).astype(np.float32)
        self._fillers: dict[bytes, np.ndarray] = {}

    def _filled_in(self, tilts: np.ndarray, unknown: np.ndarray) -> np.ndarray:
        """Give each unknown tilt its likeliest value, which comes to the same as leaving its row out."""
        if (key := unknown.tobytes()) not in self._fillers:
            if len(self._fillers) > _KEPT:
                self._fillers.clear()
            self._fillers[key] = np.linalg.inv(self._precision[np.ix_(unknown, unknown)])
        tilts = tilts.copy()
        tilts[unknown] = 0
        tilts[unknown] = -self._fillers[key] @ (self._precision[unknown] @ tilts)
        return tilts

    def __call__(self, tilts: np.ndarray, valid: np.ndarray) -> np.ndarray:
        """Return the commands that would make `tilts`, (2, n). One that is not `valid` is unknown, and not zero."""
        flat = tilts.ravel().astype(np.float32)
        if not valid.all():
            flat = self._filled_in(flat, np.flatnonzero(np.tile(~valid, 2)))
        return np.asarray(self._matrix @ flat)
