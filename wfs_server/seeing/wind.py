"""How fast the tilts change, and where their pattern moves to, if the air is frozen and blown past."""

import functools

import numpy as np

from wfs_server.seeing.layers import LayerFit
from wfs_server.seeing.model import Pairs, TiltCovariance
from wfs_server.seeing.series import Series

TAU0_LAG_S = 0.001
"""The changes over this time and over twice it are compared. Over longer ones, fast layers count too little."""
MAX_WIND_LAG_S = 0.3
_MOVES = np.geomspace(0.002, 0.6, 40)
"""Subapertures by which the air may move in one such time. The change grows with the move up to here."""
_DIRECTIONS = np.exp(1j * np.pi * np.arange(6) / 6)
_TRIAL_MOVES = np.outer([0.1, 0.2, 0.4, 0.7, 1.1, 1.6, 2.2, 3], np.exp(2j * np.pi * np.arange(12) / 12))
"""Subapertures, as x + iy: where the fit of the wind may start, by distance and direction."""
_FIRST_CORRELATION = 0.6
"""The wind is fitted from the lag at which a pattern's autocorrelation has fallen to this."""
_OFFSET, _STEP = 10.0, 1e-3
"""The fit takes differences over 0.01 subapertures, which is far above the rounding of float32."""
_LEAST_SHARE = 0.25
"""Of the turbulence, that one wind must carry to be named."""
_ALONE = 0.9
"""With this much, a wind has no rival that could pull it."""
_MOST_SHARE = 1.5
"""A fit whose winds carry more has taken noise for a move too small to show."""
_RIDGE = 1e-9
"""It keeps the fit of two equal winds solvable."""


class WindFit:
    """For the `fit` of one layer to one region, whose subapertures are `width` metres across."""

    def __init__(self, model: TiltCovariance, pairs: Pairs, fit: LayerFit, width: float) -> None:
        self._model, self._pairs, self._fit, self._width = model, pairs, fit, width
        weights = pairs.sums(fit.shapes @ fit.shapes.T) / fit.count
        moves = np.outer([1, 2], _MOVES)[..., None] * _DIRECTIONS * width
        covariances = np.array([self._weighted(weights, each.ravel()).reshape(each.shape) for each in moves])
        self._growths = np.maximum.accumulate(2 * (covariances[0] - covariances[1]).mean(axis=1))

    def _weighted(self, weights: np.ndarray, moves: np.ndarray) -> np.ndarray:
        return np.asarray(np.einsum("cs,cms->m", weights, self._model.at(self._pairs.separations - moves[:, None])))

    def speed_of_change(self, series: Series, strength: float) -> float | None:
        """Return the m/s at which one layer would change the tilts as fast. Noise cancels between the two lags."""
        lag = max(round(TAU0_LAG_S / series.period), 1)
        if not (series.has(lag) and series.has(2 * lag)):
            return None
        growth = self._fit.variance(series.changes(2 * lag) - series.changes(lag)) / strength
        if not self._growths[0] < growth < self._growths[-1]:
            return None
        move = np.exp(np.interp(np.log(growth), np.log(self._growths), np.log(_MOVES)))
        return float(move * self._width / (lag * series.period))

    def _antisymmetric(self, move: complex) -> np.ndarray:
        """Return the part of a moving layer's covariance that changes sign with time."""
        moved = self._pairs.matrix(self._model.at(self._pairs.separations - move))
        return self._fit.whitened(moved - moved.T)

    def _first_lag(self, series: Series, covariance: np.ndarray) -> int | None:
        lag, whole = 1, np.trace(self._fit.whitened(covariance))
        while lag * series.period <= MAX_WIND_LAG_S and series.has(2 * lag):
            if np.trace(self._fit.whitened(series.covariance(lag))) < _FIRST_CORRELATION * whole:
                return lag
            lag *= 2
        return None

    def _starting_moves(self, antisymmetric: np.ndarray) -> np.ndarray:
        """Return, for each distance of `_TRIAL_MOVES`, the direction that agrees best with what was measured."""
        weights = self._pairs.sums(self._fit.whitening @ antisymmetric @ self._fit.whitening.T)
        scores = self._weighted(weights, _TRIAL_MOVES.ravel() * self._width).reshape(_TRIAL_MOVES.shape)
        return np.asarray(_TRIAL_MOVES[np.arange(len(scores)), scores.argmax(axis=1)])

    def velocity(self, series: Series, covariance: np.ndarray, strength: float) -> complex | None:
        """Return the strongest wind as x + iy in m/s, or None if it cannot be told."""
        if (lag := self._first_lag(series, covariance)) is None:
            return None
        # What stands still, and noise, are the same forward and backward in time.
        lagged = [series.covariance(steps * lag) for steps in (1, 2)]
        measured = np.array([self._fit.whitened(each - each.T) for each in lagged], float) / strength
        moves, shares = self._with_another_wind(measured, np.zeros(0, complex))
        # One wind that leaves turbulence unexplained may be a compromise between two, and so be neither.
        if shares[0] < _ALONE:
            moves, shares = self._with_another_wind(measured, moves)
        if shares.max() < _LEAST_SHARE or shares.sum() > _MOST_SHARE:
            return None
        return complex(moves[shares.argmax()]) * self._width / (lag * series.period)

    def _pattern(self, move: complex) -> np.ndarray:
        """Return `_antisymmetric` over one lag and over two, for a `move` in subapertures."""
        return np.ravel([self._antisymmetric(steps * move * self._width) for steps in (1, 2)])

    def _with_another_wind(self, measured: np.ndarray, known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the moves and the shares of the winds that fit best: the `known` ones, fitted anew, and one more."""
        from scipy import optimize

        pattern = functools.cache(self._pattern)

        def fitted(moves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            """Return the shares, and what they leave of the measurement."""
            patterns = np.array([pattern(move) for move in moves], float)
            root = np.linalg.cholesky(patterns @ patterns.T + _RIDGE * np.eye(len(moves)))
            shares = optimize.nnls(root.T, np.linalg.solve(root, patterns @ measured.ravel()))[0]
            return shares, measured.ravel() - shares @ patterns

        def moves_of(values: np.ndarray) -> np.ndarray:
            return np.asarray((values - _OFFSET).view(complex))

        residual = fitted(known)[1].reshape(measured.shape) if len(known) else measured
        starts = [np.append(known, move) for move in self._starting_moves(residual[0])]
        start = min(starts, key=lambda moves: np.sum(fitted(moves)[1] ** 2))
        # The offset keeps the solver's relative steps from vanishing at a move of zero.
        found = optimize.least_squares(
            lambda values: fitted(moves_of(values))[1], start.view(float) + _OFFSET, diff_step=_STEP, ftol=1e-3
        )
        return moves_of(found.x), fitted(moves_of(found.x))[0]
