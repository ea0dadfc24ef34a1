"""Connections that would otherwise fail in silence."""

import os
import re
import resource
import socket
import stat
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

import pytest
import zmq

from tests.isolation import isolated
from tests.stand_ins import faults_in
from tests.tools import unavailable
from wfs_server.protocol import sockets
from wfs_server.protocol.client import Subscriber
from wfs_server.rig import PATIENCE_S

ROOT = Path(__file__).parents[2]
REFUSED_CLIENT = """
import os, sys
from wfs_server import TiltSubscriber
from wfs_server.errors import EndpointError
from wfs_server.protocol.control import ControlClient
early = TiltSubscriber(sys.argv[1] + "-never")
early.endpoint = sys.argv[1]
if os.geteuid() == 0:
    os.setuid(65534)
control = ControlClient(sys.argv[1])
for client in (early.receive, lambda: TiltSubscriber(sys.argv[1]), lambda: control.request("status")):
    try:
        client()
    except EndpointError as error:
        print(error)
"""


@pytest.mark.slow
def test_a_subscriber_comes_back_after_the_daemons_host_has_lost_power():
    if subprocess.run(isolated("ip", "link", "add", "type", "veth"), capture_output=True, check=False).returncode:
        unavailable("this host allows no network namespaces with veth")
    command = isolated(sys.executable, "-m", "tests.protocol.power_cut")
    result = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=3 * PATIENCE_S, check=False)
    print(f"back after {result.stdout.strip()} s")
    assert result.returncode == 0, result.stderr


@pytest.mark.parametrize("path", ["examples/subscriber.c", "docs/protocol.md"])
def test_the_examples_keep_their_connections_alive(path):
    assert "tcp_keepalive_idle" in (ROOT / path).read_text().lower()


@pytest.mark.parametrize("host", ["lo", "[::1]"])
def test_a_client_finds_what_the_daemon_has_bound_by_the_same_words(host):
    with ExitStack() as stack:
        endpoint = sockets.reserve_endpoint(stack).replace("127.0.0.1", host)
        if "[" in host and not Path("/proc/net/if_inet6").read_text():
            pytest.skip("this host has no IPv6")
        publisher = stack.enter_context(sockets.bind(zmq.XPUB, endpoint, "endpoints.slopes"))
        subscriber = stack.enter_context(Subscriber(endpoint.replace("[::1]", "[::]"), bytes))
        assert publisher.poll(1000 * PATIENCE_S)
        publisher.send(b"tilts")
        assert subscriber.receive(PATIENCE_S) == b"tilts"


def test_a_name_that_is_neither_an_interface_nor_a_host_is_warned_of(monkeypatch, caplog):
    def unknown(*_):
        raise socket.gaierror

    monkeypatch.setattr(socket, "getaddrinfo", unknown)
    monkeypatch.setattr(zmq.Socket, "connect", lambda *_: None)
    sockets.connect(zmq.SUB, "tcp://eth77:5556").close()
    assert "eth77 is neither" in caplog.text


@pytest.mark.parametrize(("umask", "mode"), [(0o027, 0o770), (0o022, 0o755), (0o077, 0o700)])
def test_an_ipc_socket_admits_the_group_if_the_umask_admits_the_group_alone(umask, mode):
    before = os.umask(umask)
    try:
        with tempfile.TemporaryDirectory() as folder, sockets.bind(zmq.PUB, f"ipc://{folder}/s", "endpoints.slopes"):
            assert stat.S_IMODE(Path(folder, "s").stat().st_mode) == mode
    finally:
        os.umask(before)


def test_the_units_share_a_folder_and_a_group_and_the_daemon_has_a_limit_of_files():
    server, monitor, seeing = (
        dict(re.findall(r"^(\w+)=(.*)", (ROOT / "deploy" / f"wfs-{name}.service").read_text(), re.MULTILINE))
        for name in ("server", "monitor", "seeing")
    )
    assert int(server["RuntimeDirectoryMode"], 8) & stat.S_IXGRP
    assert monitor["SupplementaryGroups"] == server["Group"]
    assert seeing["User"] == server["User"]
    assert int(server["LimitNOFILE"]) > 1024


@pytest.mark.slow
def test_a_client_that_may_not_connect_says_why():
    with tempfile.TemporaryDirectory() as folder, sockets.bind(zmq.PUB, f"ipc://{folder}/s", "endpoints.slopes"):
        Path(folder, "s").chmod(0o500)
        command = [sys.executable, "-c", REFUSED_CLIENT, f"ipc://{folder}/s"]
        result = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE_S, check=True)
    assert result.stdout.count("no permission to connect") == 3


@pytest.mark.slow
def test_a_daemon_that_runs_out_of_files_names_the_cause_and_recovers(rig):
    daemon, statuses = rig.start("serve"), rig.statuses()
    rig.wait_for(statuses, bool)
    limits = resource.prlimit(daemon.process.pid, resource.RLIMIT_NOFILE)
    resource.prlimit(daemon.process.pid, resource.RLIMIT_NOFILE, (24, limits[1]))
    assert list(faults_in(rig.wait_for(statuses, faults_in))) == ["out_of_files"]
    daemon.wait_for_log("open files")
    resource.prlimit(daemon.process.pid, resource.RLIMIT_NOFILE, limits)
    rig.wait_for(statuses, lambda status: not faults_in(status))
