"""Keeps the daemon's other threads in the gaps between frames.

Work that simply runs beside the loop makes it wait for the GIL several times in each frame, and on a small host takes a
core from it for a scheduler's slice of several milliseconds. Either loses frames at 2 kHz.
"""

import sys
import time

from wfs_server.daemon.frame_loop import FrameLoop

_GAP = 0.4
"""The part of a period, from publishing on, in which other work may begin a step."""
_SLOW_S = 0.004
"""A longer period leaves room enough."""


def keep_to_the_gaps(loop: FrameLoop) -> None:
    """From now on the calling thread sleeps, at its next call or return, whenever a frame is about to come."""
    clock, sleep, resumed = time.monotonic, time.sleep, 0.0

    def pause(*_: object) -> None:
        nonlocal resumed
        now, period = clock(), loop.period
        since = now - loop.frame_time
        # After each sleep it does some work, so that it finishes however busy the loop is.
        if period < _SLOW_S and _GAP * period < since < 3 * period and now - resumed > 0.1 * period:
            sleep(period - since % period)
            resumed = clock()

    sys.setprofile(pause)
