"""Clients that leave, that race each other, or that do not belong."""

import contextlib
import signal
import socket

import msgpack
import numpy as np
import pytest
import zmq

from tests.scenes import random_sky
from wfs_server import Config
from wfs_server.calibration import changes, stored
from wfs_server.protocol import sockets
from wfs_server.rig import PATIENCE_S, Child

pytestmark = pytest.mark.slow

SUN = random_sky().frame(Config(), np.zeros((2, 85)), noise=0.003)
HTTP = b"POST / HTTP/1.1\r\nHost: localhost\r\nContent-Type: text/plain\r\n\r\n"


@pytest.fixture
def daemon(rig, camera, tmp_path):
    rig.configure(calibration={"folder": str(tmp_path / "calibration")})
    child = rig.start("serve")
    camera.until(SUN)
    return child


def until_work(rig, camera, commands, age_s=0):
    def is_so(_):
        work = rig.ask("status")["work"]
        return [each["command"] for each in work] == commands and all(each["age_s"] >= age_s for each in work)

    camera.until(SUN, is_so)


def test_ctrl_c_drops_a_calibration_and_what_waited_for_a_client_that_has_gone(rig, camera, daemon, tmp_path):
    rig.children.append(client := Child("calibrate", "offsets", "--frames", 100_000, "--config", rig.path))
    until_work(rig, camera, ["calibrate"])
    with sockets.connect(zmq.REQ, rig.config.endpoints.control) as impatient:
        impatient.send(msgpack.packb({"command": "mask", "subapertures": [3]}))
        until_work(rig, camera, ["calibrate", "mask"], age_s=0.6)
    assert client.stop(signal.SIGINT) == 130
    until_work(rig, camera, [])
    status = rig.ask("status")
    assert (status["calibration"]["file"], status["masked"]) == ("", [])
    assert not list(tmp_path.glob("calibration/*"))
    assert rig.ask("mask", subapertures=[4])["masked"] == [4]


def test_the_daemon_keeps_the_part_of_a_file_that_was_saved_beside_it(rig, daemon):
    config = rig.config
    earlier = stored.amend(lambda old: changes.with_bad_pixels(old, [(5, 6)], config), config)["file"]
    assert rig.ask("set_offsets", offsets=[(0.1, 0.2)] * 85)["parts"] == ["bad_pixels", "offsets"]
    loaded = rig.ask("load_calibration", file=earlier, or_later=True)
    assert (loaded["file"], loaded["parts"]) == ("calibration-0002.fits", ["bad_pixels", "offsets"])
    assert rig.ask("load_calibration", file=earlier)["parts"] == ["bad_pixels"]


def as_zmtp_1(request, start=b"\x01\x00"):
    """`start` is read as the peer's name, and the rest as one message."""
    body = msgpack.packb(request)
    return start + bytes([len(body) + 1, 0]) + body


def is_hung_up_on(endpoint, data):
    with socket.create_connection(("127.0.0.1", int(endpoint.rpartition(":")[2])), PATIENCE_S) as peer:
        peer.sendall(data)
        heard = b""
        with contextlib.suppress(ConnectionResetError):
            while b"ok" not in heard and (more := peer.recv(4096)):
                heard += more
        return b"ok" not in heard


def test_a_peer_that_does_not_speak_zmtp_3_is_dropped(rig, daemon):
    request = {"command": "mask", "subapertures": [3]}
    # The P of POST is the length of the name.
    for data in (as_zmtp_1(request), as_zmtp_1(request, HTTP.ljust(ord("P") + 1))):
        assert is_hung_up_on(rig.config.endpoints.control, data)
    assert rig.ask("status")["masked"] == []


def test_the_mirror_socket_drops_such_a_peer_too(rig):
    rig.with_mirror().configure(simulator={"optics": "fast"})
    rig.start("simulate")
    assert is_hung_up_on(rig.config.mirror.endpoint, as_zmtp_1({"command": "report"}))
