import json
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import msgpack
import numpy as np
import pytest
import zmq
from astropy.io import fits

from tests.scenes import random_sky, rms
from tests.stand_ins import assert_clear_error, config_of, run_command
from wfs_server import Config, Flag, load_config
from wfs_server.errors import ConfigError, EndpointError, InputError
from wfs_server.protocol import sockets
from wfs_server.protocol.control import ANSWER_VARIABLE, ControlClient
from wfs_server.protocol.keys import make_keys
from wfs_server.protocol.requests import RefusedError
from wfs_server.rig import PATIENCE_S

pytestmark = pytest.mark.slow

HOME, MOVED = (random_sky().frame(Config(), np.full((2, 85), shift), noise=0.003) for shift in (0, 1))


def command(rig, *arguments):
    result = run_command(*arguments, "--config", rig.path)
    assert result.returncode == 0, result.stderr
    return result.stdout


def while_showing(camera, frame, work):
    with ThreadPoolExecutor(1) as pool:
        done = pool.submit(work)
        camera.until(frame, lambda _: done.done())
        return done.result()


def test_ctl_changes_the_lock_point_the_mask_the_algorithms_and_the_reference(rig, camera):
    rig.start("serve")
    camera.until(HOME)
    command(rig, "ctl", "lock-point", 0.5, -0.25)
    command(rig, "ctl", "mask", 3, 80)
    command(rig, "ctl", "set", "mismatch=ADF²", "refine=true")
    message = camera.measure(MOVED)
    assert message.tip_tilt == pytest.approx((0.41 - 0.5, 0.41 + 0.25), abs=0.01)
    assert (np.flatnonzero(message.flags == Flag.MASKED).tolist(), message.zero_point) == ([3, 80], 2)
    status = json.loads(command(rig, "ctl", "status", "--json"))
    assert (status["settings"]["sensor"]["mismatch"], status["settings"]["sensor"]["refine"]) == ("adf2", True)

    while_showing(camera, MOVED, lambda: command(rig, "ctl", "refresh-reference"))
    refreshed = camera.measure(MOVED)
    assert (refreshed.reference, refreshed.zero_point) == (2, 2)
    assert refreshed.tip_tilt == pytest.approx(message.tip_tilt, abs=0.002)
    while_showing(camera, MOVED, lambda: command(rig, "ctl", "new-reference"))
    anew = camera.measure(MOVED)
    assert (anew.valid.sum(), anew.tip_tilt) == (83, pytest.approx((0, 0), abs=1e-4))
    assert "83 of 85 valid" in command(rig, "ctl", "status")


def test_a_held_reference_outlasts_its_timer_and_is_renewed_when_it_is_let_go(rig, camera):
    rig.start("serve")
    camera.until(HOME)
    command(rig, "ctl", "set", "renew=false", "interval_s=0.001", "flags.min_correlation=0.6")
    status = rig.ask("status")
    assert status["reference"]["held"]
    assert status["settings"]["flags"]["min_correlation"] == 0.6
    assert ", held" in command(rig, "ctl", "status")
    later = camera.until(HOME, lambda message: message.t_camera_ns > status["t_ns"] + 500_000_000)
    assert later.reference == 1
    command(rig, "ctl", "set", "renew=true")
    camera.until(HOME, lambda message: message.reference > 1)
    assert not rig.ask("status")["reference"]["held"]


def test_mean_tilts_leave_flagged_frames_out(rig, camera):
    rig.start("serve")
    camera.until(HOME)
    shaded = random_sky().frame(Config(), np.full((2, 85), 2), noise=0.003, light=np.arange(85) != 4)
    camera.measure(MOVED)
    with ThreadPoolExecutor(1) as pool:
        done = pool.submit(command, rig, "ctl", "mean-tilts", "--frames", 40, "--json")
        while not done.done():
            camera.measure(MOVED)
            camera.measure(shaded)
    tilts, scatter, valid = (np.array(json.loads(done.result())[key]) for key in ("tilts", "scatter", "valid"))
    others = np.arange(85) != 4
    assert valid.tolist() == np.where(others, 1, 0.5).tolist()
    assert tilts == pytest.approx(np.tile(np.where(others, 1.5, 1) * 0.41, (2, 1)), abs=0.025)
    assert scatter == pytest.approx(np.tile(np.where(others, 0.5, 0) * 0.41, (2, 1)), abs=0.025)


