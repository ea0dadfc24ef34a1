"""The tilts over time, their power spectrum and their wavefronts, in memory that does not grow with the run."""

from collections.abc import Sequence

import numpy as np
from scipy import signal

from wfs_server.offline.writers import tilts_or_nan
from wfs_server.protocol.slopes import Slopes
from wfs_server.pupil.wavefront import mean_of_regions

_BINS = 1000
"""About the width of the picture's panel in dots."""
_SEGMENT, _MIN_SEGMENT = 2048, 4
"""Frames in one periodogram: at 2 kHz it resolves 1 Hz."""
_SAMPLED = 32
"""So many subapertures, spread over the pupil, stand for all in the spectrum."""
_MIN_KNOWN = 0.8
"""Interpolating over gaps takes away high frequencies, so a segment with a smaller valid fraction is left out."""
_KEPT_FRAMES = 500
"""So many independent frames give a mode's rms to 3%."""


class Envelope:
    """The lowest and the highest value of three curves in each stretch of frames: mean x, mean y, and the scatter."""

    def __init__(self, length: int) -> None:
        self._length, bins = length, min(length, _BINS)
        self.times = np.full(bins, np.nan)
        """Seconds at which each stretch starts."""
        self.low, self.high = np.full((2, bins, 3), np.nan)

    def add(self, numbers: np.ndarray, times: np.ndarray, tilts: np.ndarray) -> None:
        about_mean = tilts[:, :, 1:] - tilts[:, :, :1]
        known = np.isfinite(about_mean).sum(axis=(1, 2))
        scatter = np.sqrt(np.nansum(about_mean**2, axis=(1, 2)) / np.where(known > 2, known, np.nan))
        values = np.column_stack([tilts[:, :, 0], scatter])
        bins = numbers * len(self.times) // self._length
        np.fmin.at(self.times, bins, times)
        np.fmin.at(self.low, bins, values)
        np.fmax.at(self.high, bins, values)


class Spectrum:
    """Welch's one-sided power spectral density of several channels, in which NaN is a gap."""

    def __init__(self, length: int, channels: int) -> None:
        self._segment = min(length if length < 64 else length // 2, _SEGMENT)
        self._times, self._waiting = np.zeros(0), np.zeros((0, channels))
        self._power, self._counts = np.zeros((self._segment // 2, channels)), np.zeros(channels, int)
        self._step = 0.0

    def add(self, times: np.ndarray, values: np.ndarray) -> None:
        if self._segment < _MIN_SEGMENT:
            return
        self._times, self._waiting = np.append(self._times, times), np.vstack([self._waiting, values])
        while len(self._times) >= self._segment:
            self._add_segment(self._times[: self._segment], self._waiting[: self._segment].copy())
            self._times, self._waiting = self._times[self._segment // 2 :], self._waiting[self._segment // 2 :]

    def _add_segment(self, times: np.ndarray, values: np.ndarray) -> None:
        self._step = self._step or float(np.median(np.diff(times)))
        known = np.isfinite(values)
        used = known.mean(axis=0) >= _MIN_KNOWN
        if not used.any():
            return
        for channel in np.flatnonzero(used & ~known.all(axis=0)):
            at = np.flatnonzero(known[:, channel])
            values[:, channel] = np.interp(np.arange(len(values)), at, values[at, channel])
        self._power[:, used] += signal.periodogram(values[:, used], window="hann", axis=0)[1][1:]
        self._counts += used

    def of(self, channels: slice) -> tuple[np.ndarray, np.ndarray] | None:
        """Hz, and the mean density of these channels in their unit² per Hz. None if they gave no segment."""
        count = self._counts[channels].sum()
        if not count or self._step <= 0:
            return None
        power = self._power[:, channels].sum(axis=1) / count
        return np.fft.rfftfreq(self._segment, self._step)[1:], power * self._step


class SampledWavefronts:
    """Of the frames with a valid tilt: the rms of their published modes, and a random sample of their tilts."""

    def __init__(self) -> None:
        self.sample: list[tuple[int, np.ndarray]] = []
        """A frame's number, and the (2, n) mean tilts of its regions."""
        self._frames, self._squares, self._random = 0, np.zeros(0), np.random.default_rng(0)

    def add(self, message: Slopes) -> None:
        if message.flags.all():
            return
        squares = np.square(message.modes, dtype=float)
        self._squares = self._squares + squares if self._frames else squares
        self._frames += 1
        # Reservoir sampling: every nth frame could fall in step with a vibration.
        place = len(self.sample) if self._frames <= _KEPT_FRAMES else int(self._random.integers(self._frames))
        if place < _KEPT_FRAMES:
            tilts = mean_of_regions(message.tilts, message.flags, message.regions)
            self.sample[place : place + 1] = [(message.frame, tilts)]

    @property
    def mode_rms(self) -> np.ndarray:
        """Empty if the config has no modes."""
        return np.sqrt(self._squares / max(self._frames, 1))


class Series:
    """The spectrum's channels are mean x and mean y, and then x and y of a sample of subapertures."""

    def __init__(self, length: int, count: int) -> None:
        self._columns = np.append(0, 1 + np.linspace(0, count - 1, min(count, _SAMPLED)).astype(int))
        self.envelope, self.spectrum = Envelope(length), Spectrum(length, 2 * len(self._columns))
        self.wavefronts = SampledWavefronts()
        self._start_ns: int | None = None

    def add(self, messages: Sequence[Slopes]) -> None:
        start = self._start_ns = messages[0].t_camera_ns if self._start_ns is None else self._start_ns
        times = np.array([(message.t_camera_ns - start) / 1e9 for message in messages])
        tilts = np.array([tilts_or_nan(message) for message in messages])
        for message in messages:
            self.wavefronts.add(message)
        self.envelope.add(np.array([message.seq for message in messages]), times, tilts)
        self.spectrum.add(times, tilts[:, :, self._columns].swapaxes(1, 2).reshape(len(messages), -1))
