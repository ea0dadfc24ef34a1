import json
import os
import socket
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

from tests.tools import require_program, unavailable
from wfs_server.daemon.notify import Watchdog
from wfs_server.rig import PATIENCE_S

pytestmark = pytest.mark.slow

DEPLOY = Path(__file__).parents[1] / "deploy"


@pytest.fixture
def systemd(tmp_path_factory, monkeypatch):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as listener:
        listener.bind(address := str(tmp_path_factory.mktemp("n") / "notify"))
        listener.settimeout(PATIENCE_S)
        monkeypatch.setenv("NOTIFY_SOCKET", address)
        yield listener


@pytest.mark.parametrize("unit", sorted(DEPLOY.glob("*.service")), ids=lambda path: path.name)
def test_each_unit_verifies_and_is_hardened(unit):
    analyze = require_program("systemd-analyze", "systemd")
    result = subprocess.run([analyze, "verify", unit], capture_output=True, text=True, check=False)
    assert (result.returncode, [line for line in result.stderr.splitlines() if "wfs" in line]) == (0, [])
    # Loading a module takes root.
    if unit.name != "wfs-nvidia.service":
        subprocess.run([analyze, "security", "--offline=true", "--threshold=25", unit], capture_output=True, check=True)


def test_nvidia_uvm_is_loaded_before_the_sandbox_starts_and_a_host_with_no_card_starts_all_the_same():
    def values(unit, key):
        lines = (DEPLOY / unit).read_text().splitlines()
        return [line.partition("=")[2] for line in lines if line.startswith(f"{key}=")]

    for key, named in [("Wants", True), ("After", True), ("Requires", False)]:
        assert ("wfs-nvidia.service" in " ".join(values("wfs-server.service", key))) == named
    commands = values("wfs-nvidia.service", "ExecStart")
    assert values("wfs-nvidia.service", "Type") == ["oneshot"]
    assert "nvidia-uvm" in commands[0]
    assert all(command.startswith("-") for command in commands)


def test_the_daemon_reports_ready_and_feeds_the_watchdog_with_no_camera(rig, systemd):
    daemon = rig.start("serve")
    assert [systemd.recv(99) for _ in range(3)] == [b"READY=1", *[b"WATCHDOG=1\nSTATUS=no_camera"] * 2]
    daemon.stop()


def test_a_frame_loop_that_hangs_starves_the_watchdog(systemd):
    seen = SimpleNamespace(turns=0)
    watchdog = Watchdog(SimpleNamespace(snapshot=lambda: seen, state="tracking"))
    for seen.turns in (1, 1, 1):
        watchdog.tick()
    systemd.setblocking(False)
    assert systemd.recv(99).startswith(b"WATCHDOG=1")
    with pytest.raises(BlockingIOError):
        systemd.recv(99)


def test_tune_host_turns_off_only_the_slow_idle_states_of_the_given_core(tmp_path):
    files = {"cpufreq/scaling_governor": "powersave", "cpuidle/state1/latency": "2", "cpuidle/state2/latency": "90"}
    for name, text in files.items():
        (tmp_path / "cpu3" / name).parent.mkdir(parents=True)
        (tmp_path / "cpu3" / name).write_text(text)
    subprocess.run([DEPLOY / "tune-host", "3"], env={"CPU_ROOT": str(tmp_path), "PATH": "/usr/bin:/bin"}, check=True)
    assert [path.parent.name for path in tmp_path.rglob("disable")] == ["state2"]
    assert (tmp_path / "cpu3/cpufreq/scaling_governor").read_text() == "performance\n"


def milk_under(unit, folder, tmp_path):
    user = [] if os.geteuid() == 0 else ["--map-root-user"]
    unshare = [require_program("unshare", "util-linux"), *user, "--mount", "--pid", "--kill-child", "--mount-proc"]
    if subprocess.run([*unshare, "true"], capture_output=True, check=False).returncode:
        unavailable("this host allows no mount and PID namespaces")
    (tmp_path / "unit").write_text(unit)
    (tmp_path / "root").mkdir()
    host = [sys.executable, "-B", "-m", "tests.sources.milk_sandbox", "host", tmp_path / "unit", tmp_path / "root"]
    environment = {name: value for name, value in os.environ.items() if name != "MILK_SHM_DIR"}
    options = {"cwd": DEPLOY.parent, "env": environment, "capture_output": True, "text": True}
    return subprocess.run([*unshare, *host, folder], timeout=3 * PATIENCE_S, check=False, **options)


@pytest.mark.parametrize("folder", ["/milk/shm", "/tmp"])
def test_the_sandbox_lets_milk_work_both_ways_and_leaves_another_users_semaphore(folder, tmp_path):
    result = milk_under((DEPLOY / "wfs-server.service").read_text(), folder, tmp_path)
    assert result.returncode == 0, result.stderr
    seen = {"pixel": 123, "folder": folder, "frame": 42, "readers": ["daemon", "neighbour"]}
    assert json.loads(result.stdout) == seen


@pytest.mark.parametrize(
    ("folder", "fault"),
    [("/milk/shm", "Read-only file system. Under systemd, add"), ("/tmp", "no milk stream /tmp/wfs_frames")],
)
def test_a_sandbox_with_a_private_tmp_and_no_writable_paths_breaks_milk(folder, fault, tmp_path):
    unit = (DEPLOY / "wfs-server.service").read_text().replace("ReadWritePaths=-/milk/shm /tmp", "PrivateTmp=yes")
    result = milk_under(unit, folder, tmp_path)
    assert (result.returncode, fault in result.stderr) == (1, True), result.stderr
