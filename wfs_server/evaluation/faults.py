"""Each of the simulator's faults, from harmless to severe, and what the sensor makes of it."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from wfs_server.config import Config, parse_config
from wfs_server.evaluation.paper import Row
from wfs_server.findings import FindingKind
from wfs_server.sensor.sensor import Sensor
from wfs_server.simulator.scene import Scene
from wfs_server.simulator.simulator import Simulator

WRONG_PX = 0.5
"""A valid tilt that is further than this from the truth is wrong."""
RATE_HZ = 40
"""Frames this far apart see other air each time, so a short run holds many different ones."""
ONSET_S = 1.0
END_S = 4.0
"""The fault ends here, three times `reference.lost_s` after its onset."""
RECOVERED_S = 6.5
"""From here on the tilts must be valid and right again, and the findings gone."""
RUN_S = 7.0
_RECOVERED_FRACTION = 0.98
_SENSOR = {"geometry": {"count": 19, "centre": [135.5, 119.5]}, "camera": {"shape": [240, 272]}}
"""The middle of the default sensor, which renders in a fifth of the time."""


class Trial(NamedTuple):
    """One fault at one strength."""

    fault: str
    strength: str
    simulator: Mapping[str, Any]
    """The `[simulator]` keys that make it."""
    kind: FindingKind | None = None
    """The finding that names it."""
    onset_s: float = ONSET_S
    ends: bool = True
    repeats: int = 0
    """`flags.repeats`."""


def trials() -> Iterator[Trial]:
    """Yield the whole sweep. A detector's pattern is there from the start, so that the first reference holds it."""
    standing = FindingKind.STANDING_PATTERN
    for r0 in (0.2, 0.1, 0.07):
        yield Trial("none", f"r0 = {100 * r0:g} cm", {"r0": r0}, ends=False)
    for haze in (0.5, 0.8, 0.9, 1.0):
        yield Trial("dust under haze", f"{haze:.0%} of the contrast lost", {"dust": 0.05, "haze": haze}, standing)
    for dirt in (0.005, 0.02, 0.06):
        yield Trial("dirt", f"{dirt:.1%} rms", {"dirt": dirt}, standing, 0.0, ends=False)
    for depth in (0.005, 0.02, 0.03, 0.1):
        yield Trial("fringes", f"±{depth:.1%}", {"fringes": depth}, standing, 0.0)
    for loss in (0.005, 0.02, 0.1):
        yield Trial("alternating columns", f"{loss:.1%}", {"alternating_columns": loss}, standing, 0.0)
    for loss in (0.01, 0.05, 0.4):
        yield Trial("colour mosaic", f"{loss:.0%}", {"mosaic": loss}, standing, 0.0)
    for level in (0.55, 0.46, 0.43):
        yield Trial("clipping", f"at {level / 0.45:.0%} of the mean", {"clip_level": level}, FindingKind.CLIPPED)
    for fraction in (0.05, 0.5):
        yield Trial("split frames", f"{fraction:.0%} of them", {"split_frames": fraction}, FindingKind.DISPLACED_FRAMES)
    for repeats in (0, 3):
        yield Trial(
            "frozen camera", f"repeats = {repeats}", {"frozen": True}, FindingKind.FROZEN_CAMERA, repeats=repeats
        )
    for px in (0.5, 4.0, 10.0):
        speed = px / (END_S - ONSET_S)
        yield Trial("drift", f"{px:g} px", {"drift": [0.8 * speed, 0.6 * speed]}, FindingKind.LENSLET_DRIFT)


def config_for(trial: Trial, seed: int) -> Config:
    """Return the sensor and the simulator of one trial."""
    simulator = {"seed": seed, "fault_times": [trial.onset_s, END_S], **trial.simulator}
    tables = {"sensor": {"backend": "cpu"}, "flags": {"repeats": trial.repeats}, "simulator": simulator}
    return parse_config(_SENSOR | tables)


def run_trial(trial: Trial, scene: Scene | None, seed: int) -> Row:
    """Run a sensor unattended through one trial, and score it against the simulator's true tilts."""
    config = config_for(trial, seed)
    simulator, sensor = Simulator(config, scene), Sensor(config)
    sensor.supervisor.unattended = True
    times = np.arange(round(RUN_S * RATE_HZ)) / RATE_HZ
    valid, wrong = np.zeros((2, len(times)))
    first_seen: dict[str, float] = {}
    zero = np.zeros((2, 1))
    for number, time in enumerate(times):
        exposure, zero_points = simulator.expose(time), sensor.setup.zero_point_count
        truth = exposure.true_tilts / config.sensor.plate_scale
        measurement = sensor.process(exposure.pixels, time)
        if sensor.setup.zero_point_count != zero_points:
            # A controller is told of a new zero point, which is the mean of the tilts that were valid in this frame.
            measurement = sensor.setup.meter.measure(exposure.pixels, new_frame=False)
            zero = truth[:, measurement.valid if measurement.valid_count else slice(None)].mean(axis=1, keepdims=True)
        valid[number] = measurement.valid.mean()
        wrong[number] = np.mean(measurement.valid & (np.hypot(*(measurement.shifts - truth + zero)) > WRONG_PX))
        for finding in sensor.findings:
            first_seen.setdefault(str(finding.kind), time)

    during = (times >= trial.onset_s) & (times < (END_S if trial.ends else RUN_S))
    after = times >= RECOVERED_S
    recovered = np.mean((valid - wrong)[after]) >= _RECOVERED_FRACTION and not sensor.findings
    return {
        "fault": trial.fault,
        "strength": trial.strength,
        "wrong_percent": 100 * float(wrong[during].mean()),
        "flagged_percent": 100 * float(1 - valid[during].mean()),
        "findings": " ".join(first_seen),
        "found_after_s": first_seen[trial.kind] - trial.onset_s if trial.kind in first_seen else None,
        "recovered": bool(recovered) if trial.ends else None,
    }


def run_faults(scene: Scene | None, seed: int, progress: Callable[[Sequence[Trial]], Iterable[Trial]]) -> Iterator[Row]:
    """Yield a row for each trial. With no `scene`, the simulator generates granulation."""
    for trial in progress(list(trials())):
        yield run_trial(trial, scene, seed)
