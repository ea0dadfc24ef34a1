"""Who gets a core first on a small host. None of this needs a privilege. A `thread` of 0 is the calling one."""

import ctypes
import os
import platform
import struct
from collections.abc import Collection

_NICER = 10
"""A tenth of a normal thread's share. With less, a thread that holds the GIL on a busy host would stall the status."""
_SCHED_SETATTR = {"x86_64": 314, "aarch64": 274}
_SLICE_NS = 400_000
"""From Linux 6.12 on, a thread that asks for short turns takes the core as it wakes."""


def ask_for_short_turns(thread: int = 0) -> None:
    if (call := _SCHED_SETATTR.get(platform.machine())) and os.sched_getscheduler(thread) == os.SCHED_OTHER:
        nice = os.getpriority(os.PRIO_PROCESS, thread)
        attributes = struct.pack("IIQiIQQQ", 48, os.SCHED_OTHER, 0, nice, 0, _SLICE_NS, 0, 0)
        ctypes.CDLL(None).syscall(ctypes.c_long(call), ctypes.c_long(thread), attributes, ctypes.c_long(0))


def step_back(thread: int = 0, frame_cores: Collection[int] = ()) -> None:
    """A batch thread never takes the core from another as it wakes. Threads that it starts are alike.

    It may still keep a core until the next tick, up to 4 ms after a frame has come. So it also leaves `frame_cores`
    alone, or else the last core.
    """
    allowed = os.sched_getaffinity(thread)
    os.sched_setaffinity(thread, allowed - set(frame_cores or [max(allowed)]) or allowed)
    os.sched_setscheduler(thread, os.SCHED_BATCH, os.sched_param(0))
    os.setpriority(os.PRIO_PROCESS, thread, os.getpriority(os.PRIO_PROCESS, thread) + _NICER)
