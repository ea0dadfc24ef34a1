"""The example controller on the fast optics: its Strehl ratio, its delay, and what `wfs-server loop` saves."""

from collections import deque

import numpy as np
import pytest
from astropy.io import fits
from PIL import Image

from tests.stand_ins import NO_CLOCKS, assert_clear_error, config_of, run_command
from wfs_server.controller import rejection, session
from wfs_server.controller.bench import calibrate_in_still_air
from wfs_server.controller.controller import Controller
from wfs_server.controller.reconstructor import Reconstructor
from wfs_server.protocol.requests import RefusedError
from wfs_server.rig import PATIENCE_S, Rig
from wfs_server.simulator.simulator import Simulator

pytestmark = pytest.mark.slow

SMALL = {"geometry": {"count": 19, "centre": [129.5, 119.5]}, "camera": {"shape": [240, 260]}}


class LateMirror:
    """Passes each command on `lateness` frames after it was given."""

    def __init__(self, mirror):
        self.mirror, self.lateness, self.waiting = mirror, 0, deque()
        self.request, self.send_move = mirror.request, mirror.send_move

    def move(self, *command):
        self.waiting.append(command)
        while len(self.waiting) > self.lateness + 1:
            self.waiting.popleft()
        return self.mirror.move(*self.waiting[0])


def calibrated(folder, optics):
    with Rig(folder, **NO_CLOCKS, mirror={"lockstep": True}, simulator={"optics": optics}).with_mirror() as rig:
        rig.with_shared_memory()
        rig.start("serve")
        rig.start("simulate")
        mirror = LateMirror(rig.mirror())
        controller = Controller(rig.tilts(), mirror, stale_s=PATIENCE_S)
        calibrate_in_still_air(controller, mirror, rig.control)
        yield controller, mirror


@pytest.fixture(scope="module")
def fast(tmp_path_factory):
    yield from calibrated(tmp_path_factory.mktemp("fast"), "fast")


@pytest.fixture
def full(tmp_path):
    yield from calibrated(tmp_path, "full")


def exposure(controller, mirror, frames, gain=0.5, lateness=0):
    controller.gain, mirror.lateness = gain, lateness
    for step in range(frames + 50):
        if step == 50:
            mirror.request("reset_exposure")
        controller.step()
    return mirror.request("report")


def test_the_fast_optics_give_the_strehl_ratio_and_the_measured_gain_of_the_full_ones(fast, full):
    ours, theirs = exposure(*fast, 1000)["strehl"], exposure(*full, 250)["strehl"]
    slope = np.sum(fast[0].interaction * full[0].interaction) / np.sum(fast[0].interaction ** 2)
    print(f"Strehl {ours:.3f} and {theirs:.3f}; the matrices' slope is {slope:.3f}")
    assert ours == pytest.approx(theirs, abs=0.05)
    assert slope == pytest.approx(1, abs=0.03)


def linear_theory(controller, report, gain, delay):
    """Maréchal's Strehl ratio of the integrator's difference equation, in the air of `report`, with no camera."""
    simulator = Simulator(config_of(simulator={"optics": "fast"}))
    air, mirrors, pupil = simulator.path._air, simulator.path.mirrors, simulator.lenslets.pupil(simulator.path.axis) > 0
    last, count = round(report["time_s"] * 2000), round(report["exposure_s"] * 2000)
    commands, strehls = deque([np.zeros(206, "f4")] * delay, delay), []
    for step in range(last - count - 50, last):
        if step >= last - count and step % 10 == 0:
            strehls.append(np.exp(-np.var((air.phase(step / 2000) + mirrors.phase(commands[0]))[pupil])))
        tilts = air.tilts(step / 2000)[:, 0] + mirrors.tilts(commands[0])
        commands.append(0.99 * commands[-1] - gain * controller._reconstruct(tilts, np.ones(85, bool)))
    return np.mean(strehls)


