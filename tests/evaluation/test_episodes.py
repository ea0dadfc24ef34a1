"""The two rules of learning, over some of the family of episodes. `wfs-server evaluate` runs them all."""

from dataclasses import replace

import numpy as np
import pytest

from tests.figures import sweep
from tests.scenes import real_scene
from wfs_server import Sensor, measure_shifts
from wfs_server.evaluation import report
from wfs_server.evaluation.episodes import scoring
from wfs_server.evaluation.episodes.bench import Episode, bench_config
from wfs_server.evaluation.episodes.disturbances import Disturbance, RowNoise, SwappedColumns, Waves
from wfs_server.evaluation.episodes.family import episodes
from wfs_server.sensor.geometry import Geometry
from wfs_server.sensor.reference.stripe_check import destriped_shifts
from wfs_server.simulator.scene import Scene

pytestmark = pytest.mark.slow

FLICKER = Waves(depth=0.03, period=12, angle=90)
SHORT = Episode(name="", seed=21, start_s=0.75, end_s=2.75, seconds=4.0)


@pytest.fixture(scope="module")
def scene():
    image, scale = real_scene("granulation")
    return Scene(image=image, scale=scale)


def scored(episode, scene, renew=True):
    times = episode.times
    disturbed = (times >= episode.start_s) & (times < episode.end_s) & bool(episode.disturbance)
    return scoring.score(
        bench_config(renew), list(episode.frames(scene)), times, disturbed, episode.lifetime_s < np.inf
    )


def test_the_benchs_shifts_are_those_of_its_images(scene):
    (first, before), (second, after) = replace(SHORT, seconds=0.1, roughness=0.0).frames(scene)
    geometry = Geometry.from_config(bench_config())
    found = measure_shifts(geometry.cut(second, 24), geometry.cut(first, 40)[0], refine=True)
    assert found.shifts == pytest.approx(after - before[:, :1], abs=0.06)


@pytest.mark.parametrize(
    "pattern",
    sweep(
        FLICKER,
        Waves(depth=0.03, period=8, angle=90, cycles_per_s=0.7),
        Waves(depth=0.03, period=7, angle=45),
        RowNoise(rms=0.025),
    ),
    ids=str,
)
def test_a_moving_pattern_is_named_and_never_learnt(pattern, scene):
    episode = replace(SHORT, disturbance=pattern)
    running, held = (scored(episode, scene, renew) for renew in (True, False))
    assert running.wrong.sum() <= held.wrong.sum()
    assert running.withheld.mean() <= held.withheld.mean() + 0.01
    assert "interference" in running.findings[50]
    assert running.right[60:].min() == 1
    assert running.findings[-1] == set()
    assert running.zero_points == 1


@pytest.mark.parametrize(
    "pattern",
    sweep(Waves(depth=0.04, period=8, angle=90), Waves(depth=0.09, period=12, angle=90, cycles_per_s=0.3)),
    ids=["which could pass for the scene", "so strong that lock is lost"],
)
def test_a_moving_pattern_in_a_tight_loop_leaves_nothing_behind(pattern, scene):
    running = scored(replace(SHORT, disturbance=pattern, motion=0.1, roughness=0.0), scene)
    assert running.right[-15:].min() == 1
    assert running.findings[-1] == set()
    assert running.zero_points == 1


def test_a_still_scene_under_flicker_is_not_learnt_as_a_pattern(scene):
    flicker = Waves(depth=0.026, period=7.9, angle=90)
    running = scored(replace(SHORT, seed=3, disturbance=flicker, motion=0.05, roughness=0.7), scene)
    assert running.right[-10:].mean() > 0.95
    assert running.findings[-1] == set()


def test_a_first_reference_that_holds_a_pattern_is_replaced_and_keeps_its_zero_point(scene):
    episode = replace(SHORT, disturbance=FLICKER, start_s=0.0, seconds=6.0)
    running, held = (scored(episode, scene, renew) for renew in (True, False))
    assert running.wrong[10:].mean() < 0.01
    assert running.wrong.sum() < held.wrong.sum()
    assert "interference" in running.findings[50]
    assert running.right[-20:].min() == 1
    assert running.zero_points == 1


