"""A lock point that travels, dark targets and a new exposure, on a clock that the test turns."""

import numpy as np
import pytest
from scipy import ndimage

from tests.figures import sweep
from tests.observatory import SCALE, SMALL, Telescope
from tests.scenes import by_scene, real_scene
from tests.stand_ins import config_of
from wfs_server import Sensor
from wfs_server.errors import InputError
from wfs_server.sensor.supervisor.travel import Move

pytestmark = pytest.mark.slow

RATE_HZ = 25


class Run:
    def __init__(self, seed=0, **tables):
        config = config_of(**SMALL | {"sensor": {"backend": "cpu"}} | tables)
        self.telescope, self.sensor, self.now = Telescope(config, seed), Sensor(config), 0.0
        self.sensor.supervisor.unattended = True
        self.play(0.6)

    def play(self, seconds):
        """The valid fraction of each frame."""
        valid = []
        for _ in range(round(seconds * RATE_HZ)):
            self.now += 1 / RATE_HZ
            self.latest = self.sensor.process(self.telescope.frame(), self.now)
            self.telescope.steer(self.latest.tip_tilt)
            valid.append(self.latest.valid.mean())
        return np.array(valid)

    def go(self, target, rate):
        self.sensor.supervisor.travel.move = Move(target, rate, self.sensor.setup.zero_point_count)

    @property
    def kinds(self):
        return [finding.kind for finding in self.sensor.findings]


def umbra():
    """Where the darkest window of the sunspot lies, in px from the middle of the scene."""
    image, scale = real_scene("sunspot")
    side = min(image.shape)
    light = ndimage.uniform_filter(image[:side, :side], round(24 * SCALE / scale))
    return tuple((np.array(np.unravel_index(light.argmin(), light.shape))[::-1] - side / 2) * scale / SCALE)


@pytest.mark.parametrize(
    ("target", "sensor"),
    [
        ((7.2, -5.4), {}),
        pytest.param((-15.0, 0.0), {}, marks=pytest.mark.heavy),
        pytest.param((0.0, 9.0), {"window": 32, "search": 4}, marks=pytest.mark.heavy),
    ],
    ids=str,
)
def test_a_loop_follows_the_lock_point_far_beyond_the_search_range(target, sensor):
    run = Run(sensor={"backend": "cpu"} | sensor)
    run.telescope.is_closed = True
    run.go(target, 1.5)
    length = np.hypot(*target)
    first = run.play(length / 3)
    assert np.hypot(*run.sensor.setup.lock_point) == pytest.approx(length / 2, abs=0.2)
    assert min(first.min(), run.play(length / 3 + 0.5).min()) >= 0.9
    assert run.sensor.setup.lock_point == target
    assert run.telescope.position * SCALE == pytest.approx(target, abs=0.1)
    assert run.sensor.setup.zero_point_count == 1
    assert run.sensor.supervisor.travel.move is None
    assert run.kinds == []


def test_a_new_move_replaces_the_one_under_way():
    run = Run()
    run.telescope.is_closed = True
    run.go((9.0, 0.0), 3.0)
    run.play(1.5)
    run.go((1.0, 1.0), 3.0)
    run.play(1.8)
    assert run.telescope.position * SCALE == pytest.approx((1, 1), abs=0.05)


def test_in_open_loop_it_stops_and_says_so_and_keeps_its_tilts():
    run = Run()
    run.go((9.0, 0.0), 1.5)
    assert run.play(3.5).min() == 1
    assert run.kinds == ["not_followed"]
    assert run.sensor.supervisor.travel.move is None
    assert 0 < run.sensor.setup.lock_point[0] < 1.5
    assert run.latest.tip_tilt[0] == pytest.approx(-run.sensor.setup.lock_point[0], abs=0.02)


def test_nudges_add_up_to_any_distance_and_a_leap_is_refused():
    run = Run()
    run.telescope.is_closed = True
    for step in range(1, 5):
        run.sensor.change(lambda setup, x=1.5 * step: setup.with_lock_point(x, 0))
        assert run.play(0.6).min() == 1
    assert run.telescope.position * SCALE == pytest.approx((6, 0), abs=0.05)
    with pytest.raises(InputError, match="Give a rate"):
        run.sensor.setup.with_lock_point(0, 0)


@pytest.mark.parametrize("seed", sweep(0, 1, 2))
def test_an_umbra_is_locked_on_at_once_and_a_cloud_is_waited_out(seed):
    run = Run(seed)
    run.telescope.light, run.telescope.at = 0.4, (25, -20 + 9 * seed)
    assert run.play(3)[-1] == 0
    run.telescope.light, run.telescope.at = 1.0, (0, 0)
    assert run.play(0.5)[-1] == 1
    assert run.sensor.setup.zero_point_count == 1
    run.telescope.target, run.telescope.at = "sunspot", tuple(np.add(umbra(), 3 * seed))
    # The stand-in's umbra is too small to darken a whole window as the real one does.
    run.telescope.light = by_scene("sunspot", 1.0, 0.8)
    assert run.play(2)[-1] > 0.9
    assert run.latest.intensity.mean() < 0.7 * 1800


def test_a_pinhole_gives_tilts_and_so_does_the_sun_after_it():
    run = Run()
    for target in ("pinhole", "granulation"):
        run.telescope.target, run.telescope.position = target, np.zeros(2)
        assert run.play(2.5)[-1] == 1
        run.telescope.position = np.array([1.0, -2.0])
        run.play(0.1)
        assert run.latest.tip_tilt == pytest.approx((SCALE, -2 * SCALE), abs=0.03)
        run.telescope.light = 0.0
        run.play(1.2)
        assert run.sensor.setup.state_of(run.latest) == "no_light"
        run.telescope.light = 1.0
    assert run.sensor.setup.regions[0].dark_level is None
    assert run.sensor.setup.zero_point_count == 3


def test_a_shorter_exposure_is_no_cloud():
    run = Run(reference={"interval_s": 1.0})
    before = run.sensor.setup.reference_count
    run.telescope.exposure = 0.5
    run.sensor.change(lambda setup: setup.with_exposure({"exposure_us": 150.0}))
    assert run.sensor.setup.reference_count == before
    assert run.play(1.5).min() == 1
    assert run.sensor.setup.reference_count > before
    assert run.sensor.setup.zero_point_count == 1
