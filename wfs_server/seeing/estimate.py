"""From a run of tilts to all that they say of the atmosphere, and to the reasons for what they do not."""

import functools
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from wfs_server.config import Config
from wfs_server.config.matrix import checked_interaction, read_interaction
from wfs_server.errors import InputError
from wfs_server.pupil.geometry import pupil
from wfs_server.seeing import layers
from wfs_server.seeing.layers import LayerFit
from wfs_server.seeing.model import ARCSEC, Pairs, TiltCovariance, layer_matrix
from wfs_server.seeing.series import Series, in_order
from wfs_server.seeing.wind import TAU0_LAG_S, WindFit
from wfs_server.wording import listed

MIN_FRAMES = 20
_MIN_INDEPENDENT = 6
"""With fewer frames' worth of unrelated air, too much of the turbulence passes for a static aberration."""
_MIN_SUBAPERTURES = 6
_MIN_PATTERNS = 4
_MIN_VALID = 0.5
"""The fraction of the frames in which a subaperture must be valid to count, and of those in a frame."""
_MOST_SUBAPERTURES = 120
"""In open loop, so many in the middle of a large pupil tell enough."""
_MOST_TILTS, _MOST_TILTS_IN_A_LOOP = 1600, 2600
"""They bound the time and the memory. A loop's patterns span the whole pupil, so they need more."""
_MOST_TILTS_FOR_THE_WIND = 600
"""Its fit takes many steps, each of which costs as the square of this."""
_CLOSED_BELOW = 0.25
"""Open air gives the largest patterns the variance that small ones predict. A loop leaves under this fraction."""
_MOST_NOISE = 0.9
"""Of the variance, beyond which the rest is too uncertain to be called turbulence."""
_ROUNDING = 1e-10
"""Arcsec². A frozen camera's tilts seem to vary by less than this, from the rounding of their mean."""
_SMOOTH = 1.0
"""While tilts change by less than so many of their variances over two frames, the change extrapolates to noise."""
_SLOWEST_FOR_TAU0_S = 2.1 * TAU0_LAG_S
_TAU0 = 0.314
"""tau0 is this times r0 over the wind's speed."""


@dataclass(kw_only=True)
class Seeing:
    """This result describes the atmosphere at 500 nm, along the line of sight.

    A figure that the tilts cannot give is None, and `notes` says why.
    """

    r0: float | None = None
    """This is Fried's parameter, in metres."""
    r0_ground: float | None = None
    """This is Fried's parameter of the layers under 1 km, in metres."""
    heights: np.ndarray | None = None
    """This array of shape (layers,) holds the heights of the fitted layers, in metres."""
    strengths: np.ndarray | None = None
    """This array of shape (layers,) holds ∫Cn² dh of each layer, in m^(1/3)."""
    theta0: float | None = None
    """This is the isoplanatic angle, in arcsec."""
    tau0: float | None = None
    """This is the coherence time, in seconds."""
    wind_speed: float | None = None
    """This is the speed of the strongest wind, in m/s."""
    wind_direction: float | None = None
    """The turbulence moves toward this direction, in degrees from +x toward +y, from 0 to 360."""
    loop_closed: bool | None = None
    """This is true if a loop seems to have taken out the largest patterns of tilts."""
    notes: list[str] = field(default_factory=list)
    """The notes are sentences that say what is missing, and what a figure means."""


