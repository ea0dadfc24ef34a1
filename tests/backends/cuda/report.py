"""The end of `make gpu`: real daemons on the card and on the CPU, and a report that the card's owner can send us.

With no card it runs on the stand-in, which shows that the daemon's way to a card works, and times nothing.
"""

import os
import platform
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import wfs_server
from wfs_server import Config, Sensor
from wfs_server.backends.cuda import CudaBackend
from wfs_server.backends.selftest import TOLERANCE, page_aligned
from wfs_server.config.reader import with_changes
from wfs_server.errors import BackendError
from wfs_server.rig import PATIENCE_S, Rig
from wfs_server.simulator.simulator import Simulator

HERE = Path(__file__).parent
STEADY = {
    "simulator": {"optics": "fast"},
    "mirror": {"lockstep": True},
    "reference": {"renew": False},
    "camera": {"timeout_s": PATIENCE_S},
}
SMALL = {"geometry": {"count": 7, "centre": [79.5, 79.5]}, "camera": {"shape": [160, 160]}}


def messages_of(config, backend, link, frames, environment):
    """In lockstep, so that every backend gets the same frames and the same reference."""
    with tempfile.TemporaryDirectory() as folder, Rig(Path(folder), config, sensor={"backend": backend}) as rig:
        rig.with_mirror().environment.update(environment)
        if link == "milk":
            rig.with_shared_memory()
        rig.start("serve")
        rig.start("simulate")
        mirror, tilts = rig.mirror(), rig.tilts()
        rig.wait_for(tilts, lambda message: message.state == "tracking")
        flat = np.zeros(len(mirror.request("describe")["actuators"]))
        numbers = (mirror.move(flat) for _ in range(frames))
        return [rig.wait_for(tilts, lambda message, number=number: message.frame >= number) for number in numbers]


def percentiles(micros):
    return "{:,.0f} µs median, {:,.0f} µs p99".format(*np.percentile(micros, [50, 99]))


def compare(config, link, frames, environment):
    """Prints one link's lines, and returns whether the card agrees with the CPU."""
    runs = {name: messages_of(config, name, link, frames, environment) for name in ("cuda", "cpu")}
    (tilts, flags), (cpu_tilts, cpu_flags) = (
        (np.array([m.tilts for m in run]), np.array([m.flags for m in run])) for run in runs.values()
    )
    apart, unlike = np.abs(tilts - cpu_tilts).max() / config.sensor.plate_scale, np.sum(flags != cpu_flags)
    print(f"{link}: {np.mean(flags == 0):.1%} valid in {frames} frames, {apart:.1g} px apart, {unlike} flags differ")
    for name, run in {} if environment else runs.items():
        print(
            f"  {name}, receipt to publishing: {percentiles([(m.t_published_ns - m.t_received_ns) / 1e3 for m in run])}"
        )
    return apart <= 2 * TOLERANCE and not unlike and not flags.all()


def time_the_launch(config, rounds):
    """Returns the µs of the frame loop's own launch, on frames that are copied and that are read in place."""
    sensor, simulator = Sensor(with_changes(config, {"sensor": {"backend": "cuda"}})), Simulator(config)
    frames = [simulator.expose(0.137 * number).pixels for number in range(min(rounds, 16))]
    sensor.set_reference(frames[0])
    copied, in_place = (page_aligned(frames[0].shape, frames[0].dtype) for _ in range(2))
    micros = {"copied": [], "in place": []}
    with sensor.setup.choice.backend.reading_in_place([in_place]):
        for number in range(rounds):
            for times, buffer in zip(micros.values(), (copied, in_place), strict=True):
                buffer[:] = frames[number % len(frames)]
                start = time.perf_counter()
                sensor.setup.meter.measure(buffer)
                times.append(1e6 * (time.perf_counter() - start))
    return micros


def driver_version():
    if not shutil.which("nvidia-smi"):
        return "unknown: there is no nvidia-smi"
    query = ["nvidia-smi", "--query-gpu=driver_version", "--format=csv,noheader"]
    return subprocess.run(query, capture_output=True, text=True, check=False).stdout.strip()


def report_on_the_card(card):
    config = with_changes(Config(), STEADY)
    print(f"Card: {card}\nDriver: {driver_version()}\nCuPy: {sys.modules['cupy'].__version__}")
    for how, micros in time_the_launch(config, 2000).items():
        print(f"One frame, {how}: {percentiles(micros)}")
    return [compare(config, link, 1000, {}) for link in ("zmq", "milk")]


def report_on_the_stand_in(why):
    print(f"Card: none, because {why}")
    print("So this ran on the stand-in, which runs the kernel's source on the CPU. It gives no times.")
    config = with_changes(with_changes(Config(), STEADY), SMALL)
    with tempfile.TemporaryDirectory() as folder:
        environment = {"WFS_STAND_IN": folder, "PYTHONPATH": f"{HERE / 'stand_in_site'}{os.pathsep}{HERE.parents[2]}"}
        return [compare(config, link, 5, environment) for link in ("zmq", "milk")]


def main():
    print(f"GPU report of wfs-server {wfs_server.__version__}, on {platform.platform()}")
    try:
        card = CudaBackend().description
    except BackendError as error:
        agreed = report_on_the_stand_in(error.problem)
    else:
        agreed = report_on_the_card(card)
    print("The cuda backend agrees with the CPU." if all(agreed) else "FAILED: the cuda backend and the CPU differ.")
    return not all(agreed)


if __name__ == "__main__":
    sys.exit(main())
