"""The running daemon: its start, memory and stop, what it adds to `Sensor.process`, and a bare relay beside it."""

import gc
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import msgpack
import numpy as np

from benchmarks.common import Entry, Footage, memory_mb, print_table, race, scene_keys
from wfs_server.protocol.client import Subscriber
from wfs_server.rig import Child, Rig

ROUNDS, MESSAGES = 4, 6000


def listen(rig: Rig) -> np.ndarray:
    """(messages, 3) µs: when each came, camera to subscriber, and frame received to published."""
    with Subscriber(rig.config.endpoints.slopes, msgpack.unpackb, newest=False, timeout=30) as slopes:
        slopes.receive()
        figures = []
        while len(figures) < MESSAGES + 1000:
            message, now = msgpack.unpackb(slopes.socket.recv()), time.time_ns()
            inside = message.get("t_published_ns", 0) - message.get("t_received_ns", 0)
            figures.append((now % 10**15, now - message["t_camera_ns"], inside))
    return np.array(figures[1000:]) / 1000


def seconds_to_first_tilts() -> float:
    start, demo = time.monotonic(), Child("demo", "--seconds", 0)
    demo.wait_for_log("85 of 85 valid")
    took = time.monotonic() - start
    demo.wait()
    return took


def main() -> None:
    # One full collection stops this subscriber for 0.1 s, which would count as the daemon's latency.
    gc.disable()
    footage, alone, starts, stops, memory = Footage(), [], [], [], []
    sensor, runs = footage.sensor(), {"Daemon": [], "Bare relay": []}
    with tempfile.TemporaryDirectory() as folder, Rig(Path(folder), simulator=scene_keys()) as rig:
        rig.start("simulate")
        for _ in range(ROUNDS):
            alone.extend(race({"": Entry(sensor.process, footage.frames)}, 300)[""])
            start, daemon = time.monotonic(), rig.start("serve")
            starts.append(time.monotonic() - start)
            runs["Daemon"].append(listen(rig))
            memory.append(memory_mb(daemon.process.pid, "VmHWM"))
            start, _ = time.monotonic(), daemon.stop()
            stops.append(time.monotonic() - start)
            endpoints = rig.config.camera.endpoint, rig.config.endpoints.slopes
            with subprocess.Popen([sys.executable, "-m", "benchmarks.relay", *endpoints]) as relay:
                try:
                    runs["Bare relay"].append(listen(rig))
                finally:
                    relay.kill()
    rows = []
    for name, parts in runs.items():
        rate = np.mean([1e6 * len(part) / np.ptp(part[:, 0]) for part in parts])
        rows.append(
            [name, *(f"{value:,.0f}" for value in np.percentile(np.vstack(parts)[:, 1], [50, 99])), f"{rate:,.0f}"]
        )
    print_table(["Camera to subscriber", "p50 µs", "p99 µs", "Frames/s of 2,000"], rows)
    inside, process = np.percentile(np.vstack(runs["Daemon"])[:, 2], [50, 99]), np.median(alone)
    print(f"Received to published: {inside[0]:.0f} µs median, {inside[1]:.0f} µs p99.")
    print(f"Sensor.process: {process:.0f} µs. The daemon adds {inside[0] - process:.0f} µs.")
    print(
        f"At worst: ready in {max(starts):.2f} s, {max(memory):.0f} MB resident, gone {max(stops):.2f} s after SIGTERM."
    )
    print(f"The demo shows tilts after {seconds_to_first_tilts():.1f} s.")


if __name__ == "__main__":
    main()
