"""What stands still in every field: the stop's edge, and dirt."""

import numpy as np
import pytest

from tests.lenslet_frames import Bench
from tests.scenes import rms
from tests.stand_ins import config_of
from wfs_server import Calibration, Flag, Sensor, measure_shifts
from wfs_server.simulator.simulator import Simulator


def measured(sensor, frames):
    sensor.set_reference(frames[0])
    results = []
    for frame in frames:
        results.append(sensor.process(frame))
        sensor.inspect(frame, results[-1])
    return np.array([m.shifts for m in results]), np.array([m.flags for m in results])


def calibration_of(bench):
    return Calibration(dark=np.mean(bench.darks(), axis=0), flat=np.mean(bench.flats(32), axis=0))


@pytest.mark.parametrize("flat", [False, True])
@pytest.mark.parametrize(("stop", "window"), [(24, 24), (24, 22), (18, 26)])
def test_a_window_over_the_stops_edge_gives_no_valid_tilt_and_names_the_cause(stop, window, flat):
    bench = Bench(stop=stop)
    sensor = Sensor(bench.config(window, 3), calibration_of(bench) if flat else None)
    _, flags = measured(sensor, bench.cube(4, 0.6)[0])
    assert np.all(flags & Flag.FIELD_STOP)
    assert "field stop" in sensor.warnings[0]
    assert "calibrate geometry" in sensor.warnings[0]


@pytest.mark.parametrize("across", [1, 4])
def test_a_stop_is_found_in_the_first_frame_that_moves(across):
    bench = Bench(stop=24, across=across)
    sensor = Sensor(bench.config(26, 3))
    sensor.set_reference(bench.frame(np.zeros((2, bench.count))))
    assert np.all(sensor.process(bench.frame(np.full((2, bench.count), 0.6))).flags & Flag.FIELD_STOP)


def test_a_search_over_the_edge_flags_the_shifts_that_reach_it_and_keeps_the_others_right():
    bench = Bench(stop=26)
    frames, truth = bench.cube(8, 1.0)
    shifts, flags = measured(Sensor(bench.config(16, 8)), frames)
    errors = np.moveaxis(shifts - truth, 1, 0)[:, flags == 0]
    assert 0.3 < np.mean(flags == 0) < 1
    assert rms(errors - errors.mean(axis=1, keepdims=True)) < 0.04


@pytest.mark.parametrize("flat", [False, True])
@pytest.mark.parametrize("radius", [1.5, 5, 9])
def test_a_figure_that_moves_as_a_whole_stays_valid(radius, flat):
    bench = Bench(stop=32, figure=radius)
    frames, truth = bench.cube(6, 0.8)
    sensor = Sensor(
        config_of(**bench.tables(26, 5), flags={"dark_level": 0.0}), calibration_of(bench) if flat else None
    )
    shifts, flags = measured(sensor, frames)
    assert not flags.any()
    assert rms(shifts - truth) < 0.05
    assert sensor.warnings == []


@pytest.mark.parametrize("dirt", [0.02, 0.04])
def test_dirt_is_noticed_with_about_the_response_that_it_leaves_and_a_flat_ends_the_warning(dirt):
    bench = Bench(dirt=dirt)
    frames, truth = bench.cube(12, 0.3)
    sensor = Sensor(bench.config(20, 4))
    measured(sensor, frames)
    unflagged = [measure_shifts(sensor.geometry.cut(frame, 20), sensor.reference).shifts for frame in frames]
    slope = min(np.polyfit(truth[:, axis].ravel(), np.array(unflagged)[:, axis].ravel(), 1)[0] for axis in (0, 1))
    assert sensor.findings[0].figures["response"] == pytest.approx(slope, abs=0.1)
    assert "calibrate flat" in sensor.warnings[0]

    sensor = Sensor(bench.config(20, 4), calibration_of(bench))
    assert rms(measured(sensor, frames)[0] - truth) < 0.03
    assert sensor.warnings == []


@pytest.mark.parametrize("sky", [{"r0": 0.07}, {"r0": 0.07, "feature": "sunspot"}, {"r0": 100.0}], ids=str)
def test_poor_seeing_a_sunspot_and_a_steady_sun_give_no_warning(sky):
    config = config_of(simulator=sky, geometry={"count": 19})
    simulator, sensor = Simulator(config), Sensor(config)
    _, flags = measured(sensor, [simulator.expose(0.137 * number).pixels for number in range(12)])
    assert np.mean(flags == 0) > 0.99
    assert sensor.supervisor.patterns[0].response > 0.97
    assert sensor.warnings == []
