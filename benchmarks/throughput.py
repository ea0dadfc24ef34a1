"""2,000 frames/s through milk shared memory from a simulator process, in turns with a reader that does no work."""

import json
import os
import subprocess
import sys
import tempfile
import threading
import time
import urllib.request
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from benchmarks.common import camera_keys, own_core, print_table, scene_keys, sized, stolen_s
from wfs_server import load_config
from wfs_server.devices.milk import StreamReader, stream_path
from wfs_server.rig import Child, Rig

TURNS = sized(6, 1)
Counts = tuple[int, int, int, float, float]
"""Frames answered, frames sent, renewals, seconds stolen by a hypervisor, and seconds taken."""


def idle_reader(seconds: float) -> Counts:
    stream = StreamReader(stream_path("wfs_frames"))
    first = last = stream.header.cnt0
    seen, deadline, stolen = 0, time.monotonic() + seconds, stolen_s()
    while time.monotonic() < deadline:
        stream.wait(0.1)
        seen, last = seen + (stream.header.cnt0 != last), stream.header.cnt0
    stream.close()
    return seen, last - first, 0, stolen_s() - stolen, seconds


def counted(rig: Rig, work: Callable[[], object]) -> Counts:
    rig.wait_for_status(lambda status: status.state == "tracking")
    stolen, before, start = stolen_s(), rig.ask("status"), time.monotonic()
    work()
    after, taken = rig.ask("status"), time.monotonic() - start
    published, skipped = (after["counters"][key] - before["counters"][key] for key in ("published", "skipped"))
    renewals = after["reference"]["count"] - before["reference"]["count"]
    return published, published + skipped, renewals, stolen_s() - stolen, taken


def daemon(rig: Rig, seconds: float) -> Counts:
    child = rig.start("serve")
    counts = counted(rig, lambda: time.sleep(seconds))
    child.stop()
    return counts


def every(period: float, seconds: float, work: Callable[[], object]) -> None:
    start = time.monotonic()
    for turn in range(round(seconds / period)):
        work()
        time.sleep(max(start + (turn + 1) * period - time.monotonic(), 0))


def busy_daemon(rig: Rig, seconds: float) -> Counts:
    """With two renewals and five status requests a second, a recorder, and the monitor polled as its page does."""
    started = len(rig.children)
    rig.start("serve")
    rig.start("record", "--output", rig.path.parent / "recordings")
    page, direct = rig.start_monitor(), urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def look() -> None:
        if json.load(direct.open(f"{page}state.json"))["cells"]:
            direct.open(f"{page}frame.png").read()

    def work() -> None:
        chores = [(0.5, lambda: rig.ask("refresh_reference")), (0.2, lambda: rig.ask("status")), (0.25, look)]
        threads = [threading.Thread(target=every, args=(period, seconds, chore)) for period, chore in chores]
        for step in (threading.Thread.start, threading.Thread.join):
            list(map(step, threads))

    counts = counted(rig, work)
    for child in reversed(rig.children[started:]):
        child.stop()
    return counts


def on_its_own_core(rig: Rig, seconds: float) -> Counts:
    rig.configure(realtime=own_core())
    counts = busy_daemon(rig, seconds)
    rig.configure(realtime={"cpus": []})
    return counts


def slowest_answers(rig: Rig, seconds: float) -> str:
    """On a host with two busy processes for each core."""
    hogs = [subprocess.Popen([sys.executable, "-c", "while True: pass"]) for _ in range(2 * os.cpu_count())]
    took: dict[str, list[float]] = {"status": [], "refresh_reference": []}

    def ask(command: str) -> None:
        deadline = time.monotonic() + seconds
        while (start := time.monotonic()) < deadline:
            rig.ask(command)
            took[command].append(time.monotonic() - start)
            time.sleep(0.2)

    try:
        with ThreadPoolExecutor() as threads:
            list(threads.map(ask, took))
    finally:
        for hog in hogs:
            hog.kill()
            hog.wait()
    return ", ".join(f"{command} {max(times):.2f} s" for command, times in took.items())


def compare(rig: Rig, seconds: float, readers: dict[str, Callable[[float], Counts]]) -> None:
    os.environ.update(rig.with_shared_memory().environment)
    rig.start("simulate")
    turns = [[reader(seconds / TURNS) for reader in readers.values()] for _ in range(TURNS)]
    rows = [
        [
            name,
            f"{sent / taken:,.0f}",
            f"{seen / taken:,.0f}",
            f"{100 - 100 * seen / sent:.2f}",
            f"{renewals:.0f}",
            f"{100 * stolen / taken:.1f}",
        ]
        for name, (seen, sent, renewals, stolen, taken) in zip(readers, np.sum(turns, axis=0), strict=True)
    ]
    print_table([f"{seconds:g} s each", "Frames/s sent", "Answered", "Lost, %", "Renewals", "Stolen, %"], rows)


def main(seconds: float = sized(60, 1)) -> None:
    with tempfile.TemporaryDirectory() as folder:
        with Rig(Path(folder), simulator=scene_keys() | camera_keys()) as rig:
            readers = {
                "An idle reader": idle_reader,
                "The daemon": lambda s: daemon(rig, s),
                "The daemon, kept busy": lambda s: busy_daemon(rig, s),
                "The same, with realtime.cpus": lambda s: on_its_own_core(rig, s),
            }
            compare(rig, seconds, readers)
            rig.start("serve")
            counted(rig, lambda: print(f"Slowest answers on a busy host: {slowest_answers(rig, seconds / 6)}.\n"))
        with Rig(Path(folder), load_config("dkist"), simulator=camera_keys()) as rig:

            def on(threads: int) -> Callable[[float], Counts]:
                return lambda s: rig.configure(sensor={"threads": threads}) or daemon(rig, s)

            compare(
                rig, seconds / 10, {"An idle reader": idle_reader, "DKIST-like, 1 thread": on(1), "2 threads": on(2)}
            )
    demo = Child("demo", "--json", "--seconds", seconds / 4)
    demo.wait()
    figures = json.loads(demo.log.splitlines()[-1])
    print(f"The demo publishes {figures['published'] / (figures['published'] + figures['skipped']):.1%} of its frames.")


if __name__ == "__main__":
    main(*map(float, sys.argv[1:]))
