import os
import resource
import subprocess
import sys
from pathlib import Path

import pytest

from tests.scenes import random_sky
from tests.tools import require_program
from wfs_server import Config

pytestmark = pytest.mark.slow

FRAME = random_sky().frame(Config(), noise=0.005)
CORES = sorted(os.sched_getaffinity(0))


@pytest.mark.skipif(len(CORES) < 2, reason="needs two cores")
def test_the_loop_gets_its_core_and_polls_while_the_other_threads_keep_off(rig, camera):
    rig.configure(realtime={"cpus": [CORES[-1]], "busy_poll": True}, sensor={"threads": 2, "backend": "cpu"})
    daemon = rig.start("serve")
    # The camera alternates, so that it does not seem frozen.
    camera.until([FRAME, FRAME + 1])
    assert not camera.measure(FRAME).flags.any()
    pid = daemon.process.pid
    others = [int(path.name) for path in Path(f"/proc/{pid}/task").iterdir() if int(path.name) != pid]
    assert os.sched_getaffinity(pid) == {CORES[-1]}
    assert {CORES[-1] in os.sched_getaffinity(thread) for thread in others} == {False}
    assert not [line for line in daemon.log.splitlines() if "WARNING" in line and "supervisor" not in line]
    assert daemon.stop() == 0


def test_priority_and_locked_memory_take_effect_where_permitted(rig):
    rig.configure(realtime={"priority": 10, "lock_memory": True})
    daemon = rig.start("serve")
    if "not permitted" in daemon.log:
        pytest.skip("this user may not use SCHED_FIFO or lock memory")
    assert os.sched_getparam(daemon.process.pid).sched_priority == 10
    assert int(Path(f"/proc/{daemon.process.pid}/status").read_text().split("VmLck:")[1].split()[0]) > 10_000


def test_what_is_not_permitted_gets_a_warning_and_the_daemon_runs(rig):
    rig.configure(realtime={"cpus": [4000], "priority": 10, "lock_memory": True})
    unprivileged = [require_program("setpriv", "util-linux"), "--bounding-set=-all"] * (os.geteuid() == 0)

    def limit():
        resource.setrlimit(resource.RLIMIT_RTPRIO, (0, 0))
        resource.setrlimit(resource.RLIMIT_MEMLOCK, (0, 0))

    command = [*unprivileged, sys.executable, "-m", "wfs_server", "serve", rig.path]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, preexec_fn=limit) as daemon:
        log = ""
        while "ready" not in log and (line := daemon.stderr.readline()):
            log += line
        daemon.terminate()
    assert daemon.returncode == 0
    for words in ("cpus = [4000]", "priority = 10", "lock_memory = true"):
        assert f"WARNING realtime.{words} is not permitted" in log


@pytest.mark.cold
def test_busy_polling_on_one_core_is_declined(rig):
    rig.configure(realtime={"busy_poll": True})
    os.sched_setaffinity(0, CORES[:1])
    try:
        assert "busy_poll = true is not permitted" in rig.start("serve").log
    finally:
        os.sched_setaffinity(0, CORES)


def threads_of(daemon):
    return {
        int(path.name): (path / "comm").read_text().strip()
        for path in Path(f"/proc/{daemon.process.pid}/task").iterdir()
    }


def test_priority_reaches_exactly_the_frames_path_and_ctl_set_keeps_the_one_pool(rig, camera):
    rig.configure(realtime={"priority": 10}, sensor={"threads": 2, "backend": "numpy"})
    daemon = rig.start("serve")
    if "not permitted" in daemon.log:
        pytest.skip("this user may not use SCHED_FIFO")
    before = threads_of(daemon)
    for settings in ({"backend": "cpu"}, {"mismatch": "adf2"}):
        rig.ask("configure", sensor=settings)
    assert not camera.until(FRAME).flags.any()
    threads = threads_of(daemon)
    raised = [thread for thread in threads if os.sched_getparam(thread).sched_priority == 10]
    assert threads == before
    assert sorted(threads[thread] for thread in raised if thread != daemon.process.pid) == [
        "1/ZMQbg/IO/0",
        "wfs-worker",
    ]


def test_with_no_settings_python_steps_back_behind_the_frames_path(rig):
    daemon = rig.start("serve")
    nice = {thread: os.getpriority(os.PRIO_PROCESS, thread) for thread in threads_of(daemon)}
    level = [thread for thread in nice if nice[thread] == nice[daemon.process.pid]]
    # The loop, ZeroMQ's thread for frames, and the one that opens cameras.
    assert len(level) == 3
    assert set(nice.values()) == {nice[daemon.process.pid], min(nice[daemon.process.pid] + 10, 19)}


@pytest.mark.skipif(len(CORES) < 2, reason="needs two cores")
@pytest.mark.parametrize(("cpus", "left"), [([], CORES[-1]), (CORES[:1], CORES[0])])
def test_all_that_steps_back_leaves_the_loops_core_or_else_the_last(rig, tmp_path, cpus, left):
    rig.configure(realtime={"cpus": cpus})
    daemon = rig.start("serve")
    recorder = rig.start("record", "--output", tmp_path / "recordings")
    rig.start_monitor()
    batch = [thread for thread in threads_of(daemon) if os.sched_getscheduler(thread) == os.SCHED_BATCH]
    assert len(batch) >= 5
    for thread in [*batch, recorder.process.pid, rig.children[-1].process.pid]:
        assert os.sched_getaffinity(thread) == set(CORES) - {left}
    assert os.sched_getaffinity(daemon.process.pid) == set(cpus or CORES)
