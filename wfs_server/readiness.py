"""How a long-running command tells its log, and the process that started it, that it is ready."""

import contextlib
import logging
import os

READY_VARIABLE = "WFS_SERVER_READY_FD"
"""Names a pipe to the parent, which gets one byte."""
READY_LINE = "INFO ready"
"""How the log shows the announcement."""


def announce_ready(log: logging.Logger, detail: str) -> None:
    """Log `detail` as the "ready" line, and tell the parent if it has asked."""
    log.info("ready: %s", detail)
    if descriptor := os.environ.pop(READY_VARIABLE, None):
        # A parent that has gone no longer needs to know.
        with contextlib.suppress(OSError), os.fdopen(int(descriptor), "wb") as pipe:
            pipe.write(b"1")