@pytest.mark.heavy
def test_flicker_from_the_start_leaves_few_wrong_tilts_at_any_pointing(scene):
    episode = replace(SHORT, disturbance=FLICKER, start_s=0.0, seconds=SHORT.end_s)
    wrong = [scored(replace(episode, seed=seed), scene).wrong[10:].mean() for seed in range(20, 32)]
    assert np.mean(wrong) < 0.03


@pytest.mark.parametrize("seed", range(6))
def test_stripes_as_wide_as_granules_are_seen_and_do_not_pull_the_destriped_shifts(seed, scene):
    bands = Waves(depth=0.03, period=11, angle=90)
    episode = replace(SHORT, seed=seed, disturbance=bands, start_s=0.0, seconds=0.1)
    frames, truth = zip(*episode.frames(scene), strict=True)
    region = Sensor(bench_config()).setup.regions[0]
    destriped = destriped_shifts(region, frames)
    assert destriped is not None
    assert destriped[1].values - destriped[0].values == pytest.approx(truth[1] - truth[0], abs=0.3)


@pytest.mark.parametrize(
    "pattern",
    sweep(Waves(depth=0.05, period=7, angle=50), Waves(depth=0.06, period=10, angle=35, cycles_per_s=1.2)),
    ids=["herringbone", "drifting fringes"],
)
def test_stripes_that_take_the_lock_from_the_start_are_named_and_give_few_wrong_tilts(pattern, scene):
    episode = replace(SHORT, disturbance=pattern, start_s=0.0, end_s=2.0, seconds=5.0)
    running, held = (scored(episode, scene, renew) for renew in (True, False))
    assert held.wrong[5:40].mean() > 0.1
    assert running.wrong[5:].mean() < 0.01
    assert "interference" in running.findings[20]
    assert running.right[-15:].min() == 1


def test_muddled_columns_that_pass_take_no_zero_point(scene):
    running = scored(replace(SHORT, disturbance=SwappedColumns(group=8), seconds=5.0), scene)
    assert running.wrong.mean() < 0.005
    assert running.zero_points == 1
    assert running.right[-15:].min() == 1


@pytest.mark.parametrize(
    ("fault", "recovery_s"), [(Disturbance(stop_width=40), 0.5), (SwappedColumns(group=4), 4.5)], ids=["iris", "taps"]
)
def test_a_sensor_that_starts_during_a_fault_is_as_good_as_a_fresh_one_soon_after(fault, recovery_s, scene):
    episode = replace(SHORT, disturbance=fault, start_s=0.0, end_s=1.0, seconds=recovery_s + 2, rate_hz=10.0)
    row = scoring.run_episode(episode, list(episode.frames(scene)))
    assert 0 < row["recovery_s"] <= recovery_s
    assert report.episode_tables([row])[0].row_count == 1


@pytest.mark.parametrize("target", ["sunspot", *sweep("spots", "granulation")])
@pytest.mark.parametrize("motion", [0.05, 0.7])
def test_changing_blur_is_no_pattern(target, motion, scene):
    running = scored(replace(SHORT, target=target, motion=motion, roughness=1.0, rate_hz=10.0, seconds=5.0), scene)
    assert running.right.min() == 1
    assert not any(running.findings)


@pytest.mark.parametrize(
    "changes",
    sweep({"disturbance": replace(FLICKER, depth=0.015), "end_s": np.inf}, {"roughness": 1.5, "motion": 1.2}),
    ids=["under faint flicker", "in poor seeing"],
)
def test_renewal_follows_granulation_that_ages(changes, scene):
    running = scored(replace(SHORT, lifetime_s=10.0, seconds=10.0, **changes), scene)
    assert running.right.mean() > 0.95
    assert running.zero_points == 1


def test_the_family_is_the_same_for_a_seed_and_differs_between_seeds():
    assert episodes(1) == episodes(1)
    assert not {episode.seed for episode in episodes(1)} & {episode.seed for episode in episodes(2)}
