"""Frames, an interleaved timer and process figures."""

import os
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from wfs_server import Config, Sensor
from wfs_server.config import parse_config
from wfs_server.config.reader import with_changes
from wfs_server.simulator.simulator import Simulator

SCENES = Path(os.environ.get("WFS_TEST_SHARED") or Path(__file__).parents[2] / "shared") / "scenes"
BLOCK = 10
SMALLEST_VARIABLE = "WFS_BENCHMARK_SMALLEST"
"""If this is set, a benchmark takes each of its steps as briefly as it can. Its figures then mean nothing."""
T = TypeVar("T")


def sized(full: T, smallest: T) -> T:
    """Return the size at which to run."""
    return smallest if os.environ.get(SMALLEST_VARIABLE) else full


def scene_keys(name: str = "granulation") -> dict[str, Any]:
    """`[simulator]` keys for a real scene, or for a generated one where the real ones are missing."""
    if name == "sunspot":
        path = SCENES / "sst_sunspot.fits"
        return {"scene": str(path), "scene_scale": 0.059} if path.exists() else {"feature": "sunspot"}
    path = SCENES / "sunrise_imax_quiet.fits"
    return {"contrast": 0.03} | ({"scene": str(path), "scene_scale": 0.055} if path.exists() else {})


def camera_keys() -> dict[str, Any]:
    """`[simulator]` keys for a camera that sends frames to a daemon, and nothing else."""
    return {"truth_endpoint": None} | sized({}, {"replay_frames": 4})


class Footage:
    """Frames through unrelated stretches of turbulence, so that no frame helps to predict the next."""

    def __init__(self, count: int = sized(64, 3), **tables: Mapping[str, Any]) -> None:
        self.config = parse_config(tables | {"simulator": tables.get("simulator") or scene_keys()})
        simulator = Simulator(self.config)
        exposures = [simulator.expose(0.137 * number) for number in range(count)]
        self.frames = [exposure.pixels for exposure in exposures]
        shifts = np.array([exposure.true_tilts for exposure in exposures]) / self.config.sensor.plate_scale
        self.shifts = shifts - shifts[0].mean(axis=1, keepdims=True)
        """(frames, 2, n): the truth about the zero point of the first frame."""

    def sensor(self, **settings: Any) -> Sensor:
        config: Config = with_changes(self.config, {"sensor": {"backend": "cpu"} | settings})
        sensor = Sensor(config)
        sensor.set_reference(self.frames[0])
        return sensor


class Entry(NamedTuple):
    run: Callable[[np.ndarray], Any]
    frames: Sequence[np.ndarray]


def race(entries: Mapping[str, Entry], rounds: int) -> dict[str, np.ndarray]:
    """Microseconds per frame. The entries take turns of `BLOCK` frames, so that all meet the same machine."""
    times: dict[str, list[float]] = {name: [] for name in entries}
    for turn in range(sized(rounds, 1)):
        for name, (run, frames) in entries.items():
            for number in range(turn * BLOCK, (turn + 1) * BLOCK):
                frame = frames[number % len(frames)]
                start = time.perf_counter()
                run(frame)
                times[name].append(time.perf_counter() - start)
    return {name: np.array(seconds) * 1e6 for name, seconds in times.items()}


def memory_mb(pid: int | str, key: str = "VmRSS") -> float:
    line = next(line for line in Path(f"/proc/{pid}/status").read_text().splitlines() if line.startswith(key))
    return int(line.split()[1]) * 1024 / 1e6


def stolen_s() -> float:
    """For how long a hypervisor has kept the average core waiting, since the host started."""
    return int(Path("/proc/stat").read_text().split()[8]) / os.sysconf("SC_CLK_TCK") / (os.cpu_count() or 1)


def own_core() -> dict[str, Any]:
    """`[realtime]` keys that give the frame loop a core, which needs no privilege."""
    return {"cpus": [max(os.sched_getaffinity(0))]}


def print_table(columns: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    for row in [columns, ["---"] * len(columns), *rows]:
        print("| " + " | ".join(map(str, row)) + " |")
    print()
