"""What a controller sees, from the camera's write to the subscriber, in turns with a relay that measures nothing.

python -m benchmarks.latency [PLOT.png]
"""

import gc
import os
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from pathlib import Path

import msgpack
import numpy as np

from benchmarks.common import camera_keys, memory_mb, own_core, print_table, scene_keys, sized
from benchmarks.plots import draw_latency
from wfs_server.protocol.client import Subscriber
from wfs_server.rig import Rig

ROUNDS = sized(6, 1)
MESSAGES = sized(4000, 20)
WARM_UP = sized(1000, 5)
"""Messages that are not counted."""
DAEMONS = {"daemon": {"cpus": []}, "daemon with realtime.cpus": own_core()}


def listen(rig: Rig) -> np.ndarray:
    """(messages, 2) µs: when each came, and how long after the camera began to write its frame."""
    with Subscriber(rig.config.endpoints.slopes, msgpack.unpackb, newest=False, timeout=30) as slopes:
        slopes.receive()
        figures = []
        while len(figures) < WARM_UP + MESSAGES:
            message, now = msgpack.unpackb(slopes.socket.recv()), time.time_ns()
            figures.append((now % 10**15, now - message["t_camera_ns"]))
    return np.array(figures[WARM_UP:]) / 1000


def daemon_turn(rig: Rig, name: str, figures: dict[str, list]) -> np.ndarray:
    start, daemon = time.monotonic(), rig.start("serve")
    figures["ready"].append(time.monotonic() - start)
    heard, status = listen(rig), rig.ask("status")
    figures[name].append([status[key]["p50"] for key in ("latency_us", "overhead_us")])
    figures["memory"].append(memory_mb(daemon.process.pid, "VmHWM"))
    start, _ = time.monotonic(), daemon.stop()
    figures["gone"].append(time.monotonic() - start)
    return heard


def take_turns(rig: Rig, link: str, figures: dict[str, list], heard: dict[str, np.ndarray]) -> list[list[str]]:
    runs: dict[str, list[np.ndarray]] = defaultdict(list)
    camera = rig.config.camera.stream if link == "milk" else rig.config.camera.endpoint
    rig.start("simulate")
    for _ in range(ROUNDS):
        for name, realtime in DAEMONS.items():
            rig.configure(realtime=realtime)
            runs[name].append(daemon_turn(rig, f"{link}, {name}", figures))
        command = [sys.executable, "-m", "benchmarks.relay", camera, rig.config.endpoints.slopes]
        with subprocess.Popen(command, env=os.environ | rig.environment) as relay:
            try:
                runs["bare relay"].append(listen(rig))
            finally:
                relay.kill()
    rows = []
    for name, parts in runs.items():
        rate = np.mean([1e6 * len(part) / np.ptp(part[:, 0]) for part in parts])
        heard[f"{link}, {name}"] = np.vstack(parts)[:, 1]
        latencies = np.percentile(heard[f"{link}, {name}"], [50, 99, 99.9])
        rows.append([f"{link}, {name}", *(f"{value:,.0f}" for value in (*latencies, rate))])
    return rows


def main(plot: Path | None = None) -> None:
    # One full collection stops this subscriber for 0.1 s, which would count as the daemon's latency.
    gc.disable()
    rows, figures, heard = [], defaultdict(list), {}
    for link in ("milk", "TCP"):
        with (
            tempfile.TemporaryDirectory() as folder,
            Rig(Path(folder), simulator=scene_keys() | camera_keys()) as rig,
        ):
            rows += take_turns(rig.with_shared_memory() if link == "milk" else rig, link, figures, heard)
    if plot:
        draw_latency(heard, plot)
    print_table(["Camera to subscriber", "p50 µs", "p99 µs", "p99.9 µs", "Frames/s of 2,000"], rows)
    for name in (f"{link}, {daemon}" for link in ("milk", "TCP") for daemon in DAEMONS):
        inside, added = np.median(figures[name], axis=0)
        print(f"{name}: {inside:.0f} µs from receipt to the end of sending, of which {added:.1f} µs is not the kernel.")
    ready, memory, gone = (max(figures[key]) for key in ("ready", "memory", "gone"))
    print(f"At worst: ready in {ready:.2f} s, {memory:.0f} MB resident, gone {gone:.2f} s after SIGTERM.")


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
