"""Faults that a test asks for through the mirror socket: each comes at the frame named, shows, and goes."""

import time

import msgpack
import numpy as np
import pytest
import zmq

from tests.simulator.own_telescope import simulator_of
from tests.stand_ins import NO_CLOCKS, config_of
from wfs_server import Flag
from wfs_server.errors import WfsError
from wfs_server.protocol import mirror as requests
from wfs_server.protocol import sockets
from wfs_server.protocol.requests import IgnoredArgumentWarning, RefusedError
from wfs_server.rig import PATIENCE_S, Rig
from wfs_server.simulator.adaptive import AdaptiveOptics
from wfs_server.simulator.simulator import Simulator

pytestmark = pytest.mark.slow

SMALL = {"geometry": {"count": 19, "centre": [129.5, 119.5]}, "camera": {"shape": [240, 260]}}


class Bench:
    def __init__(self, rig):
        self.rig, self.mirror, self.tilts = rig, rig.mirror(), rig.tilts()
        self.flat = np.zeros(len(self.mirror.request("describe")["actuators"]))

    def from_frame(self, frame):
        return self.rig.wait_for(self.tilts, lambda message: message.frame >= frame)

    def step(self):
        return self.from_frame(self.mirror.move(self.flat))

    def ask(self, **conditions):
        """The first tilts that show these conditions."""
        return self.from_frame(self.mirror.request("conditions", **conditions)["frame"])

    def step_until(self, condition):
        deadline = time.monotonic() + PATIENCE_S
        while not condition(self.step()):
            assert time.monotonic() < deadline, "the tilts never met the condition"

    @property
    def counters(self):
        return self.rig.ask("status")["counters"]


def started(folder, source="zmq", optics="fast"):
    with Rig(folder, config_of(**SMALL), **NO_CLOCKS, mirror={"lockstep": True}, simulator={"optics": optics}) as rig:
        rig.with_mirror()
        if source == "milk":
            rig.with_shared_memory()
        rig.start("serve", ready=None)
        rig.camera.start()
        rig.wait_for_status(lambda status: status.state == "tracking")
        yield Bench(rig)


@pytest.fixture(scope="module")
def bench(tmp_path_factory):
    yield from started(tmp_path_factory.mktemp("zmq"))


@pytest.fixture(scope="module")
def through_milk(tmp_path_factory):
    yield from started(tmp_path_factory.mktemp("milk"), "milk", "full")


def few_are_valid(message):
    return message.valid.mean() < 0.5


SIGNS = [
    ({"dead": [2, 5]}, lambda message: np.flatnonzero(message.flags & Flag.DARK.value).tolist() == [2, 5]),
    ({"r0": 0.01}, few_are_valid),
    ({"haze": 1.0}, few_are_valid),
    ({"dust": 0.9}, few_are_valid),
    ({"fringes": 0.4, "fringe_period": 5.0}, few_are_valid),
    ({"alternating_columns": 0.5}, few_are_valid),
    ({"mosaic": 0.6}, few_are_valid),
    ({"clip_level": 0.3}, few_are_valid),
    ({"drift": [2000.0, 0.0]}, few_are_valid),
]


@pytest.mark.parametrize(("fault", "shows"), SIGNS, ids=[next(iter(fault)) for fault, _ in SIGNS])
@pytest.mark.parametrize("which", ["bench", pytest.param("through_milk", marks=pytest.mark.heavy)])
def test_a_fault_comes_shows_in_the_flags_and_goes(fault, shows, which, request):
    bench = request.getfixturevalue(which)
    # What the daemon has learnt from the last fault takes it seconds to unlearn.
    bench.rig.daemon.restart()
    bench.step_until(lambda message: message.valid.all())
    before = bench.mirror.request("conditions")
    assert bench.step().valid.all()
    bench.ask(**fault)
    shown = any(shows(bench.step()) for _ in range(40))
    bench.ask(**{key: before[key] for key in fault})
    bench.step_until(lambda message: message.valid.all())
    assert shown


def test_split_frames_are_flagged_and_go(bench):
    def is_noticed(_):
        flags = bench.ask(split_frames=1.0).flags
        bench.ask(split_frames=0.0)
        return flags[0] & Flag.BAD_FRAME.value

    # The daemon can tell only once it has learnt where the field stops are.
    bench.rig.daemon.restart()
    bench.step_until(lambda message: message.frame % 50 == 0 and is_noticed(message))
    bench.step_until(lambda message: message.valid.all())


def test_a_frozen_camera_is_counted_and_thaws(bench):
    def new_frames_in_ten_moves():
        before = bench.counters
        for _ in range(10):
            bench.step()
        after = bench.counters
        return (after["published"] - after["repeated"]) - (before["published"] - before["repeated"])

    bench.ask(frozen=True)
    # The daemon counts a frame just after it has published it.
    bench.step()
    assert new_frames_in_ten_moves() == 0
    bench.ask(frozen=False)
    assert new_frames_in_ten_moves() >= 9


def test_with_no_move_the_frame_that_the_reply_names_shows_the_fault_and_no_earlier_one(bench):
    every = bench.rig.tilts(newest=False)
    every.receive()
    first = bench.mirror.request("conditions", dead=[4])["frame"]
    bench.from_frame(first)
    last = bench.mirror.request("conditions", dead=[])["frame"]
    dark = {}
    while last not in dark and (message := every.receive()).frame <= last:
        dark[message.frame] = bool(message.flags[4] & Flag.DARK.value)
    assert any(dark.values())
    assert dark == {frame: first <= frame < last for frame in dark}


