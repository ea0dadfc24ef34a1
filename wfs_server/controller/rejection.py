"""How much of the turbulence a loop takes out at each frequency: measured, and in theory."""

from collections import deque
from pathlib import Path
from typing import NamedTuple

import numpy as np

from wfs_server.controller.controller import Controller, ground_layer
from wfs_server.errors import InputError

SEGMENT = 256
"""Frames in each of the spectra that are averaged."""
FRAMES = 8 * SEGMENT
"""The most that a `Trace` keeps."""
_MODES = 20
"""So many of the patterns that the mirror makes best are followed. The loop corrects those with its full gain."""


def theory(cycles_per_frame: np.ndarray, gain: float, leak: float, delay: float) -> np.ndarray:
    """Return the fraction of the power that a leaky integrator leaves, with a `delay` in frames."""
    turn = -2j * np.pi * cycles_per_frame
    forgetting = 1 - (1 - leak) * np.exp(turn)
    return np.asarray(np.abs(forgetting / (forgetting + gain * np.exp(turn * delay))) ** 2)


class Trace:
    """The latest tilts that a calibrated controller has acted on."""

    def __init__(self, controller: Controller) -> None:
        self._controller = controller
        self._patterns = controller.best_patterns(min(_MODES, len(controller.command)))
        self._steps = 0
        self._rows: deque[tuple[int, np.ndarray]] = deque(maxlen=FRAMES)

    def __len__(self) -> int:
        return len(self._rows)

    def add(self) -> None:
        """Call this after each step."""
        controller = self._controller
        self._steps += 1
        if controller.message and not controller.holding:
            # In lockstep, repeated frames take numbers and no time.
            frame = self._steps if controller.lockstep else controller.message.frame
            self._rows.append((frame, ground_layer(controller.message)[0].ravel() @ self._patterns))

    def power(self) -> np.ndarray:
        """Return the spectrum at 1 to `SEGMENT` / 2 cycles for each segment. Skipped frames are interpolated."""
        from scipy import signal

        if len(self) < SEGMENT:
            raise InputError(f"the loop ran for {len(self)} frames, and a plot needs {SEGMENT}.", "Run it for longer.")
        frames, values = (np.array(column) for column in zip(*self._rows, strict=True))
        every = np.arange(max(frames[0], frames[-1] - 2 * FRAMES), frames[-1] + 1)
        series = np.array([np.interp(every, frames, mode) for mode in values.T])
        return np.asarray(signal.welch(series, nperseg=SEGMENT)[1].sum(axis=0)[1:])


class Rejection(NamedTuple):
    frequencies: np.ndarray
    """Hz."""
    measured: np.ndarray
    """The power in closed loop over that in open loop."""
    expected: np.ndarray
    delay: float
    """Frames."""


def rejection(controller: Controller, opened: Trace, closed: Trace, frame_rate: float, delay: float) -> Rejection:
    cycles, measured = np.arange(1, SEGMENT // 2 + 1) / SEGMENT, closed.power() / opened.power()
    return Rejection(cycles * frame_rate, measured, theory(cycles, controller.gain, controller.leak, delay), delay)


def plot_rejection(found: Rejection, gain: float, path: Path, kind: str) -> None:
    """Write a picture of the `kind` that a suffix names, such as "png"."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 4.2), dpi=100, layout="constrained")
    axes = figure.subplots()
    axes.axhline(0, color="0.6", linewidth=0.8)
    axes.semilogx(found.frequencies, 10 * np.log10(found.measured), ".", label="Measured")
    label = f"Theory: gain {gain:g}, delay {found.delay:.2f} frames"
    axes.semilogx(found.frequencies, 10 * np.log10(found.expected), label=label)
    axes.set(
        xlabel="Frequency (Hz)", ylabel="Closed over open power (dB)", title="What the loop leaves of the turbulence"
    )
    axes.grid(alpha=0.25, which="both")
    axes.legend()
    figure.savefig(path, format=kind)
