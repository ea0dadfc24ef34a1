"""What stands still, and how much of the match does it hold?"""

import numpy as np
import pytest

from tests.figures import sweep
from tests.lenslet_frames import Bench
from tests.scenes import random_sky, real_sky
from tests.stand_ins import config_of
from tests.trust.watching import watch
from wfs_server import Calibration, Flag, Sensor, measure_shifts
from wfs_server.errors import StandingPatternError
from wfs_server.simulator.simulator import Simulator


def dusty(depth, seed):
    """A bench with two specks on its stop."""
    bench = Bench(sky=real_sky("granulation"), seed=seed)
    for x, y in bench.random.uniform(-7, 7, (2, 2)):
        bench.field = bench.field * (1 - depth * np.exp(-((bench.axis - x) ** 2 + (bench.axis[:, None] - y) ** 2) / 4))
    return bench


@pytest.mark.parametrize(("depth", "spread"), [(0.03, 0.7), (0.1, 0.7), (0.03, 0.1), (0.1, 0.1), (0.1, 0.0)])
@pytest.mark.parametrize("seed", range(2))
def test_dust_is_never_taken_for_the_sun_and_the_sun_comes_back_with_its_zero_point(depth, spread, seed):
    bench = dusty(depth, seed)
    frames, truth = bench.cube(48, spread)
    frames[16:40] = bench.flats(24)
    watched = watch(config_of(**bench.tables(20, 5), reference={"patience_s": 2.0}), frames, step=0.25)
    assert watched.flags[16:40].all()
    if depth > 0.05:
        assert "standing_pattern" in watched.kinds[23] & watched.kinds[39], "fainter dust is lost in the noise"
    assert watched.sensor.setup.zero_point_count == 1
    assert np.mean(watched.flags[40:] == 0) > 0.95
    assert not watched.wrong(truth).any()


def test_a_fainter_scene_that_moves_is_taken():
    bright, faint = Bench(sky=random_sky(0, 0.1)), Bench(sky=random_sky(1, 0.03))
    watched = watch(bright.config(20, 5), bright.cube(8, 0.6)[0] + faint.cube(12, 0.6)[0], step=0.25)
    assert not watched.flags[-4:].any()
    assert watched.ever == set()


def test_what_is_learnt_outlasts_a_new_reference_and_ends_with_a_flat():
    bench = dusty(0.15, 0)
    sensor = watch(bench.config(20, 5), bench.cube(20, 0.7)[0]).sensor
    sensor.set_reference(bench.cube(1, 0.7, at=(20, 5))[0])
    assert [finding.kind for finding in sensor.findings] == ["standing_pattern"]
    with pytest.raises(StandingPatternError):
        sensor.set_reference(bench.flats(1))
    sensor.install(sensor.setup.with_calibration(Calibration(flat=np.mean(bench.flats(32), axis=0))))
    assert sensor.findings == []


def under_dirt(settings, seed):
    """The true shifts, what the sensor makes of the frames, and what its first reference does with no checks."""
    bench = Bench(dirt=0.027, across=5, seed=seed)
    frames, truth = bench.cube(30, 1.2)
    tables = bench.tables(20, 6)
    tables["sensor"] |= settings
    watched, first = watch(config_of(**tables), frames), watch(config_of(**tables), frames[:1]).sensor
    bare = [measure_shifts(first.geometry.cut(frame, 20), first.reference, **settings) for frame in frames]
    return (
        truth,
        watched,
        watched._replace(shifts=np.array([m.shifts for m in bare]), flags=np.array([m.flags for m in bare])),
    )


@pytest.mark.parametrize(
    "settings", sweep({}, {"mismatch": "adf2"}, {"subtract_plane": True}, {"backend": "numpy"}), ids=str
)
@pytest.mark.slow
def test_tilts_that_dirt_pulls_by_half_a_pixel_are_flagged_and_small_ones_are_kept(settings):
    runs = [under_dirt(settings, seed) for seed in range(8)]
    truth, watched, _ = runs[0]
    standing = watched.flags[10:] == Flag.STANDING
    assert 0.02 < standing.mean() < 0.9
    assert np.mean(standing[np.hypot(truth[10:, 0], truth[10:, 1]) < 0.4]) < 0.1
    checked, unchecked = np.sum([[each.wrong(truth)[10:].sum() for each in both] for truth, *both in runs], axis=0)
    assert checked < unchecked / 20


def under_fringes(depth, seed):
    """Fringes lie across the detector, so that each window has them in another phase."""
    bench = Bench(across=5, seed=seed)
    frames, truth = bench.cube(30, 0.7)
    y, x = np.indices(frames[0].shape)
    fringes = 1 + depth * np.sin(2 * np.pi * (0.8 * x + 0.6 * y) / 7)
    return watch(bench.config(20, 5), [frame * fringes for frame in frames]), truth


@pytest.mark.parametrize("depth", [0.025, 0.03])
@pytest.mark.slow
def test_a_pattern_that_differs_between_windows_leaves_few_wrong_tilts_once_it_is_learnt(depth):
    runs = [under_fringes(depth, seed) for seed in range(10, 14)]
    assert np.mean([watched.wrong(truth)[10:] for watched, truth in runs]) < 0.03


def test_fringes_too_faint_to_do_harm_flag_nothing():
    watched, truth = under_fringes(0.015, seed=10)
    assert not watched.wrong(truth).any()
    assert not watched.flags.any()


@pytest.mark.parametrize("gains", [[[1, 0.93]], [[1], [0.95]], [[0.9, 1], [1, 0.8]]], ids=str)
@pytest.mark.parametrize("window", [19, 20])
def test_a_pattern_of_single_pixels_shows_in_one_still_frame(gains, window):
    bench = Bench()
    frame = bench.cube(1, 0)[0][0]
    frame = frame * np.tile(gains, (144, 144))[:144, :144]
    sensor = Sensor(bench.config(window, 4))
    assert not sensor.process(frame).valid.any()
    assert "calibrate flat" in sensor.warnings[0]
    assert sensor.reference is None


def test_a_replay_of_two_frames_is_no_pattern():
    simulator = Simulator(config := config_of(geometry={"count": 7}))
    frames = [simulator.expose(time).pixels for time in (0, 0.0005)] * 40
    assert not watch(config, frames).flags.any()


@pytest.mark.slow
def test_the_warping_of_high_layers_in_poor_seeing_is_no_interference():
    sky = {"r0": 0.06, "layer_heights": [0, 3000, 10000]}
    config = config_of(geometry={"count": 7, "centre": [79.5, 69.5]}, camera={"shape": [140, 160]}, simulator=sky)
    simulator = Simulator(config)
    assert watch(config, [simulator.expose(0.05 * number).pixels for number in range(16)], step=0.05).ever == set()
