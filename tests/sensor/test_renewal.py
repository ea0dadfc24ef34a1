"""The one renewal policy, on a clock that the test turns."""

import numpy as np
import pytest

from tests.scenes import random_sky
from tests.stand_ins import config_of, stamps_at
from wfs_server import Sensor
from wfs_server.offline.measuring import measure_all

SMALL = {"geometry": {"count": 7}}
HOME, OTHER = (random_sky(seed).frame(config_of(**SMALL), noise=0.003) for seed in (0, 1))
HAZE, NIGHT = HOME // 2, HOME // 100


def run(frames, **settings):
    """(references, zero points) after each frame, a second apart."""
    sensor = Sensor(config_of(**SMALL, reference=settings))
    return [
        (m.message.reference, m.message.zero_point) for m in measure_all(sensor, frames, stamps_at(range(len(frames))))
    ]


def test_the_timer_renews_and_keeps_the_zero_point():
    assert run([HOME] * 7, interval_s=3.0) == [(1, 1)] * 3 + [(2, 1)] * 3 + [(3, 1)]
    assert run([HOME] * 7, interval_s=3.0, renew=False) == [(1, 1)] * 7


def test_a_degraded_match_renews_with_no_timer():
    evolved = (0.65 * HOME + 0.35 * OTHER).astype("<u2")
    assert run([HOME] * 4 + [evolved] * 4, interval_s=0.0) == [(1, 1)] * 6 + [(2, 1)] * 2, "after a trial of two frames"


def test_haze_holds_back_a_renewal_until_patience_ends():
    assert run([HOME] + [HAZE] * 6, interval_s=1.0, patience_s=4.5) == [(1, 1)] * 6 + [(2, 1)]


@pytest.mark.parametrize(("thin", "settings"), [(HAZE, {"interval_s": 1.0}), (OTHER // 2, {"lost_s": 0.5})])
def test_patience_does_not_run_on_through_no_light(thin, settings):
    counts = run([HOME, thin, thin, *[NIGHT] * 20, thin, thin, thin], patience_s=4.5, **settings)
    assert set(counts) == {(1, 1)}


def test_lost_lock_takes_a_new_zero_point_after_lost_s_and_under_cloud_only_after_patience():
    assert run([HOME] + [OTHER] * 3, lost_s=2.5) == [(1, 1)] * 3 + [(2, 2)]
    assert run([HOME] + [OTHER // 2] * 5, lost_s=0.5, patience_s=4.5) == [(1, 1)] * 5 + [(2, 2)]


def test_times_that_run_backward_renew_nothing():
    sensor = Sensor(config_of(**SMALL))
    assert {m.message.reference for m in measure_all(sensor, [HOME] * 3, stamps_at(np.array([100.0, 0.0, 50.0])))} == {
        1
    }
