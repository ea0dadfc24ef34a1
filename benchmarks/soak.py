"""Three million frames with renewals, control traffic, a stalled client, malformed frames and camera restarts."""

import itertools
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import zmq

from benchmarks.common import Footage, memory_mb, sized
from wfs_server.protocol import sockets
from wfs_server.protocol.frames import Frame, encode_header
from wfs_server.rig import Rig
from wfs_server.simulator.camera import Pacer

RUNS = sized(10, 1)
RATE = 2500
WARM_UP = 1000
REQUESTS = [
    ("status", {}),
    ("mask", {"subapertures": [3]}),
    ("lock_point", {"tilt": [0.1, -0.1]}),
    ("configure", {"sensor": {"mismatch": "adf2", "refine": True}}),
    ("refresh_reference", {}),
    ("mask", {"subapertures": []}),
    ("configure", {"sensor": {"mismatch": "sdf", "refine": False}}),
]


def run_camera(rig: Rig, frames: list, count: int, near_the_end: Callable[[], object] = lambda: None) -> None:
    """From frame 0. The first and the last must arrive, or the daemon could not know how many there were."""
    with sockets.bind(zmq.XPUB, rig.config.camera.endpoint, "camera.endpoint", sndhwm=8) as camera:
        camera.recv()
        pacer = Pacer(RATE)
        for number in range(count):
            pacer.wait(lambda: False)
            if number == count - RATE:
                near_the_end()
            if number in (1, count - 1):
                time.sleep(0.3)
            frame = Frame(number, time.time_ns(), frames[number % len(frames)])
            pixels = b"short" if number % 5000 == 2500 else frame.pixels.data
            camera.send_multipart([encode_header(frame), pixels], copy=False)
        time.sleep(0.3)
    time.sleep(0.1)


def send_requests(rig: Rig, stop: threading.Event, answered: list[str]) -> None:
    for command, arguments in itertools.cycle(REQUESTS):
        if stop.wait(0.25):
            return
        rig.ask(command, **arguments)
        answered.append(command)


def main(total: int = sized(3_000_000, 4000)) -> None:
    frames, stop, answered, memory = Footage().frames, threading.Event(), [], []
    with tempfile.TemporaryDirectory() as folder, Rig(Path(folder), reference={"interval_s": 1.0}) as rig:
        daemon = rig.start("serve")
        with sockets.connect(zmq.SUB, rig.config.endpoints.slopes, rcvhwm=1), ThreadPoolExecutor() as threads:
            sent = 0
            # The requests need a reference, which takes a busy host more frames.
            while not rig.ask("status")["reference"]["count"]:
                run_camera(rig, frames, WARM_UP)
                sent += WARM_UP
            traffic = threads.submit(send_requests, rig, stop, answered)
            try:
                for run in range(RUNS):
                    run_camera(rig, frames, total // RUNS, stop.set if run == RUNS - 1 else lambda: None)
                    sent += total // RUNS
                    memory.append(memory_mb(daemon.process.pid))
                    print(f"camera run {run + 1} of {RUNS}: {memory[-1]:.1f} MB", flush=True)
            finally:
                stop.set()
            traffic.result()
        status = rig.wait_for_status()
    counters = status.counters
    growth = max(memory) - memory[0]
    print(
        "{:,} sent: {published:,} published, {skipped:,} skipped, {rejected:,} rejected.".format(sent, **dict(counters))
    )
    print(
        f"{status.reference.count} references, {len(answered)} requests. Growth after the first run: {growth:.1f} MB."
    )
    if counters.published + counters.skipped + counters.rejected != sent or growth >= 5:
        sys.exit("The frames do not add up, or the memory grew by 5 MB or more.")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