def test_a_malformed_or_impossible_request_gets_an_error_and_changes_nothing(rig, camera):
    rig.start("serve")
    before = camera.until(HOME)
    requests = [
        [],
        {"command": 3},
        {"command": "__class__"},
        {"command": "mask"},
        {"command": "mask", "subapertures": [1, 85]},
        {"command": "mask", "subapertures": [True]},
        {"command": "lock_point", "tilt": [float("nan"), 0]},
        {"command": "lock_point", "tilt": [0.1, 9]},
        {"command": "configure", "sensor": {"refine": True, "mismatch": "ncc"}},
        {"command": "configure", "sensor": {"refine": True, "window": 16}},
        {"command": "configure", "sensor": {"mismatch": "cff", "backend": "cpu"}},
        {"command": "configure"},
        {"command": "configure", "reference": {"renew": False}, "flags": {"min_lock": 7}},
        {"command": "mean_tilts", "frames": 0},
        {"command": "calibrate", "kind": "dark", "frames": 0},
        {"command": "set_offsets", "offsets": [[0.1, 0.1]]},
        {"command": "set_offsets", "offsets": []},
        {"command": "set_bad_pixels", "pixels": [[480, 0]]},
        {"command": "load_calibration", "file": "../rig.toml"},
        {"command": "status", "padding": bytes(5 << 20)},
    ]
    with sockets.connect(zmq.REQ, rig.config.endpoints.control, rcvtimeo=round(1000 * PATIENCE_S)) as socket:
        for parts in [[b""], [b"\xc1"], [b"a", b"b"], *([msgpack.packb(request)] for request in requests)]:
            socket.send_multipart(parts)
            reply = msgpack.unpackb(socket.recv())
            assert reply["ok"] is False, parts
            assert "inside the daemon" not in reply["error"]
    after = camera.measure(HOME)
    np.testing.assert_array_equal(after.tilts, before.tilts)
    assert (after.reference, after.zero_point) == (1, 1)
    assert not (rig.path.parent / "calibration").exists()


def test_a_change_takes_effect_whole_between_two_frames(rig, camera):
    rig.start("serve")
    home, stop = camera.until(HOME), threading.Event()

    def toggle():
        while not stop.is_set():
            for x in (1.0, 0.0):
                rig.ask("lock_point", tilt=[x, x])

    with ThreadPoolExecutor(1) as pool:
        toggling = pool.submit(toggle)
        try:
            while (message := camera.measure(HOME)).zero_point < 20 and not toggling.done():
                assert message.tilts == pytest.approx(home.tilts - (message.zero_point + 1) % 2, abs=1e-5)
        finally:
            stop.set()
    toggling.result()


def test_status_is_answered_while_a_command_waits_for_frames(rig, camera):
    rig.start("serve")
    with zmq.Context.instance().socket(zmq.DEALER) as client:
        client.linger = 0
        client.connect(rig.config.endpoints.control)
        # One socket keeps their order, and the first cannot end before the camera sends a frame.
        for request in ({"command": "mean_frame", "frames": 1}, {"command": "status"}):
            client.send_multipart([b"", msgpack.packb(request)])
        assert client.poll(1000 * PATIENCE_S)
        assert msgpack.unpackb(client.recv_multipart()[1]).get("state") == "no_camera"
        dark = np.zeros(rig.config.camera.shape, "<u2")
        camera.until(dark, lambda _: client.poll(0))
        assert msgpack.unpackb(client.recv_multipart()[1])["shape"] == list(dark.shape)


def test_a_command_that_gets_no_frames_is_refused(rig):
    rig.configure(camera={"timeout_s": 0.1})
    rig.start("serve")
    with pytest.raises(RefusedError, match="no frame came"):
        rig.ask("calibrate", kind="dark")


def test_ctl_says_so_when_there_is_no_daemon(rig, monkeypatch):
    monkeypatch.delenv(ANSWER_VARIABLE)
    assert_clear_error(run_command("ctl", rig.path, "mask"), "no daemon answers", rig.config.endpoints.control)


@pytest.mark.parametrize("text", ["soon", "0", "inf", "nan"])
def test_a_time_to_answer_that_is_no_time_is_refused(monkeypatch, text):
    monkeypatch.setenv(ANSWER_VARIABLE, text)
    with pytest.raises(InputError, match=ANSWER_VARIABLE):
        ControlClient()


