import numpy as np
import pytest

from tests.figures import assert_figure, sweep
from tests.scenes import rms
from tests.stand_ins import config_of
from wfs_server import Calibration, Config, Flag, Sensor
from wfs_server.errors import InputError, UnusableFrameError
from wfs_server.simulator.simulator import Simulator

FAULTS = {"flat_error": 0.05, "dark_current": 0.03, "hot_pixels": 0.001}


def mean_frame(simulator, illumination, count):
    simulator.illumination = illumination
    frame = np.mean([simulator.expose(0).pixels for _ in range(count)], axis=0)
    simulator.illumination = "sun"
    return frame


def error_of(simulator, sensor):
    first, *others = (simulator.expose(0.2 * number) for number in range(13))
    sensor.set_reference(first.pixels)
    results = [sensor.process(exposure.pixels) for exposure in others]
    assert all(m.valid.all() for m in results)
    errors = np.array([m.tilts - exposure.true_tilts for m, exposure in zip(results, others, strict=True)])
    return rms(errors + first.true_tilts.mean(axis=1, keepdims=True)) / 0.41


@pytest.mark.parametrize("settings", sweep({"refine": True}, {}, {"mismatch": "adf2"}), ids=str)
@pytest.mark.slow
def test_calibration_brings_a_faulty_detector_to_the_error_of_a_clean_one(settings):
    # Good seeing, so that the turbulence's own error does not hide the detector's.
    clean, faulty = (config_of(sensor=settings, simulator={"r0": 0.3} | faults) for faults in ({}, FAULTS))
    simulator = Simulator(faulty)
    calibration = Calibration(dark=mean_frame(simulator, "dark", 20), flat=mean_frame(simulator, "flat", 50))
    sensor = Sensor(faulty, calibration)
    ratio = error_of(simulator, sensor) / error_of(Simulator(clean), Sensor(clean))
    print(f"{settings}: {ratio:.3f}")
    assert_figure(ratio, 1.01, margin=0.05)
    assert sensor.setup.bad_count == sensor.geometry.cut(simulator.detector.hot, 24).sum()
    with pytest.raises(UnusableFrameError, match="match each other"):
        Sensor(faulty).set_reference(simulator.expose(0).pixels)


def test_the_flat_is_per_lenslet_so_vignetting_shows_and_a_dead_lenslet_stays_dark():
    config = config_of(simulator={"vignetting": 0.5, "dead": [42], "flat_error": 0.05})
    simulator = Simulator(config)
    sensor = Sensor(config, Calibration(flat=mean_frame(simulator, "flat", 20)))
    sensor.set_reference(simulator.expose(0).pixels)
    m = sensor.process(simulator.expose(1).pixels)
    assert m.flags.tolist() == [0] * 42 + [Flag.DARK] + [0] * 42
    assert m.intensity[0] / m.intensity[41] == pytest.approx(0.5, abs=0.02)


def test_a_bad_column_is_repaired_and_a_window_of_bad_pixels_is_masked():
    simulator, bad = Simulator(Config()), np.zeros((464, 480), bool)
    bad[:, 240], bad[225:235, 40:55] = True, True
    sensor, first, later = Sensor(Config(), Calibration(bad_pixels=bad)), simulator.expose(0), simulator.expose(1)
    sensor.set_reference(np.where(bad, 4095, first.pixels))
    m = sensor.process(np.where(bad, 4095, later.pixels))
    assert {int(i): m.flags[i] & Flag.MASKED for i in np.flatnonzero(m.flags)} == {38: Flag.MASKED}
    assert np.std((m.tilts - later.true_tilts)[:, m.valid], axis=1).max() < 0.02


@pytest.mark.parametrize("illumination", ["pinhole", "sun"])
def test_offsets_from_a_flat_wavefront_are_the_lenslets_own_errors(illumination):
    config = config_of(simulator={"lattice_scatter": 0.2})
    simulator = Simulator(config)
    simulator.turbulence = 0
    offsets, measured = Sensor(config).setup.measure_offsets(mean_frame(simulator, illumination, 4).astype("f4"))
    true = (simulator.lenslets.centres - config.geometry.points()).T
    assert measured.all()
    assert rms(offsets / 0.41 - (true - true.mean(axis=1, keepdims=True))) < 0.02
    sensor = Sensor(config, Calibration(offsets=offsets))
    sensor.set_reference(simulator.expose(0).pixels)
    m = sensor.process(simulator.expose(0).pixels)
    assert m.valid.all()
    assert rms(m.shifts) < 0.03


@pytest.mark.parametrize(("kind", "level"), [("dark", 2000), ("flat", 30), ("flat", 4095)])
def test_an_image_that_is_plainly_not_a_dark_or_a_flat_is_refused(kind, level):
    with pytest.raises(InputError, match=f"the {kind} is at"):
        Calibration().with_image(kind, np.full((464, 480), level), Config())
