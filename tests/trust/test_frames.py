"""Is the frame a whole, new picture of this sensor?"""

import numpy as np
import pytest

from tests.lenslet_frames import Bench
from tests.stand_ins import config_of
from tests.trust.watching import watch
from wfs_server import Calibration, Flag, Sensor
from wfs_server.config import dump_config
from wfs_server.errors import ConfigError


def bad(watched):
    return np.flatnonzero((watched.flags & Flag.BAD_FRAME).all(axis=1)).tolist()


@pytest.mark.parametrize("dtype", ["u1", "u2", "f4"])
@pytest.mark.parametrize("seed", range(3))
def test_frames_that_start_at_the_wrong_pixel_are_flagged_and_no_others(seed, dtype):
    random = np.random.default_rng(seed)
    pitch = int(random.integers(34, 50))
    bench = Bench(pitch=pitch, stop=pitch - random.uniform(3, 6), across=int(random.integers(2, 5)), seed=seed)
    frames, truth = bench.cube(40, 0.6)
    side = len(frames[0])
    starts = [1, -1, side, -side, 2, 3 * side - 4, *random.integers(-6 * side, 6 * side, 8)]
    split = list(range(8, 8 + 2 * len(starts), 2))
    for number, start in zip(split, starts, strict=True):
        frames[number] = np.roll(frames[number], start)
    watched = watch(bench.config(18, 4), [(frame // (16 if dtype == "u1" else 1)).astype(dtype) for frame in frames])
    assert bad(watched) == split
    assert not watched.shifts[split].any()
    assert not watched.wrong(truth).any()
    assert watched.ever == {"displaced_frames"}


def test_a_frame_that_is_out_by_a_whole_pitch_is_flagged():
    bench = Bench(across=3)
    frames = [np.pad(frame, 36, constant_values=100) for frame in bench.cube(10, 0.6)[0]]
    tables = bench.tables(20, 4) | {"camera": {"shape": [180, 180]}}
    tables["geometry"]["centre"] = [89.5, 89.5]
    frames[8] = np.roll(frames[8], 36)
    assert bad(watch(config_of(**tables), frames)) == [8]


def test_a_flat_shows_the_stops_where_nothing_moves():
    bench = Bench()
    frames = bench.cube(4, 0)[0]
    frames[2] = np.roll(frames[2], 2)
    assert bad(watch(bench.config(20, 4), frames, calibration=Calibration(flat=bench.flats()[0]))) == [2]


def lasting_split():
    bench = Bench(pitch=44, stop=40)
    frames = bench.cube(40, 0.6)[0]
    frames[8:] = [np.roll(frame, 3) for frame in frames[8:]]
    return bench, frames


def test_frames_that_stay_split_are_flagged_for_four_seconds_and_then_get_a_new_zero_point():
    bench, frames = lasting_split()
    watched = watch(bench.config(20, 4), frames, step=0.25)
    assert bad(watched) == list(range(8, 24))
    assert watched.flags[24].all()
    assert not watched.flags[25:].any()
    assert watched.sensor.setup.zero_point_count == 2


def test_with_a_held_reference_they_stay_flagged_until_a_new_one_is_asked_for():
    bench, frames = lasting_split()
    watched = watch(config_of(**bench.tables(20, 4), reference={"renew": False}), frames, step=0.25)
    assert bad(watched) == list(range(8, 40))
    assert watched.sensor.setup.counts == (1, 1)
    watched.sensor.set_reference(frames[-1])
    assert watched.sensor.process(frames[-2]).valid.all()


def test_a_figure_that_jumps_is_no_split_frame():
    bench = Bench(figure=9)
    frames = bench.cube(20, 0.6)[0] + [bench.frame(np.full((2, 16), 3.0))]
    watched = watch(config_of(**bench.tables(24, 5), flags={"dark_level": 0.0}), frames)
    assert not watched.flags.any()


@pytest.mark.parametrize(("repeats", "flagged"), [(0, []), (3, list(range(6, 16)))])
def test_a_frozen_camera_is_named_and_with_repeats_flagged_until_it_thaws(repeats, flagged):
    bench = Bench()
    frames = bench.cube(20, 0.6)[0]
    frames[5:16] = [frames[4]] * 11
    watched = watch(config_of(**bench.tables(20, 4), flags={"repeats": repeats}), frames)
    assert bad(watched) == flagged
    assert watched.kinds[15] == {"frozen_camera"}
    assert watched.kinds[16] == set()


@pytest.mark.parametrize("case", ["lockstep", "black", "white"])
def test_repeats_that_are_no_fault_raise_no_alarm(case):
    bench = Bench()
    first, second = bench.cube(2, 0.6)[0]
    repeated = {"lockstep": second, "black": 0 * second, "white": 0 * second + 4095}[case]
    config = config_of(**bench.tables(20, 4), flags={"repeats": 2}, mirror={"lockstep": case == "lockstep"})
    watched = watch(config, [first, *[repeated] * 20])
    assert bad(watched) == []
    assert watched.ever == set()


@pytest.mark.parametrize(("bits", "gain", "level"), [(16, 16, 33_008), (12, 1, 2100), (16, 1, 2047)])
@pytest.mark.slow
def test_clipping_at_any_level_is_saturation_from_its_first_frame(bits, gain, level):
    bench = Bench()
    frames = [gain * frame for frame in bench.cube(400, 0.6)[0]]
    frames[350:360] = [np.minimum(frame, level) for frame in frames[350:360]]
    tables = bench.tables(20, 4) | {"flags": {"dark_level": 0.01}}
    tables["camera"]["bits"] = bits
    watched = watch(config_of(**tables), frames)
    assert np.all(watched.flags[350:360] & Flag.SATURATED)
    assert not watched.flags[:350].any()
    assert not watched.flags[364:].any(), "the next look forgets a level that the pixels exceed"
    assert watched.kinds[355] == {"clipped"}
    assert watched.kinds[-1] == set()


def test_full_scale_is_a_key_with_a_default_that_follows_from_bits():
    assert config_of(camera={"bits": 10}).camera.full_scale == 1023
    config = config_of(camera={"bits": 16, "full_scale": 65520})
    assert "full_scale = 65520" in dump_config(config)
    assert np.all(Sensor(config).process(np.full(config.camera.shape, 65520, "u2")).flags & Flag.SATURATED)
    with pytest.raises(ConfigError, match=r"Raise camera\.bits"):
        config_of(camera={"full_scale": 65520})
    with pytest.raises(ConfigError, match="Did you mean full_scale"):
        config_of(camera={"fullscale": 5})


@pytest.mark.parametrize(("field_stop", "split"), [([32.0, 32.0], [2]), ([26.0, 26.0], [])])
def test_the_config_vouches_for_stops_of_its_size_where_nothing_moves(field_stop, split):
    bench = Bench()
    frames, tables = bench.cube(4, 0)[0], bench.tables(20, 4)
    frames[2] = np.roll(frames[2], 2)
    tables["geometry"]["field_stop"] = field_stop
    assert bad(watch(config_of(**tables), frames)) == split
