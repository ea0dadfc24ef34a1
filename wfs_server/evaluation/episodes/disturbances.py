"""What can happen to a sensor during an episode."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, kw_only=True)
class Disturbance:
    """Does nothing, unless it narrows the field stops. Each kind below changes one more stage."""

    stop_width: float = 44.0
    """Px."""

    def on_the_light(self, light: np.ndarray, time: float, random: np.random.Generator) -> np.ndarray:
        """Return the light that reaches the detector at `time` seconds."""
        return light

    def on_the_counts(self, pixels: np.ndarray) -> np.ndarray:
        """Return the frame as the camera sends it."""
        return pixels


@dataclass(frozen=True, kw_only=True)
class Waves(Disturbance):
    """Bands, herringbone or fringes across the detector."""

    depth: float
    period: float
    """Px."""
    angle: float
    """Degrees from the x axis to the direction in which the light changes."""
    cycles_per_s: float | None = None
    """How fast they drift. None puts them in a new place in each frame."""

    def on_the_light(self, light: np.ndarray, time: float, random: np.random.Generator) -> np.ndarray:
        y, x = np.arange(light.shape[0])[:, None], np.arange(light.shape[1])
        along = x * np.cos(np.radians(self.angle)) + y * np.sin(np.radians(self.angle))
        phase = random.uniform() if self.cycles_per_s is None else self.cycles_per_s * time
        return np.asarray(light * (1 + self.depth * np.sin(2 * np.pi * (along / self.period + phase))))


@dataclass(frozen=True, kw_only=True)
class RowNoise(Disturbance):
    """Each row has another gain in each frame."""

    rms: float

    def on_the_light(self, light: np.ndarray, time: float, random: np.random.Generator) -> np.ndarray:
        return light * random.normal(1, self.rms, (len(light), 1))


@dataclass(frozen=True, kw_only=True)
class SwappedColumns(Disturbance):
    """Neighbouring groups of columns change places, as when a camera's taps are in the wrong order."""

    group: int

    def on_the_counts(self, pixels: np.ndarray) -> np.ndarray:
        return pixels[:, np.arange(pixels.shape[1]) ^ self.group].copy(order="C")


@dataclass(frozen=True, kw_only=True)
class Clipping(Disturbance):
    """The camera clips below its full scale."""

    level: int

    def on_the_counts(self, pixels: np.ndarray) -> np.ndarray:
        return np.minimum(pixels, np.uint16(self.level))