class _Fits:
    """The models of one set of subapertures. Each is worked out when it is first needed."""

    def __init__(self, config: Config, used: np.ndarray, interaction: np.ndarray | None) -> None:
        self._config, self._count = config, len(used)
        self._pairs = Pairs(pupil(config)[0][used])
        self._directions = np.array(config.sensor.regions, float) @ [1, 1j] * config.sensor.plate_scale * ARCSEC
        apart = np.abs(self._directions[:, None] - self._directions).max()
        self._model = TiltCovariance(config, np.abs(self._pairs.separations).max() + layers.HEIGHTS[-1] * apart)
        if interaction is not None:
            interaction = interaction.reshape(2, -1, interaction.shape[1])[:, used].reshape(2 * len(used), -1)
        self._interaction = interaction
        self._ground = layer_matrix(self._model, self._pairs, np.zeros(1), 0)

    @functools.cached_property
    def whole(self) -> LayerFit:
        """One layer, in all patterns of the regions' mean."""
        return LayerFit([self._ground], layers.untouched_patterns(self._count, 1, None))

    @functools.cached_property
    def low(self) -> LayerFit | None:
        """The same in those that the loop cannot make, or None if there are too few."""
        if self._interaction is None:
            return self.whole
        patterns = layers.untouched_patterns(self._count, 1, self._interaction)
        return LayerFit([self._ground], patterns) if patterns.shape[1] >= _MIN_PATTERNS else None

    @functools.cached_property
    def wind(self) -> WindFit:
        assert self.low
        return WindFit(self._model, self._pairs, self.low, self._config.seeing.subaperture)

    def _by_height(self, interaction: np.ndarray | None, heights: np.ndarray) -> LayerFit:
        models = [layer_matrix(self._model, self._pairs, self._directions, height) for height in heights]
        return LayerFit(models, layers.untouched_patterns(self._count, len(self._directions), interaction))

    @functools.cached_property
    def profile(self) -> LayerFit:
        return self._by_height(self._interaction, layers.HEIGHTS)

    @functools.cached_property
    def aloft(self) -> LayerFit:
        """The layers above the ground, from the differences between regions, which no mirror in the pupil changes."""
        return self._by_height(np.eye(2 * self._count), layers.HEIGHTS[1:])


def _noise(fit: LayerFit, series: Series, covariance: np.ndarray) -> float | None:
    """Return the variance of white noise, from the changes over one and two frames, or None if the air is too fast."""
    if not (series.has(1) and series.has(2)):
        return None
    one, two = (fit.variance(series.changes(lag)) for lag in (1, 2))
    # The air's share of a change grows as the square of the lag.
    return max(4 * one - two, 0) / 6 if two < _SMOOTH * fit.variance(covariance) else None


def _mean_of_regions(tilts: np.ndarray) -> np.ndarray:
    """Each region enters about its own tip-tilt, so that a flagged window leaves no step."""
    if tilts.shape[1] == 1:
        return tilts
    masked = np.ma.masked_invalid(tilts)
    return np.asarray((masked - masked.mean(axis=3, keepdims=True)).mean(axis=1, keepdims=True).filled(np.nan))


