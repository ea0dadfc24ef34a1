"""A loop that is closed through the sensor on each solar target, beside one that is closed on the true tilts."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from wfs_server.config import Config, parse_config
from wfs_server.controller.controller import GAIN, LEAK, REGULARISATION, command_prior
from wfs_server.controller.reconstructor import Reconstructor
from wfs_server.evaluation.paper import Row
from wfs_server.sensor.sensor import Sensor
from wfs_server.simulator.scene import Scene
from wfs_server.simulator.science import LongExposure
from wfs_server.simulator.simulator import Simulator

SMOOTHINGS = (0.0, 1.2)
FRAMES = 480
"""In so many frames, the wind carries two and a half pupils of air past."""
_SETTLING = 20
"""Frames that the loop gets to close before it is judged."""
_BLOCKS = 6
"""The image's place is averaged over each of so many parts of a run, which leaves its slow motion."""
_SCIENCE_EVERY = 4
_OBSTRUCTION = 0.3
_WELL_LIT = 0.5
"""Subapertures with less of the brightest one's light are masked, as an operator would mask them."""


class Target(NamedTuple):
    name: str
    simulator: Mapping[str, Any]
    """The `[simulator]` keys that make it."""
    r0: float = 0.06
    best_r0: float | None = None
    """The seeing swings from this to `r0` and back, if it is given."""


TARGETS = (
    Target("granulation", {}, r0=0.1),
    Target("granulation", {}),
    Target("faint, at a third of the light", {"contrast": 0.012, "transmission": 1 / 3}),
    Target("near the limb", {"contrast": 0.025, "feature": "near_limb"}),
    Target("penumbra", {"feature": "penumbra"}, best_r0=0.15),
)


class _Run(NamedTuple):
    strehl: float
    places: np.ndarray
    """(blocks, 2) arcsec: where the image lay."""
    withheld: float
    """The fraction of the unmasked tilts."""


Reader = Callable[[float, np.ndarray], tuple[np.ndarray, np.ndarray]]
"""From the time and the mirrors' command to the (2, n) tilts and the (n,) valid ones."""


class Bench:
    """The default sensor behind an obstructed pupil, with the example controller's integrator a frame late."""

    def __init__(self, target: Target, scene: Scene | None, seed: int) -> None:
        self._target = target
        self._keys = {"seed": seed, "r0": target.r0, "obstruction": _OBSTRUCTION, **target.simulator}
        self._simulator = simulator = Simulator(self._config({}), scene)
        self._mirrors = simulator.path.mirrors
        simulator.turbulence = 0
        self._still_frames = [simulator.expose(0).pixels for _ in range(4)]
        geometry = Sensor(simulator.config).geometry
        light = geometry.cut(self._still_frames[0], geometry.window).mean(axis=(1, 2))
        self._used = light > _WELL_LIT * light.max()
        pokes = np.eye(len(self._mirrors.strokes), dtype=np.float32)
        interaction = np.transpose([self._true_tilts(self._mirrors.phase(poke)).ravel() for poke in pokes])
        self._reconstruct = Reconstructor(interaction, command_prior(self._mirrors.positions), REGULARISATION)

    def _config(self, sensor: Mapping[str, Any]) -> Config:
        return parse_config({"sensor": {"backend": "cpu", "refine": True, **sensor}, "simulator": self._keys})

    def _true_tilts(self, wavefront: np.ndarray) -> np.ndarray:
        lenslets = self._simulator.lenslets
        return lenslets.apertures.z_tilts(lenslets.split(wavefront))

    def _wavefront(self, time: float, command: np.ndarray) -> np.ndarray:
        return np.asarray(self._simulator.wavefront(time) + self._mirrors.phase(command))

    def _turbulence(self, progress: float) -> float:
        worst, best = self._target.r0, self._target.best_r0 or self._target.r0
        r0 = best + (worst - best) * np.sin(np.pi * progress) ** 2
        return float((worst / r0) ** (5 / 6))

    def _close(self, read: Reader, frames: int) -> _Run:
        simulator, strokes = self._simulator, self._mirrors.strokes
        science = LongExposure(simulator.lenslets.pupil())
        command = shown = np.zeros_like(strokes)
        places, withheld = [], []
        for number in range(-_SETTLING, frames):
            time = (number + _SETTLING) / simulator.config.simulator.frame_rate
            simulator.turbulence = self._turbulence(max(number, 0) / frames)
            tilts, valid = read(time, shown)
            if number >= 0 and number % _SCIENCE_EVERY == 0:
                wavefront = self._wavefront(time, shown)
                science.add(wavefront)
                places.append(self._true_tilts(wavefront)[:, self._used].mean(axis=1))
                withheld.append(1 - valid[self._used].mean())
            shown = command
            command = np.clip((1 - LEAK) * command - GAIN * self._reconstruct(tilts, valid), -strokes, strokes)
        blocks = np.array([block.mean(axis=0) for block in np.array_split(np.array(places), _BLOCKS)])
        return _Run(science.strehl or 0.0, blocks, float(np.mean(withheld)))

    def on_true_tilts(self, frames: int = FRAMES) -> _Run:
        """Close the loop on the Z-tilts of the wavefront."""
        return self._close(lambda time, shown: (self._true_tilts(self._wavefront(time, shown)), self._used), frames)

    def through_the_sensor(self, keys: Mapping[str, Any], frames: int = FRAMES) -> _Run:
        """Close the loop on a sensor with these `[sensor]` keys, whose reference was taken in still air."""
        sensor = Sensor(self._config(keys))
        sensor.change(lambda setup: setup.with_mask(np.flatnonzero(~self._used).tolist()))
        sensor.set_reference(self._still_frames)
        sensor.supervisor.unattended = True

        def read(time: float, shown: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            measurement = sensor.process(self._simulator.expose(time, command=shown).pixels, time)
            return measurement.tilts, measurement.valid

        return self._close(read, frames)


def run_target(target: Target, scene: Scene | None, seed: int, frames: int = FRAMES) -> Iterator[Row]:
    """Yield a row for each of `SMOOTHINGS`."""
    bench = Bench(target, scene, seed)
    ideal = bench.on_true_tilts(frames)
    for smoothing in SMOOTHINGS:
        run = bench.through_the_sensor({"smoothing": smoothing}, frames)
        # The same air moves both images alike, so what differs is the sensor's doing.
        offsets = run.places - ideal.places
        yield {
            "target": target.name,
            "r0_cm": " to ".join(f"{100 * r0:g}" for r0 in (target.best_r0, target.r0) if r0),
            "smoothing": smoothing,
            "strehl": run.strehl,
            "true_tilt_strehl": ideal.strehl,
            "withheld_percent": 100 * run.withheld,
            "motion_mas": 1000 * float(np.linalg.norm(offsets - offsets[:, None], axis=2).max()),
        }


def run_targets(
    scene: Scene | None, seed: int, progress: Callable[[Sequence[Target]], Iterable[Target]]
) -> Iterator[Row]:
    """Yield the rows of all targets. With no `scene`, the simulator generates granulation."""
    for target in progress(TARGETS):
        yield from run_target(target, scene, seed)
