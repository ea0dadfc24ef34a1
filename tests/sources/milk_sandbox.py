"""A host with milk on it, and a service in a unit's sandbox there. Run as root of new mount and PID namespaces.

`host UNIT ROOT FOLDER` builds a root in memory at ROOT, with a camera and a reader in FOLDER, and prints what they see.
"""

import json
import os
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import numpy as np

from tests.loops import answers, running_loop
from tests.stand_ins import config_of
from wfs_server.daemon.milk_streams import TiltStreams
from wfs_server.devices.milk import StreamReader, StreamWriter, stream_path
from wfs_server.errors import WfsError
from wfs_server.sensor.setup import Setup
from wfs_server.sources.milk import MilkSource

REPOSITORY, NOBODY = Path(__file__).parents[2], 65534
CONFIG = config_of(camera={"source": "milk"}, sensor={"backend": "cpu"})
# Directives that would change what milk sees, and that are not rebuilt here.
UNMODELLED = {"InaccessiblePaths", "ReadOnlyPaths", "BindPaths", "BindReadOnlyPaths", "TemporaryFileSystem"}
UNMODELLED |= {"RootDirectory", "DynamicUser", "PrivateUsers", "PrivatePIDs"}


def mount(*arguments):
    subprocess.run(["mount", "--no-mtab", *map(str, arguments)], check=True)


def enter_new_root(root, folder):
    mount("-t", "tmpfs", "-o", "mode=755", "none", root)
    for name in ("tmp", "var/tmp", "home", "root", "proc", folder.lstrip("/")):
        (root / name).mkdir(parents=True, exist_ok=True)
    for shared in {"/tmp", folder}:
        mount("-t", "tmpfs", "-o", "mode=1777", "none", f"{root}{shared}")
    system = (Path("/", name) for name in ("usr", "bin", "sbin", "lib", "lib64", "etc", "dev", "sys"))
    for path in (*system, Path(sys.base_prefix), REPOSITORY, Path(sys.prefix)):
        if path.exists():
            Path(f"{root}{path}").mkdir(parents=True, exist_ok=True)
            mount("--rbind", path, f"{root}{path}")
    mount("-t", "proc", "none", root / "proc")
    os.chroot(root)
    os.chdir(REPOSITORY)


def enter_sandbox(text):
    """As systemd.exec(5) describes these directives."""
    unit = {}
    for line in text.splitlines():
        if "=" in line and not line.startswith("#"):
            key, _, value = line.partition("=")
            unit.setdefault(key, []).extend(value.split())
    assert not UNMODELLED & set(unit)
    os.environ.update(pair.split("=", 1) for pair in unit["Environment"] if not pair.startswith("PATH="))
    writable = [
        path.lstrip("-") for path in unit.get("ReadWritePaths", []) if path[0] != "-" or Path(path[1:]).exists()
    ]
    for path in writable:
        mount("--rbind", path, path)
    if unit.get("ProtectSystem") == ["strict"]:
        for path in {"/", "/tmp", "/milk/shm"} - set(writable):
            if os.path.ismount(path):
                mount("-o", "remount,bind,ro", path)
    hidden = ["/tmp", "/var/tmp"] * (unit.get("PrivateTmp") == ["yes"])
    for path in hidden:
        mount("-t", "tmpfs", "-o", "mode=1777", "none", path)
    mount("-t", "proc", "-o", f"hidepid={unit['ProtectProc'][0]}", "none", "/proc")
    os.umask(int(unit["UMask"][0], 8))
    # A namespace that an ordinary user has made holds no second user.
    if Path("/proc/self/uid_map").read_text().split()[2] != "1":
        os.setgroups([])
        os.setgid(NOBODY)
        os.setuid(NOBODY)
        assert not Path(f"/proc/{os.getppid()}").exists()


def service(text):
    # Whatever is imported late is imported now, as the sandbox's user may be unable to read it.
    with running_loop(CONFIG, MilkSource):
        pass
    enter_sandbox(text)
    try:
        outlet = TiltStreams("tilts", "0", Setup.from_config(CONFIG))
        with closing(outlet), running_loop(CONFIG, MilkSource, [outlet]) as loop:
            if loop.source.note:
                sys.exit(loop.source.note)
            (sample,) = answers(loop, lambda: print("ready", flush=True))
            print(sample.pixels.max(), flush=True)
            sys.stdin.read()
    except WfsError as error:
        sys.exit(str(error))


def host(unit, root, folder):
    text = Path(unit).read_text()
    enter_new_root(Path(root), folder)
    camera = StreamWriter(stream_path("wfs_frames"), CONFIG.camera.shape, np.dtype("u2"))
    camera.path.chmod(0o666)  # as milk makes them
    neighbour = StreamReader(camera.path)
    command = ["unshare", "--mount", sys.executable, "-B", "-m", __spec__.name, "service", text]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as daemon:
        if daemon.stdout.readline():
            tilts = StreamReader(stream_path("tilts"))
            camera.header.write, camera.header.cnt0 = 1, 41
            camera.write(np.full(CONFIG.camera.shape, 123), 0, 1)
            seen = {"pixel": float(daemon.stdout.readline()), "folder": str(tilts.path.parent)}
            owners = {os.getpid(): "neighbour", daemon.pid: "daemon"}
            readers = [owners.get(pid) for pid in neighbour.readers[-2:]]
            print(json.dumps({**seen, "frame": tilts.header.cnt2, "readers": readers}))
    sys.exit(daemon.returncode)


if __name__ == "__main__":
    {"host": host, "service": service}[sys.argv[1]](*sys.argv[2:])