def test_a_controller_that_is_two_frames_late_is_reported_and_loses_what_theory_says(fast):
    prompt, late = (exposure(*fast, 2000, gain=0.3, lateness=lateness) for lateness in (0, 2))
    assert (prompt["answers"], prompt["late"]) == (2000, 0)
    assert (late["answers"], late["late"]) == (2000, 2000)
    assert set(prompt["loop_delay_frames"].values()) == {2}
    assert set(late["loop_delay_frames"].values()) == {4}
    assert late["answer_delay_us"]["p50"] > prompt["answer_delay_us"]["p50"] > 0
    expected = linear_theory(fast[0], prompt, 0.3, 2), linear_theory(fast[0], late, 0.3, 4)
    print(f"Strehl {prompt['strehl']:.3f} and {late['strehl']:.3f}, in theory {np.round(expected, 3)}")
    assert prompt["strehl"] - late["strehl"] == pytest.approx(expected[0] - expected[1], rel=0.25)
    assert expected[0] - expected[1] > 0.05


def test_the_measured_rejection_follows_the_theory(fast):
    controller, mirror = fast
    controller.gain, mirror.lateness, controller.command[:] = 0.5, 0, 0
    opened, closed = session.watch_open_loop(controller, lambda: True), rejection.Trace(controller)
    session.keep_closed(controller, lambda: len(closed) < rejection.FRAMES, closed)
    found = rejection.rejection(controller, opened, closed, 2000, 2)
    assert np.median(np.abs(10 * np.log10(found.measured / found.expected))) < 1
    assert found.measured[0] < 0.02
    assert found.measured.max() > 2


def test_a_command_for_a_frame_that_was_never_sent_is_refused(fast):
    controller, mirror = fast
    with pytest.raises(RefusedError, match="frame 1000000000 is not among"):
        mirror.mirror.move(controller.command[:-2], frame=10**9)


def test_filling_in_unknown_tilts_is_leaving_their_rows_out():
    random = np.random.default_rng(0)
    interaction, tilts, valid = random.normal(size=(20, 8)), random.normal(size=(2, 10)), np.arange(10) % 3 > 0
    seen = interaction[np.tile(valid, 2)]
    expected = np.linalg.solve(seen.T @ seen + 0.1 * np.eye(8), seen.T @ tilts[:, valid].ravel())
    assert Reconstructor(interaction, np.eye(8), 0.1)(tilts, valid) == pytest.approx(expected, abs=1e-5)


def test_the_loop_command_saves_its_matrix_and_its_plot(rig, tmp_path):
    rig.with_mirror().configure(**SMALL, mirror={"lockstep": True}, simulator={"optics": "fast"})
    rig.start("serve")
    rig.start("simulate")
    matrix, plot, mirror = tmp_path / "im.fits", tmp_path / "rejection.png", rig.mirror()
    loop = rig.start("loop", "--save-interaction", matrix, "--plot", plot)
    first = mirror.request("report")["answers"]
    rig.wait_for(rig.tilts(), lambda _: mirror.request("report")["answers"] > first + 2 * rejection.SEGMENT)
    assert loop.stop() == 0
    saved = fits.getdata(matrix)
    assert saved.shape == (38, len(mirror.request("describe")["actuators"]) + 2)
    assert saved[:, -2:] == pytest.approx(np.repeat(np.eye(2), 19, axis=0), abs=0.05)
    assert np.ptp(np.array(Image.open(plot))) > 0
    assert_clear_error(run_command("loop", rig.path, "--plot", plot), plot, "--overwrite")
    assert_clear_error(run_command("loop", rig.path, "--save-interaction", tmp_path / "im.txt"), ".fits or .npy")


@pytest.mark.parametrize("wfs_optics", ["fast", "full"])
def test_the_fixture_offers_both_optics(wfs, wfs_optics):
    mirror, truths = wfs.mirror(), wfs.truths()
    mirror.request("conditions", turbulence=0.0, pointing=[0.5001, 0.0])
    frame = mirror.move(np.zeros(204))
    errors = wfs.wait_for(truths, lambda truth: truth.frame >= frame).tilts[0] - 0.5001
    assert (np.abs(errors).max() > 1e-4) == (wfs_optics == "fast"), "the fast optics round a shift"
