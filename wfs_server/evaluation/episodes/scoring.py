"""Counts what a sensor gets wrong in an episode, what it withholds, and how long it takes to recover."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from wfs_server.config import Config
from wfs_server.evaluation.episodes.bench import Episode, bench_config
from wfs_server.evaluation.episodes.family import episodes
from wfs_server.evaluation.faults import WRONG_PX
from wfs_server.evaluation.paper import Row
from wfs_server.sensor.sensor import Sensor
from wfs_server.simulator.scene import Scene

_MARGIN = 0.05
"""A sensor has recovered once it has no more than this fraction of its tilts fewer right than a fresh one has."""
_SMOOTHING = 5
"""That is judged on the mean of so many frames, as one stray tilt is 4% of a frame."""

Frames = Sequence[tuple[np.ndarray, np.ndarray]]


class Score(NamedTuple):
    """One sensor's run. The arrays hold the fraction of each frame's tilts."""

    wrong: np.ndarray
    withheld: np.ndarray
    findings: list[set[str]]
    """The kinds that stand after each frame."""
    zero_points: int

    @property
    def right(self) -> np.ndarray:
        return np.asarray(1 - self.wrong - self.withheld)


def score(config: Config, frames: Frames, times: np.ndarray, disturbed: np.ndarray, ages: bool) -> Score:
    """Run a sensor unattended over frames and their true shifts. `disturbed` marks those that a fault acts on.

    A scene that `ages` has no place of its own, so there each frame's tilts are judged about their median.
    """
    sensor, errors, zero_points, findings = Sensor(config), [], [], []
    sensor.supervisor.unattended = True
    for (pixels, truth), time in zip(frames, times, strict=True):
        had_reference = sensor.setup.referenced
        measurement = sensor.process(pixels, time)
        if not had_reference:
            measurement = sensor.setup.meter.measure(pixels, new_frame=False)
        errors.append(np.where(measurement.valid, measurement.shifts - truth, np.nan))
        zero_points.append(sensor.setup.zero_point_count)
        findings.append({str(finding.kind) for finding in sensor.findings})
    offsets = np.array(errors)
    for number in set(zero_points):
        run = np.flatnonzero(np.equal(zero_points, number))
        # A zero point is what its own frame reads. One that a fault has bent can only be asked to stay where it is.
        defining = offsets[run if disturbed[run[0]] else run[:1]]
        if np.isfinite(defining).any():
            offsets[run] -= np.nanmedian(defining, axis=(0, 2))[:, None]
    if ages:
        offsets -= np.ma.median(np.ma.masked_invalid(offsets), axis=2, keepdims=True).filled(0)
    distances = np.hypot(offsets[:, 0], offsets[:, 1])
    return Score(np.mean(distances > WRONG_PX, axis=1), np.isnan(distances).mean(axis=1), findings, zero_points[-1])


def _recovery_s(running: np.ndarray, fresh: np.ndarray, times: np.ndarray) -> float:
    """Return the seconds after which `running` has as many tilts right as `fresh`, for good."""
    shortfall = np.convolve(fresh - running, np.ones(_SMOOTHING) / _SMOOTHING, "valid")
    behind = np.flatnonzero(shortfall > _MARGIN)
    if not len(behind):
        return 0.0
    return np.inf if behind[-1] == len(shortfall) - 1 else float(times[behind[-1] + 1] - times[0])


def run_episode(episode: Episode, frames: Frames) -> Row:
    """Score a sensor beside one with `renew = false`, and beside one that starts when the fault ends."""
    times, ages = episode.times, episode.lifetime_s < np.inf
    disturbed = (times >= episode.start_s) & (times < episode.end_s) & bool(episode.disturbance)
    running, held = (score(bench_config(renew), frames, times, disturbed, ages) for renew in (True, False))
    recovery_s = None
    if disturbed.any() and not disturbed[-1]:
        end = np.flatnonzero(disturbed)[-1] + 1
        fresh = score(bench_config(), frames[end:], times[end:], disturbed[end:], ages)
        recovery_s = _recovery_s(running.right[end:], fresh.right, times[end:])
    return {
        "episode": episode.name,
        "wrong_percent": 100 * float(running.wrong.mean()),
        "withheld_percent": 100 * float(running.withheld.mean()),
        "held_wrong_percent": 100 * float(held.wrong.mean()),
        "held_withheld_percent": 100 * float(held.withheld.mean()),
        "recovery_s": recovery_s,
        "zero_points": running.zero_points,
        "findings": " ".join(sorted(set().union(*running.findings))),
        "findings_at_the_end": " ".join(sorted(running.findings[-1])),
    }


def run_episodes(scene: Scene, seed: int, progress: Callable[[Sequence[Episode]], Iterable[Episode]]) -> Iterator[Row]:
    """Yield a row for each episode of the family."""
    for episode in progress(episodes(seed)):
        yield run_episode(episode, list(episode.frames(scene)))
