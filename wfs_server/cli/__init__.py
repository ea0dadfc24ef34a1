"""The `wfs-server` command. Each command imports what it needs when it runs, so that the daemon starts quickly."""

import contextlib
import ctypes
import os
import signal
import sys

from wfs_server.errors import WfsError
from wfs_server.resources import shipped

_PR_SET_PDEATHSIG = 1


def _end_with_parent() -> None:
    """A child of the demo or of a test rig must not outlive it, even if it is killed."""
    parent = os.environ.pop("WFS_SERVER_PARENT", None)
    if parent and sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGTERM)
        if str(os.getppid()) != parent:
            sys.exit(0)


def _with_config_last(arguments: list[str]) -> list[str]:
    """`ctl` and `calibrate` take their config anywhere on the line, bare as the other commands do, or as an option."""
    if arguments[:1] not in (["ctl"], ["calibrate"]):
        return arguments
    examples = [path.stem for path in shipped("config").glob("*.toml")]
    for index, argument in enumerate(arguments):
        before = arguments[index - 1]
        named = before in ("--config", "-c") and index > 1
        bare = argument in examples or (argument.endswith(".toml") and not argument.startswith("-"))
        if named or (bare and before not in ("--output", "--file")):
            return [*arguments[: index - named], *arguments[index + 1 :], "--config", argument]
    return arguments


def main() -> None:
    # Idle BLAS threads spin, and would take the cores that the frames need.
    for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    if sys.argv[1:2] in (["serve"], ["simulate"]):
        # Nothing is open yet, and an exception raised inside an import can be swallowed.
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, lambda *_: os._exit(0))
    _end_with_parent()
    with contextlib.suppress(AttributeError):
        sys.stdout.reconfigure(errors="replace")  # type: ignore[union-attr]
    try:
        from wfs_server.cli.app import app

        app(_with_config_last(sys.argv[1:]), prog_name="wfs-server")
    except WfsError as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        sys.exit(130)
