"""The `wfs-server` command. Each command imports what it needs when it runs, so that the daemon starts quickly."""

import contextlib
import ctypes
import errno
import os
import signal
import sys

from wfs_server.errors import WfsError
from wfs_server.open_files import out_of_files

_PR_SET_PDEATHSIG = 1


def _end_with_parent() -> None:
    """A child of the demo or of a test rig must not outlive it, even if it is killed."""
    parent = os.environ.pop("WFS_SERVER_PARENT", None)
    if parent and sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGTERM)
        if str(os.getppid()) != parent:
            sys.exit(0)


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

        app(prog_name="wfs-server")
    except WfsError as error:
        sys.exit(f"error: {error}")
    except MemoryError:
        sys.exit("error: there is not enough memory. Check camera.shape and the input's size, or allow more memory.")
    except KeyboardInterrupt:
        sys.exit(130)
    except Exception as error:
        # ZeroMQ's errors are no OSError, but have its number.
        if getattr(error, "errno", None) != errno.EMFILE:
            raise
        sys.exit(f"error: {out_of_files()}")
