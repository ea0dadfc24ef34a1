"""The supervisor alone, on a clock that the test turns."""

import numpy as np
import pytest

from tests.scenes import random_sky
from tests.stand_ins import config_of
from wfs_server import Sensor
from wfs_server.sensor.pattern.learner import PatternLearner
from wfs_server.sensor.setup import Setup
from wfs_server.sensor.supervisor.supervisor import Supervisor, qualities_in

SMALL = {"geometry": {"count": 7, "centre": [79.5, 69.5]}, "camera": {"shape": [140, 160]}}
HOME, OTHER = (random_sky(seed).frame(config_of(**SMALL), noise=0.003) for seed in (0, 1))
RATES = [10, 50, 2000]


class Driver:
    def __init__(self, unattended=True, **tables):
        self.setup = Setup.from_config(config_of(**SMALL, sensor={"backend": "cpu"}, **tables))
        self.supervisor = Supervisor(self.setup, unattended)
        self.now = 0.0
        # Long enough for the first reference to pass its two trials.
        self.show(HOME, 2, 10)

    def install(self, setup):
        self.setup = setup
        self.supervisor.follow(setup)

    def show(self, frame, seconds, rate):
        """Returns when, from the start of this call, the setup changed."""
        start, changes = self.now, []
        for step in range(1, round(seconds * rate) + 1):
            self.now = start + step / rate
            measurement = self.setup.meter.measure(frame)
            wanted = self.supervisor.observe(qualities_in(self.setup, measurement), self.now)
            if self.setup.state_of(measurement) not in wanted:
                continue
            if (decided := self.supervisor.look(frame, measurement, self.now)) is not self.setup:
                self.install(decided)
                changes.append(self.now - start)
        return changes


@pytest.mark.parametrize("rate", RATES)
def test_lost_lock_takes_a_new_zero_point_after_lost_s_at_any_frame_rate(rate):
    driver = Driver(reference={"lost_s": 0.55})
    assert driver.show(OTHER, 1, rate) == [pytest.approx(0.55, abs=1.01 / rate)]
    assert driver.setup.counts == (2, 2)


@pytest.mark.parametrize("rate", RATES)
def test_a_refused_candidate_is_tried_again_five_times_a_second(rate):
    driver = Driver(reference={"lost_s": 0.0})
    assert driver.show(OTHER // 2, 4, rate) == []
    assert 4 / (0.2 + 1 / rate) <= driver.supervisor.refused <= 20
    assert "cloud" in driver.supervisor.note


def test_a_frame_from_before_the_loss_of_lock_renews_nothing():
    driver = Driver(reference={"lost_s": 0.2})
    good, lost = (driver.setup.meter.measure(frame) for frame in (HOME, OTHER))
    driver.supervisor.observe(qualities_in(driver.setup, lost), driver.now + 0.3)
    assert driver.supervisor.look(HOME, good, driver.now + 0.3).counts == (1, 1)


def test_an_attended_sensor_takes_its_first_reference_and_no_other():
    driver = Driver(unattended=False, reference={"interval_s": 1.0})
    assert driver.show(HOME, 5, 10) + driver.show(OTHER, 5, 10) == []
    assert driver.setup.counts == (1, 1)
    assert driver.supervisor.reference_age(driver.now) == pytest.approx(11.9)


@pytest.mark.parametrize("rate", [4, 100])
def test_looks_are_frequent_at_first_and_after_a_new_zero_point_and_then_once_a_second(rate, monkeypatch):
    driver, looks = Driver(reference={"renew": False}), []
    monkeypatch.setattr(PatternLearner, "inspect", lambda _, region, __: looks.append(driver.now) or region)
    for _ in range(2):
        driver.install(driver.setup.with_new_reference([HOME]))
        start = driver.now
        looks.clear()
        driver.show(HOME, 15, rate)
        ages = np.array(looks) - start
        assert np.diff(ages[:9]) == pytest.approx(1 / rate)
        assert np.diff(ages[ages > 9]) == pytest.approx(1, abs=1.01 / rate)


def test_the_note_of_a_refusal_ends_with_its_cause():
    driver = Driver(reference={"lost_s": 0.0})
    driver.show(OTHER // 2, 1, 10)
    assert "cloud" in driver.supervisor.note
    driver.show(HOME, 0.2, 10)
    assert driver.supervisor.note == ""


@pytest.mark.parametrize(
    ("edit", "locks_on"),
    [
        (lambda setup: setup.with_mask([3]), OTHER),
        (lambda setup: setup.with_mask([3]).with_new_reference([HOME]), HOME),
    ],
    ids=["a mask, which joins what was learnt", "a reference, which overrules it"],
)
def test_a_setup_that_is_installed_during_a_look_is_kept(edit, locks_on):
    sensor = Sensor(config_of(**SMALL, reference={"lost_s": 0.0}))
    sensor.supervisor.unattended = True
    sensor.process(HOME)
    look = sensor.supervisor.look

    def interrupted(*arguments):
        decided = look(*arguments)
        if decided.zero_point_count == 2 and not sensor.setup.masked:
            sensor.install(edit(sensor.setup))
        return decided

    sensor.supervisor.look = interrupted
    for _ in range(100):
        if not sensor.setup.masked:
            sensor.process(OTHER)
    assert sensor.setup.masked == [3]
    assert sensor.setup.counts == (2, 2)
    assert sensor.setup.meter.measure(locks_on).valid_count == 6
