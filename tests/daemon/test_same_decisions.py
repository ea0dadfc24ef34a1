"""The daemon and `process` drive one supervisor, so the same frames at the same times bring the same decisions."""

import itertools
from types import SimpleNamespace

import numpy as np
import pytest

from tests.loops import QueueSource, answers, running_loop
from tests.scenes import random_sky
from tests.stand_ins import NO_CLOCKS, config_of, stamps_at
from wfs_server import Sensor
from wfs_server.daemon import supervision
from wfs_server.offline.measuring import measure_all
from wfs_server.protocol.frames import Frame

CONFIG = config_of(
    geometry={"count": 7, "centre": [79.5, 69.5]},
    camera={"shape": [140, 160], **NO_CLOCKS["camera"]},
    reference={"interval_s": 6.25},
    modes={"zernike": 5},
)
STEP_S = 0.125


def day():
    """Clear sky, a cloud with thin edges, a jump to another scene, which then ages, and a lenslet that goes dark."""
    random, seeds = np.random.default_rng(0), itertools.count()

    def frame(scene, light=1.0, aged=0.0):
        shifts = random.normal(0, 0.3, (2, 7))
        now, later = (
            random_sky(k).frame(CONFIG, shifts, noise=0.003, light=light, seed=next(seeds)) for k in (scene, 2)
        )
        return ((1 - aged) * now + aged * later).astype("<u2")

    return [
        *(frame(0) for _ in range(44)),
        *(frame(0, light) for light in [0.5] * 12 + [0.01] * 12 + [0.5] * 4),
        *(frame(0) for _ in range(8)),
        *(frame(1) for _ in range(16)),
        *(frame(1, aged=aged) for aged in np.linspace(0, 0.6, 30)),
        *(frame(1, np.arange(7) != 4, aged=0.6) for _ in range(24)),
    ]


def decisions(sensor):
    return *sensor.setup.counts, sensor.supervisor.refused, sensor.warnings


def in_process(frames):
    sensor = Sensor(CONFIG)
    return [decisions(sensor) for _ in measure_all(sensor, frames, stamps_at(np.arange(len(frames)) * STEP_S))]


def in_the_daemon(frames, monkeypatch):
    """The clock stands at each frame's time while the camera shows that frame, as often as the daemon asks."""
    clock, found, numbers = SimpleNamespace(now=0.0), [], itertools.count()
    monkeypatch.setattr(supervision, "time", SimpleNamespace(monotonic=lambda: clock.now, sleep=lambda _: None))
    with running_loop(CONFIG, QueueSource) as loop:
        driver = supervision.Supervision(loop)
        for step, pixels in enumerate(frames):
            clock.now = step * STEP_S
            for _ in range(2):
                answers(loop, lambda: loop.source.frames.put(Frame(next(numbers), 0, pixels)))  # noqa: B023
                driver.tick()
            found.append(decisions(loop.sensor))
    return found


def test_a_cloud_a_jump_and_an_ageing_scene_get_the_same_decisions_from_the_daemon_and_from_process(monkeypatch):
    frames = day()
    offline = in_process(frames)
    assert in_the_daemon(frames, monkeypatch) == offline

    references, zero_points, refused, _ = zip(*offline, strict=True)
    assert refused[71] > 0, "the renewal that fell due under the cloud is refused"
    assert references[71] == 1
    assert references[79] == 2, "and is made after it"
    assert zero_points.index(2) * STEP_S == pytest.approx(80 * STEP_S + 1, abs=STEP_S), "the jump, after lost_s"
    assert references[125] > references[95], "the ageing scene is renewed before the timer"
    assert zero_points[-1] == 2
