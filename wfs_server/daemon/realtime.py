"""What the process does about its own latency: which threads run first, and where, and locked memory."""

import contextlib
import ctypes
import logging
import os
import resource
import threading
from pathlib import Path

import zmq

from wfs_server.config.models import RealtimeConfig
from wfs_server.scheduling import ask_for_short_turns, step_back

log = logging.getLogger(__name__)

_MCL_CURRENT, _MCL_FUTURE, _MCL_ONFAULT = 1, 2, 4
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_HEAP_KEPT = 32 << 20
"""Bytes: three times what a renewal of the default sensor works in, and the most that glibc allows a heap block."""
_REALTIME_POLICY = os.SCHED_FIFO | os.SCHED_RESET_ON_FORK
_FRAME_CONTEXT = 1
_WORKER = "wfs-worker"
_GIGE_STREAM = "arv_gv_stream"
_ON_THE_PATH = (_WORKER, f"{_FRAME_CONTEXT}/ZMQbg/IO", _GIGE_STREAM)
"""How the names start of the threads that a frame passes through, besides the loop's own."""


def frame_context() -> zmq.Context:
    """For the sockets that frames and slopes pass through, whose I/O thread then carries nothing else."""
    context = zmq.Context()
    context.set(zmq.THREAD_NAME_PREFIX, _FRAME_CONTEXT)
    return context


def _threads() -> dict[int, str]:
    names = {}
    for folder in Path("/proc/self/task").glob("*"):
        with contextlib.suppress(OSError):
            names[int(folder.name)] = (folder / "comm").read_text().strip()
    return names


def _keep_freed_memory() -> None:
    """Else each renewal takes its megabytes from the system anew, and giving them back interrupts the loop's core."""
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_M_MMAP_THRESHOLD, _HEAP_KEPT)
        mallopt(_M_TRIM_THRESHOLD, _HEAP_KEPT)


def _lock_memory() -> None:
    libc = ctypes.CDLL(None, use_errno=True)
    limit = resource.getrlimit(resource.RLIMIT_MEMLOCK)[0]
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


class Scheduling:
    """Make it in the frame loop's thread once the others run. `exempt` threads keep the priority that they have."""

    def __init__(self, settings: RealtimeConfig, exempt: tuple[int | None, ...] = ()) -> None:
        self._loop = threading.get_native_id()
        self._allowed = os.sched_getaffinity(0)
        self._cpus = settings.cpus if settings.cpus and self._pin_loop(settings.cpus) else ()
        self._priority = settings.priority if settings.priority and self._raise_loop(settings.priority) else 0
        _keep_freed_memory()
        if settings.lock_memory:
            _lock_memory()
        self.busy_poll = settings.busy_poll
        """Whether the loop may poll busily."""
        if self.busy_poll and (len(self._allowed | set(self._cpus)) < 2 or (self._priority and not self._cpus)):
            log.warning(
                "realtime.busy_poll = true is not permitted: without a core of its own the frame loop would starve the "
                "thread that receives the frames. It waits instead. Give it two cores or more, and set realtime.cpus."
            )
            self.busy_poll = False
        for thread, name in _threads().items():
            if not (thread == self._loop or thread in exempt or name.startswith(("arv_", *_ON_THE_PATH))):
                with contextlib.suppress(OSError):
                    step_back(thread, self._cpus)
        self.place_threads()

    def _pin_loop(self, cpus: tuple[int, ...]) -> bool:
        try:
            for cpu in reversed(cpus):
                os.sched_setaffinity(0, {cpu})
        except OSError:
            os.sched_setaffinity(0, self._allowed)
            log.warning(
                f"realtime.cpus = {list(cpus)} is not permitted: this process may not use core {cpu}. "
                f"It runs unpinned. Choose from {sorted(self._allowed)}, or widen its cpuset."
            )
            return False
        log.info("the frame loop is pinned to core %d", cpus[0])
        return True

    def _raise_loop(self, priority: int) -> bool:
        try:
            os.sched_setscheduler(0, _REALTIME_POLICY, os.sched_param(priority))
        except OSError as error:
            log.warning(
                f"realtime.priority = {priority} is not permitted ({error.strerror}). It runs at normal priority. "
                f"Raise the rtprio limit (LimitRTPRIO={priority} in systemd), or grant CAP_SYS_NICE."
            )
            return False
        log.info("the frame loop runs at SCHED_FIFO priority %d", priority)
        return True

    def place_threads(self) -> None:
        """Again after each new connection, for which Aravis starts new threads."""
        rest = self._allowed - set(self._cpus) or self._allowed
        for thread, name in _threads().items():
            # A thread may end meanwhile.
            with contextlib.suppress(OSError):
                if self._cpus and thread != self._loop:
                    os.sched_setaffinity(thread, self._cpus[1:] or rest if name == _WORKER else rest)
                on_the_path = thread == self._loop or name.startswith(_ON_THE_PATH)
                if on_the_path and self._priority:
                    os.sched_setscheduler(thread, _REALTIME_POLICY, os.sched_param(self._priority))
                # Aravis wakes for every packet. With short turns it would interrupt others each time, and lose frames.
                elif on_the_path and not name.startswith(_GIGE_STREAM):
                    ask_for_short_turns(thread)