def test_calibrating_a_live_daemon_rescues_a_faulty_detector_and_survives_a_restart(rig):
    rig.configure(
        simulator={
            "flat_error": 0.05,
            "dark_current": 0.03,
            "hot_pixels": 0.001,
            "frame_rate": 200.0,
            "replay_frames": 12,
        }
    )
    daemon = rig.start("serve")
    for illumination in ("dark", "flat"):
        rig.configure(simulator={"illumination": illumination})
        camera = rig.start("simulate")
        command(rig, "calibrate", illumination, "--frames", 22)
        camera.stop()
    offsets = np.random.default_rng(0).normal(0, 0.2, (2, 85))
    fits.writeto(rig.path.parent / "offsets.fits", offsets)
    assert "calibration-0003.fits" in command(rig, "calibrate", "offsets", "--file", rig.path.parent / "offsets.fits")
    daemon.stop()

    rig.configure(simulator={"illumination": "sun", "r0": 1e3})
    rig.start("simulate")
    daemon = rig.start("serve")
    message = rig.wait_for(rig.tilts(), lambda message: message.valid.all())
    assert rms(message.tilts + offsets - offsets.mean(axis=1, keepdims=True)) < 0.015
    command(rig, "calibrate", "offsets", "--frames", 12)
    later = rig.wait_for(rig.tilts(), lambda later: later.zero_point > message.zero_point)
    assert later.valid.all()
    assert rms(later.tilts) < 0.02
    assert '["flat", "offsets"]' in command(rig, "calibrate", "clear", "dark")
    assert '["dark"]' in command(rig, "calibrate", "restore", "calibration-0001.fits")
    daemon.stop()

    rig.configure(camera={"bits": 14})
    assert_clear_error(run_command("serve", rig.path), "camera.bits = 12, not 14", "--uncalibrated")
    rig.start("serve", "--uncalibrated")


def test_calibrate_geometry_writes_a_config_and_an_overlay_from_live_frames(rig, tmp_path):
    rig.configure(
        simulator={"illumination": "pinhole", "lattice_rotation": 1.0, "frame_rate": 100.0, "replay_frames": 3}
    )
    rig.start("simulate")
    rig.start("serve")
    output = tmp_path / "found.toml"
    assert "85 lenslets" in command(rig, "calibrate", "geometry", "--output", output, "--frames", 3)
    expected = config_of(geometry={"rotation": 1.0}).geometry.points()
    assert np.array(load_config(output).geometry.points()) == pytest.approx(np.array(expected), abs=0.1)
    assert output.with_suffix(".png").read_bytes().startswith(b"\x89PNG")
    assert_clear_error(
        run_command("calibrate", "geometry", "-c", rig.path, "--output", output), "exists", "--overwrite"
    )


@pytest.mark.parametrize("host", ["*", "0.0.0.0", "192.0.2.1", "eth0", "127.0.0.1.example.org"])
def test_a_config_with_control_beyond_loopback_needs_keys(host):
    with pytest.raises(ConfigError, match=r"endpoints.control .* CURVE keys.*wfs-server keys"):
        config_of(endpoints={"control": f"tcp://{host}:5558"})


def test_with_keys_only_an_authorised_client_is_answered(rig, tmp_path):
    assert run_command("keys", tmp_path / "keys").returncode == 0
    assert_clear_error(run_command("keys", tmp_path / "keys"), "already holds keys")
    assert (tmp_path / "keys" / "server.key_secret").stat().st_mode & 0o077 == 0
    rig.configure(control={"keys": str(tmp_path / "keys")})
    daemon = rig.start("serve")
    assert "[3]" in command(rig, "ctl", "mask", 3)
    make_keys(tmp_path / "other")
    (tmp_path / "other" / "server.key").write_bytes((tmp_path / "keys" / "server.key").read_bytes())
    for keys in (None, str(tmp_path / "other")):
        with pytest.raises(EndpointError):
            ControlClient(rig.config.endpoints.control, keys, timeout=1).request("status")
    assert daemon.stop() == 0


@pytest.mark.parametrize("restarted", [True, False])
def test_a_request_whose_daemon_is_killed_meanwhile_fails_with_a_message(rig, camera, restarted):
    daemon = rig.start("serve")
    camera.until(random_sky().frame(rig.config))
    with ThreadPoolExecutor(1) as thread:
        # With no frames coming, this waits inside the daemon.
        asking = thread.submit(
            ControlClient.from_config(rig.config, PATIENCE_S if restarted else 5).request, "mean_frame"
        )
        with sockets.connect(zmq.DEALER, rig.config.endpoints.control) as other:
            # Others queue behind it until there is no room, which shows that it has arrived.
            while not (other.poll(20) and "already waiting" in str(msgpack.unpackb(other.recv_multipart()[-1]))):
                other.send_multipart([b"", msgpack.packb({"command": "mask", "subapertures": []})])
        daemon.stop(signal.SIGKILL)
        if restarted:
            rig.start("serve")
        with pytest.raises(EndpointError, match="ended or was cut off before it answered mean_frame"):
            asking.result(PATIENCE_S)
