"""The daemon through a day: renewals, clouds and a scene that no longer matches."""

import numpy as np
import pytest

from tests.scenes import random_sky, rms
from wfs_server import Config

pytestmark = pytest.mark.slow

CONFIG, ONES = Config(), np.ones((2, 85))
HOME, MOVED, OTHER = (
    random_sky(seed).frame(CONFIG, shift * ONES, noise=0.003) for seed, shift in [(0, 0), (0, 1), (1, 1)]
)


def test_the_timer_renews_the_reference_and_every_frame_meanwhile_keeps_its_zero_point(rig, camera):
    rig.configure(reference={"interval_s": 0.05})
    rig.start("serve")
    messages = [camera.until(HOME)]
    while messages[-1].reference < 6:
        messages.append(camera.measure(MOVED))
    assert np.array([m.tip_tilt for m in messages[1:]]) == pytest.approx(
        np.tile(messages[1].tip_tilt, (len(messages) - 1, 1)), abs=0.002
    )
    assert {(m.zero_point, m.state) for m in messages} == {(1, "tracking")}
    assert np.diff([m.frame for m in messages]).tolist() == np.diff([m.seq for m in messages]).tolist()


def test_a_degraded_match_renews_the_reference_with_no_timer(rig, camera):
    rig.configure(reference={"interval_s": 0.0})
    rig.start("serve")
    camera.until(HOME)
    evolved = (0.65 * MOVED + 0.35 * OTHER).astype("<u2")
    renewed = camera.until(evolved, lambda message: message.reference > 1)
    assert (renewed.zero_point, renewed.state) == (1, "tracking")


def test_after_a_cloud_the_old_reference_and_zero_point_hold(rig, camera):
    rig.configure(reference={"lost_s": 0.0})
    daemon = rig.start("serve")
    assert camera.until(HOME // 100, lambda message: message.state == "no_light").reference == 0
    camera.until(HOME)
    assert camera.measure(HOME // 100).state == "no_light"
    # Thin cloud over a scene that does not match: a new zero point must wait for the light.
    camera.until(OTHER // 3, lambda message: message.state == "lost" and "cloud" in daemon.log)
    after = camera.measure(MOVED)
    assert (after.state, after.reference, after.zero_point) == ("tracking", 1, 1)
    assert after.tip_tilt == pytest.approx((0.41, 0.41), abs=0.01)


def test_haze_that_lasts_stops_holding_back_the_renewal(rig, camera):
    rig.configure(reference={"interval_s": 0.3})
    daemon = rig.start("serve")
    camera.until(HOME)
    camera.measure(MOVED // 2)
    camera.until(MOVED // 2, lambda _: "cloud" in daemon.log)
    before = camera.measure(MOVED // 2).reference
    rig.ask("configure", reference={"patience_s": 0.5})
    assert camera.until(MOVED // 2, lambda message: message.reference > before).zero_point == 1


def test_a_scene_that_no_longer_matches_gets_a_new_reference_and_the_messages_say_so(rig, camera):
    rig.configure(reference={"lost_s": 0.2})
    rig.start("serve")
    camera.until(HOME)
    lost = camera.measure(OTHER)
    assert (lost.state, lost.flags.all(), lost.tilts.any()) == ("lost", True, False)
    again = camera.until(OTHER)
    assert (again.reference, again.zero_point) == (2, 2)
    assert again.valid.all()
    assert rms(again.tilts) < 0.02


def test_the_status_gives_the_simulators_r0(rig):
    rig.configure(simulator={"r0": 0.08, "frame_rate": 100.0, "wind_speed": 40.0, "replay_frames": 0})
    rig.start("simulate")
    rig.start("serve")
    status = rig.wait_for_status(lambda status: status.r0 and status.counters.published > 250)
    assert status.r0 == pytest.approx(0.08, rel=0.1)