class Atmosphere:
    """Estimates one sensor's seeing again and again. It keeps its models while the same subapertures work."""

    def __init__(self, config: Config, interaction: ArrayLike | None = None) -> None:
        self._config, self._regions = config, len(config.sensor.regions)
        self._centres = pupil(config)[0]
        self.interaction = read_interaction(config) if interaction is None else checked_interaction(interaction, config)
        self._fits: tuple[bytes, _Fits] | None = None

    def _arranged(self, tilts: ArrayLike, times: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """Return the tilts as (t, R, 2, n), and their times."""
        try:
            tilts, times = np.asarray(tilts, np.float32), np.asarray(times, float)
        except (TypeError, ValueError):
            raise InputError("the tilts and their times must be arrays of numbers.") from None
        count = self._regions * len(self._centres)
        if times.ndim != 1 or tilts.shape != (len(times), 2, count):
            raise InputError(
                f"the tilts have the shape {tilts.shape} and the times {times.shape}, where this sensor needs "
                f"(t, 2, {count}) and (t,)."
            )
        if not np.isfinite(times).all():
            raise InputError("a time is NaN or infinite.", "Leave those frames out.")
        return tilts.reshape(len(times), 2, self._regions, len(self._centres)).swapaxes(1, 2), times

    def _usable(self, known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the frames and the subapertures to use, from `known`, (t, R, n)."""
        counts = known.sum(axis=(1, 2))
        frames = np.flatnonzero(counts > _MIN_VALID * counts.max(initial=0))
        working = np.flatnonzero((known[frames].sum(axis=0) > _MIN_VALID * len(frames)).all(axis=0))
        if self.interaction is None:
            most = min(_MOST_SUBAPERTURES, _MOST_TILTS // (2 * self._regions))
        else:
            most = (_MOST_TILTS_IN_A_LOOP if self._regions == 1 else _MOST_TILTS) // (2 * self._regions)
        return frames, np.sort(working[np.argsort(np.abs(self._centres[working]), kind="stable")[:most]])

    def _fits_for(self, used: np.ndarray) -> _Fits:
        if self._fits is None or self._fits[0] != used.tobytes():
            self._fits = used.tobytes(), _Fits(self._config, used, self.interaction)
        return self._fits[1]

    def estimate(
        self,
        tilts: ArrayLike,
        times: ArrayLike,
        noise: float | None = None,
        with_wind: bool = True,
        rough_from: int | None = None,
    ) -> Seeing:
        """As `estimate_seeing`. For frames that do not follow each other, `noise` may be given in arcsec².

        With `rough_from`, so many frames give a rough r0, even if the air has hardly changed in them.
        """
        tilts, times = self._arranged(tilts, times)
        order, times, steps_back = in_order(times)
        frames, used = self._usable(np.isfinite(tilts).all(axis=2)[order])
        if len(frames) < (rough_from or MIN_FRAMES):
            return Seeing(notes=[f"Too few frames have valid tilts: {len(frames)}, where {MIN_FRAMES} are needed."])
        tilts, times, outliers = tilts[order[frames]], times[frames], used[:0]
        if len(used) >= _MIN_SUBAPERTURES:
            outliers = used[Series(tilts.take(used, axis=3), times).outliers().reshape(-1, len(used)).any(axis=0)]
            used = np.setdiff1d(used, outliers)
        if len(used) < _MIN_SUBAPERTURES:
            return Seeing(
                notes=[f"Too few subapertures stay valid: {len(used)}, where {_MIN_SUBAPERTURES} are needed."]
            )
        tilts, fits = tilts.take(used, axis=3), self._fits_for(used)
        series, found = Series(_mean_of_regions(tilts), times), Seeing()
        covariance = series.covariance()
        self._fit_the_low_layers(found, fits, series, covariance, noise, may_be_rough=bool(rough_from))
        if found.r0 and with_wind:
            _fit_the_wind(found, fits.wind, series, covariance)
        if steps_back:
            found.notes.append("The frames' clock steps back. They are taken in the order in which they came.")
        if len(outliers):
            numbers = listed(outliers.tolist())
            found.notes.append(f"Subapertures that jump, or vary far more than the rest, are left out: {numbers}.")
        if self._config.sensor.smoothing:
            found.notes.append(
                "These figures do not allow for sensor.smoothing, which weakens the tilts and adds to their error. "
                "Set it to 0 to monitor the seeing."
            )
        if self._regions == 1:
            found.notes.append("With one region there is no profile by height, no ground layer's r0 and no theta0.")
        elif found.loop_closed is not None:
            _fit_the_profile(found, fits, Series(tilts, times))
        return found

    def _fit_the_low_layers(
        self,
        found: Seeing,
        fits: _Fits,
        series: Series,
        covariance: np.ndarray,
        noise: float | None,
        may_be_rough: bool,
    ) -> None:
        whole, large = fits.whole, slice(-layers.LARGE_PATTERNS, None)
        fit = fits.low or whole
        noise = _noise(fit, series, covariance) if noise is None else noise / self._regions
        (strength,) = fit.strengths(covariance, noise)
        least = max((1 - _MOST_NOISE) * fit.variance(covariance), _ROUNDING)
        if strength * fit.variance(fit.ground) <= least:
            found.notes.append("The tilts show no turbulence above their noise, so there is no r0.")
            return
        expected = strength * whole.variance(whole.ground, large)
        suppressed = bool(whole.variance(covariance, large) < _CLOSED_BELOW * expected)
        # Large patterns also look weak when the air has not had the time to change them.
        independent = series.independent_frames(whole.shapes[:, large] if suppressed else fit.whitening)
        if independent < _MIN_INDEPENDENT or len(series) < MIN_FRAMES:
            found.notes.append("Too few frames: the air has hardly changed between the first and the last.")
            found.r0 = layers.fried_parameter(strength) if may_be_rough else None
            return
        found.loop_closed = suppressed
        if found.loop_closed and self.interaction is None:
            found.notes.append("The loop seems closed, so there is no r0. Give its interaction matrix.")
        elif found.loop_closed and not fits.low:
            found.notes.append(
                "The loop seems closed, and its modes can make every pattern of tilts, so there is no r0. "
                "Give a matrix of only the modes that it really controls."
            )
        else:
            found.r0 = layers.fried_parameter(strength)
            named = "r0, tau0 and the wind" if self._regions == 1 else "tau0 and the wind"
            found.notes.append(f"{named} are those of the low layers, because a window averages the high ones away.")


def _fit_the_wind(found: Seeing, fit: WindFit, series: Series, covariance: np.ndarray) -> None:
    assert found.r0
    strength = found.r0 ** (-5 / 3)
    if not 0 < series.period <= _SLOWEST_FOR_TAU0_S:
        found.notes.append(f"The frame rate is too slow for tau0, which needs {1 / _SLOWEST_FOR_TAU0_S:.0f} frames/s.")
    elif speed := fit.speed_of_change(series, strength):
        found.tau0 = _TAU0 * found.r0 / speed
    else:
        found.notes.append("The tilts change too little or too much from frame to frame to give tau0.")
    if len(covariance) > _MOST_TILTS_FOR_THE_WIND:
        found.notes.append("With a matrix, the wind of so large a sensor would take too long to fit.")
    elif series.period > 0 and (velocity := fit.velocity(series, covariance, strength)):
        found.wind_speed, found.wind_direction = abs(velocity), float(np.angle(velocity, deg=True) % 360)
    else:
        found.notes.append("No wind shows in the tilts: the frame rate is too slow for it, or no one layer is strong.")


def _fit_the_profile(found: Seeing, fits: _Fits, series: Series) -> None:
    sees_the_ground = found.r0 is not None and fits.low is not None
    fit = fits.profile if sees_the_ground else fits.aloft
    strengths = fit.strengths(series.covariance(), None)
    heights = layers.HEIGHTS[-len(strengths) :]
    found.heights, found.strengths = heights.copy(), layers.cn2_integral(strengths)
    angle = layers.isoplanatic_angle(strengths, heights)
    found.theta0 = angle and angle / ARCSEC
    if found.theta0 is None:
        found.notes.append("No turbulence shows above the ground, so there is no theta0.")
    if not sees_the_ground:
        found.notes.append("The profile lacks the ground layer, which the loop hides.")
        return
    found.r0 = layers.fried_parameter(strengths.sum())
    found.r0_ground = layers.fried_parameter(strengths[heights < layers.GROUND_M].sum())
    if found.r0_ground is None:
        found.notes.append("No turbulence shows under 1 km, so there is no ground layer's r0.")


def estimate_seeing(config: Config, tilts: ArrayLike, times: ArrayLike, interaction: ArrayLike | None = None) -> Seeing:
    """Return r0, tau0, the wind and, with regions, the layers by height. Two seconds of frames are enough.

    Args:
        config: The sensor's config. Its `seeing.subaperture` and `sensor.plate_scale` must be right.
        tilts: The tilts in arcsec, of shape (t, 2, R·n) for t frames, R regions and n subapertures. A flagged tilt
            must be NaN.
        times: The times of the frames in seconds, of shape (t,). They may have gaps.
        interaction: The tilts that each of a loop's m modes makes, of shape (2·n, m), in any unit. They are needed
            for r0 in closed loop. None takes the file that `seeing.interaction` names, if any.
    """
    return Atmosphere(config, interaction).estimate(tilts, times)
