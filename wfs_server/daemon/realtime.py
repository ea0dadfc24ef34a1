"""What the process does about its own latency: cores, priority, memory, the garbage collector and the GIL."""

import ctypes
import gc
import logging
import os
import resource
import sys
import threading
from pathlib import Path

from wfs_server.config.models import RealtimeConfig

log = logging.getLogger(__name__)

_MCL_CURRENT, _MCL_FUTURE, _MCL_ONFAULT = 1, 2, 4
_GIL_WAIT_S = 50e-6


def quiet_the_interpreter() -> None:
    """No collection starts inside the frame loop, and another thread keeps the GIL from it only briefly."""
    gc.collect()
    gc.freeze()
    gc.disable()
    sys.setswitchinterval(_GIL_WAIT_S)


def _threads() -> dict[int, str]:
    names = {}
    for folder in Path("/proc/self/task").glob("*"):
        try:
            names[int(folder.name)] = (folder / "comm").read_text().strip()
        except OSError:
            continue
    return names


def _pin(cpus: tuple[int, ...]) -> bool:
    """The calling thread takes the first core, the workers the others, and all else keeps off them if it can."""
    before, loop = os.sched_getaffinity(0), threading.get_native_id()
    try:
        for cpu in reversed(cpus):
            os.sched_setaffinity(0, {cpu})
    except OSError:
        os.sched_setaffinity(0, before)
        log.warning(
            "realtime.cpus = %s is not permitted: this process may not use core %d. It runs unpinned. Choose from %s, "
            "or widen its cpuset.",
            list(cpus),
            cpu,
            sorted(before),
        )
        return False
    rest = before - set(cpus) or before
    for thread, name in _threads().items():
        if thread != loop:
            os.sched_setaffinity(thread, cpus[1:] or rest if name == "wfs-worker" else rest)
    log.info("the frame loop is pinned to core %d", cpus[0])
    return True


def _prioritise(priority: int) -> bool:
    """The threads that a frame passes through, and no others."""
    on_the_path = [thread for thread, name in _threads().items() if name == "wfs-worker" or name.startswith("ZMQbg/IO")]
    try:
        for thread in (threading.get_native_id(), *on_the_path):
            os.sched_setscheduler(thread, os.SCHED_FIFO | os.SCHED_RESET_ON_FORK, os.sched_param(priority))
    except OSError as error:
        log.warning(
            "realtime.priority = %d is not permitted (%s). It runs at normal priority. Raise the rtprio limit "
            "(LimitRTPRIO=%d in systemd), or grant CAP_SYS_NICE.",
            priority,
            error.strerror,
            priority,
        )
        return False
    log.info("the frame loop runs at SCHED_FIFO priority %d", priority)
    return True


def _lock_memory() -> None:
    libc, limit = ctypes.CDLL(None, use_errno=True), resource.getrlimit(resource.RLIMIT_MEMLOCK)[0]
    # Under a limit, locking future pages would make some later allocation fail. ONFAULT leaves unused stacks out.
    future = _MCL_FUTURE if limit == resource.RLIM_INFINITY or os.geteuid() == 0 else 0
    if libc.mlockall(_MCL_CURRENT | _MCL_ONFAULT | future) == 0:
        log.info("memory is locked")
        return
    log.warning(
        "realtime.lock_memory = true is not permitted (%s). Pages may be swapped out. Lift the memlock limit "
        "(LimitMEMLOCK=infinity in systemd), or grant CAP_IPC_LOCK.",
        os.strerror(ctypes.get_errno()),
    )


def apply(settings: RealtimeConfig) -> bool:
    """Call from the frame loop's thread once the others run. Returns whether the loop may poll busily."""
    if settings == RealtimeConfig():
        return False
    if not hasattr(os, "sched_setaffinity"):
        log.warning("the [realtime] settings need Linux, and are ignored.")
        return False
    cores = len(os.sched_getaffinity(0) | set(settings.cpus))
    pinned = bool(settings.cpus) and _pin(settings.cpus)
    prioritised = bool(settings.priority) and _prioritise(settings.priority)
    if settings.lock_memory:
        _lock_memory()
    if settings.busy_poll and (cores < 2 or (prioritised and not pinned)):
        log.warning(
            "realtime.busy_poll = true is not permitted: without a core of its own the frame loop would starve the "
            "thread that receives the frames. It waits instead. Give it two cores or more, and set realtime.cpus."
        )
        return False
    return settings.busy_poll
