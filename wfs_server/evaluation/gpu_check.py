"""Whether a card measures as the CPU does, and how fast, for `wfs-server check-gpu`."""

import platform
import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import numpy as np

from wfs_server import __version__
from wfs_server.backends.cuda import CudaBackend
from wfs_server.backends.selftest import TOLERANCE, page_aligned
from wfs_server.config import Config
from wfs_server.config.reader import with_changes
from wfs_server.errors import BackendError
from wfs_server.measurement import Measurement
from wfs_server.protocol.slopes import TRACKING, Slopes
from wfs_server.rig import PATIENCE_S, Rig
from wfs_server.sensor.calibration import Calibration
from wfs_server.sensor.sensor import Sensor
from wfs_server.simulator.simulator import Simulator

Say = Callable[[str], object]
_STEADY: dict[str, dict[str, object]] = {
    "simulator": {"optics": "fast"},
    "mirror": {"lockstep": True},
    "reference": {"renew": False},
    "camera": {"timeout_s": PATIENCE_S},
}
"""With these, every daemon gets the same frames and keeps the same reference."""
_DIFFERENT_FRAMES = 16
_BORDERLINE = 1e-4
"""The fraction of the flags that may differ. Rounding decides a match that lies on a flag's very limit."""


def _percentiles(micros: Sequence[float]) -> str:
    return "{:,.0f} µs median, {:,.0f} µs p99".format(*np.percentile(micros, [50, 99]))


def _agree(name: str, runs: Sequence[Sequence[Measurement | Slopes]], config: Config, say: Say) -> bool:
    """Report how far the card's run lies from the CPU's, and tell whether they agree."""
    tilts, flags = (np.array([[getattr(each, part) for each in run] for run in runs]) for part in ("tilts", "flags"))
    alike = flags[0] == flags[1]
    apart = np.max(np.abs(tilts[0] - tilts[1]) * alike[:, None]) / config.sensor.plate_scale
    say(f"{name}: {np.mean(flags[0] == 0):.1%} valid, {apart:.1g} px apart, {np.sum(~alike)} flags differ")
    return bool(apart <= 2 * TOLERANCE and np.mean(~alike) <= _BORDERLINE and not flags[0].all())


def race(name: str, config: Config, rounds: int, say: Say) -> bool:
    """Time the card and the CPU in turns on calibrated, refined frames, and tell whether they agree."""
    config = with_changes(config, {"sensor": {"refine": True}, "simulator": {"optics": "fast"}})
    simulator, shape = Simulator(config), config.camera.shape
    frames = [simulator.expose(0.137 * number).pixels for number in range(min(rounds, _DIFFERENT_FRAMES))]
    dark = Calibration(dark=np.random.default_rng(0).uniform(0, 1, shape))
    card, cpu = (Sensor(with_changes(config, {"sensor": {"backend": each}}), dark) for each in ("cuda", "cpu"))
    for sensor in (card, cpu):
        sensor.set_reference(frames[0])
    plain, mapped = (page_aligned(shape, frames[0].dtype) for _ in range(2))
    entries = {"cuda, from any memory": (card, plain), "cuda, from a camera's": (card, mapped), "cpu": (cpu, plain)}
    micros: dict[str, list[float]] = {entry: [] for entry in entries}
    results: dict[str, list[Measurement]] = {entry: [] for entry in entries}
    with card.setup.choice.backend.reading_in_place([mapped]):
        for number in range(rounds):
            for entry, (sensor, buffer) in entries.items():
                buffer[:] = frames[number % len(frames)]
                start = time.perf_counter()
                measurement = sensor.setup.meter.measure(buffer, new_frame=False)
                micros[entry].append(1e6 * (time.perf_counter() - start))
                results[entry] += [measurement] * (number < len(frames))
    *of_the_card, of_the_cpu = results.values()
    agrees = _agree(name, [[each for run in of_the_card for each in run], of_the_cpu * 2], config, say)
    for entry, times in micros.items():
        say(f"  {entry}: {_percentiles(times)}")
    return agrees


def _messages(config: Config, backend: str, link: str, frames: int, environment: Mapping[str, str]) -> list[Slopes]:
    config = with_changes(config, _STEADY)
    with tempfile.TemporaryDirectory() as folder, Rig(Path(folder), config, sensor={"backend": backend}) as rig:
        rig.with_mirror().environment.update(environment)
        if link == "milk":
            rig.with_shared_memory()
        rig.start("serve")
        rig.start("simulate")
        mirror, tilts = rig.mirror(), rig.tilts()
        rig.wait_for(tilts, lambda message: message.state == TRACKING)
        flat = np.zeros(len(mirror.request("describe")["actuators"]))

        def next_message() -> Slopes:
            number = mirror.move(flat)
            return rig.wait_for(tilts, lambda message: message.frame >= number)

        return [next_message() for _ in range(frames)]


def compare_daemons(config: Config, link: str, frames: int, say: Say, stand_in: Mapping[str, str] = {}) -> bool:
    """Tell whether a daemon on the card agrees with one on the CPU. A `stand_in`'s environment gives no times."""
    runs = {backend: _messages(config, backend, link, frames, stand_in) for backend in ("cuda", "cpu")}
    agrees = _agree(f"Daemons over {link}", list(runs.values()), config, say)
    for backend, run in {} if stand_in else runs.items():
        micros = [(message.t_published_ns - message.t_received_ns) / 1e3 for message in run]
        say(f"  {backend}, receipt to publishing: {_percentiles(micros)}")
    return agrees


def _driver_version() -> str:
    if not shutil.which("nvidia-smi"):
        return "unknown: there is no nvidia-smi"
    query = ["nvidia-smi", "--query-gpu=driver_version", "--format=csv,noheader"]
    return subprocess.run(query, capture_output=True, text=True, check=False).stdout.strip()


def check_gpu(configs: Mapping[str, Config], frames: int, say: Say) -> None:
    """Report on the card for each config by name, or raise BackendError if there is none or it measures wrongly."""
    say(f"GPU report of wfs-server {__version__}, on {platform.platform()}")
    try:
        backend = CudaBackend()
    except BackendError as error:
        raise error.at("no card was checked") from error
    say(f"Card: {backend.description}\nDriver: {_driver_version()}\nCuPy: {backend.memory.cupy.__version__}")
    agreements = [race(name, config, frames, say) for name, config in configs.items()]
    agreements += [compare_daemons(Config(), link, frames, say) for link in ("zmq", "milk")]
    if not all(agreements):
        raise BackendError(
            "the cuda backend and the CPU differ.", 'Use backend = "cpu", and please send us this report.'
        )
    say(f"The cuda backend agrees with the CPU on this card: {backend.description}.")