@pytest.mark.parametrize("fraction", [0.5, 1.0])
@pytest.mark.parametrize("which", ["bench", "through_milk"])
def test_dropped_frames_are_counted_and_do_not_hang_a_test_in_lockstep(fraction, which, request):
    bench = request.getfixturevalue(which)
    bench.mirror.request("conditions", dropped_frames=fraction)
    missed, seen = bench.counters["missed"], []
    for _ in range(8):
        frame = bench.mirror.move(bench.flat)
        seen.append(bench.from_frame(frame).frame == frame)
    assert not any(seen[:: round(1 / fraction)])
    bench.ask(dropped_frames=0.0)
    bench.rig.wait_for_status(lambda status: status.counters.missed >= missed + 8 * fraction - 1)
    # A busy host can make the daemon skip a frame, so we wait for a run with no gap.
    bench.step_until(lambda first: [bench.step().frame - first.frame for _ in range(4)] == [1, 2, 3, 4])


def test_late_frames_show_in_the_latency_from_the_cameras_stamp(bench):
    def age_s(message):
        return (message.t_published_ns - message.t_camera_ns) / 1e9

    assert age_s(bench.ask(late_frames=1.0, late_s=0.3)) >= 0.3
    bench.rig.wait_for_status(lambda status: status.camera_latency_us.max >= 300_000)
    bench.ask(late_frames=0.0)
    bench.step_until(lambda message: age_s(message) < 0.3)


def test_a_bad_condition_is_refused_and_changes_nothing(bench):
    before = bench.mirror.request("conditions")
    for bad in ({"dead": [19]}, {"r0": 0}, {"dropped_frames": 2}, {"fault_times": [2, 1]}, {"vibrations": [[50]]}):
        with pytest.raises(RefusedError, match=next(iter(bad))):
            bench.mirror.request("conditions", haze=0.5, **bad)
    assert bench.mirror.request("conditions", haze=None) | {"frame": 0} == before | {"frame": 0}


def test_every_reply_names_misspelt_arguments_and_both_clients_warn(bench):
    with pytest.warns(IgnoredArgumentWarning, match="droped_frames"):
        assert bench.mirror.request("conditions", droped_frames=1.0)["ignored"] == ["droped_frames"]
    for command, known in (("status", {}), ("mask", {"add": []})):
        with pytest.warns(IgnoredArgumentWarning, match="forse"):
            assert bench.rig.ask(command, forse=True, **known)["ignored"] == ["forse"]
    assert "ignored" not in bench.rig.ask("mask", add=[])
    assert "ignored" not in bench.mirror.request("describe")
    config = bench.rig.config
    for endpoint, command in ((config.endpoints.control, "mask"), (config.mirror.endpoint, "move")):
        with sockets.connect(zmq.REQ, endpoint, rcvtimeo=120_000) as socket:
            socket.send(msgpack.packb({"command": command, "ad": [1], b"raw": 0}))
            refusal = msgpack.unpackb(socket.recv())
        assert not refusal["ok"]
        assert refusal["ignored"] == ["ad", "b'raw'"]


def test_the_camera_and_the_daemon_can_be_killed_and_started_again(wfs):
    first_run = wfs.ask("status")["run"]
    with pytest.raises(WfsError, match="still running"):
        wfs.daemon.start()
    assert wfs.camera.kill() == -9
    assert not wfs.camera.running
    wfs.wait_for_status(lambda status: status.state == "no_camera")
    wfs.camera.start()
    assert wfs.daemon.stop() == 0
    wfs.daemon.start()
    assert wfs.wait_for_status(lambda status: status.state == "tracking").run != first_run


def test_r0_on_demand_gives_the_tilts_of_a_config_with_that_r0():
    asked = simulator_of("full")
    asked.change({"r0": 0.05}, 0)
    assert asked.expose(0).true_tilts == pytest.approx(simulator_of("full", r0=0.05).expose(0).true_tilts, abs=1e-4)


def test_a_fault_on_demand_acts_outside_the_configs_times_until_times_are_given_again():
    faults = simulator_of("full", fault_times=[1.0, 2.0], mosaic=0.2).faults
    faults.change({"haze": 0.25, "drift": (1.0, 0.0)}, 5.0)
    assert faults.contrast(6) == 0.75
    assert faults.pattern(6) is None
    faults.change({"drift": (0.0, 3.0)}, 7.0)
    assert faults.drift(8).tolist() == [2, 3]
    faults.change({"fault_times": (9.0, 10.0)}, 8.0)
    assert [faults.contrast(time) for time in (8.5, 9.5, 10.5)] == [1, 0.75, 1]


@pytest.mark.parametrize("optics", ["fast", "full"])
def test_a_change_of_conditions_in_lockstep_leaves_the_later_frames_noise_as_it_is_when_running_free(optics):
    def frames(lockstep):
        loop = AdaptiveOptics(
            Simulator(config_of(**SMALL, simulator={"optics": optics}, mirror={"lockstep": lockstep}))
        )
        loop.expose()
        loop.conditions(requests.Conditions(turbulence=0.5))
        return [loop.expose().pixels for _ in range(2)]

    assert np.array_equal(frames(True), frames(False))
