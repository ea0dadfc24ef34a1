"""Races the sensor against the GEMM baseline, OpenCV and pyRTC, from frame in to shifts out, on one thread.

python -m benchmarks.race [PLOT.png]
"""

import subprocess
import sys
import tempfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks import CLEARED
from benchmarks.common import Entry, Footage, print_table, race, scene_keys, sized
from benchmarks.contestants import Gemm, OpenCv, PyRtc
from benchmarks.plots import draw_race
from wfs_server import Sensor
from wfs_server.backends.cpu import CpuBackend, instruction_sets
from wfs_server.resources import shipped

_NO_TILTS = "all flagged"
ROUNDS = 100
MAX_ERROR = 0.15
"""px rms against the Z-tilts. A contestant that is further off has not done the work."""
PATTERNS: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    "checkerboard": lambda y, x: 1000 + 2000 * ((x + y) % 2),
    "stripes": lambda y, x: 1000 + 2000 * (x % 2),
    "diagonal stripes": lambda y, x: 1000 + 500 * ((x + y) % 5),
    "grid of dots": lambda y, x: 1000 + 2000 * ((x % 4 == 0) & (y % 4 == 0)),
    "ramp": lambda y, x: 1000 + 2 * x + y,
}
"""Counts at each pixel. All tie many shifts, and none can give a tilt."""


def multiply_add_rate() -> float:
    native = [] if instruction_sets()[0] == "portable" else ["-march=native"]
    options = [
        "-O3",
        "-std=c++20",
        *native,
        f"-DWFS_{instruction_sets()[0].upper()}",
        f"-I{shipped('kernels') / 'cpu'}",
    ]
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["g++", *options, Path(__file__).with_name("peak.cpp"), "-o", f"{folder}/peak"], check=True)
        return float(subprocess.check_output([f"{folder}/peak"]))


class Race:
    def __init__(self) -> None:
        self.entries: dict[str, Entry] = {}
        self.errors: dict[str, str] = {}
        self.baselines: dict[str, str] = {}
        self.instructions: dict[str, str] = {}

    def _enter(self, name: str, entry: Entry, shifts: Callable, footage: Footage, baseline: str) -> None:
        error = np.sqrt(np.mean((np.array([shifts(frame) for frame in entry.frames]) - footage.shifts) ** 2))
        if not error < MAX_ERROR:
            sys.exit(f"{name} is {error:.3f} px from the truth")
        self.entries[name], self.errors[name], self.baselines[name] = entry, f"{error:.3f}", baseline

    def add_sensor(self, name: str, footage: Footage, baseline: str = "GEMM baseline", **settings: object) -> Sensor:
        sensor = footage.sensor(**settings)

        def shifts(frame: np.ndarray) -> np.ndarray:
            return sensor.process(frame).shifts

        self._enter(name, Entry(sensor.process, footage.frames), shifts, footage, baseline)
        self.instructions[name] = sensor.setup.choice.backend.description
        return sensor

    def add_peer(self, name: str, kind: type, footage: Footage, baseline: str = "") -> None:
        sensor = footage.sensor()
        try:
            peer = kind(sensor.geometry, sensor.reference)
        except ImportError as error:
            print(f"{name} is left out: {error}. Install the extra `benchmark`.")
            return
        frames = [getattr(peer, "arrange", np.asarray)(frame) for frame in footage.frames]
        offsets = sensor.setup.regions[0].plan.offsets
        self._enter(name, Entry(peer, frames), lambda frame: peer(frame) - offsets, footage, baseline or name)
        self.instructions[name] = peer.instructions()

    def add_with_noise(self, name: str, footage: Footage, **settings: object) -> None:
        """Each gets its own sensor, since one that sees noise and the Sun in turn keeps inspecting its frames."""
        self.add_sensor(name, footage, "GEMM baseline", **settings)
        self.add_noise(f"{name}, pure noise", footage.sensor(**settings))

    def add_noise(self, name: str, sensor: Sensor) -> None:
        noise = np.random.default_rng(0).integers(1000, 3000, (16, *sensor.config.camera.shape), np.uint16)
        if any(sensor.process(frame).valid_count for frame in noise):
            sys.exit(f"{name} marks noise as valid")
        self.entries[name] = Entry(sensor.process, list(noise))
        self.errors[name], self.baselines[name] = _NO_TILTS, "GEMM baseline"
        self.instructions[name] = sensor.setup.choice.backend.description


def race_patterns(footage: Footage, mismatch: str) -> None:
    """Times the meter alone, because a sensor may refuse such a reference."""
    plan = footage.sensor(mismatch=mismatch).setup.regions[0].plan
    backend, side = CpuBackend(), plan.window + 2 * plan.search
    scene = backend.meter(plan)
    noise = np.random.default_rng(0).integers(1000, 3000, (16, *plan.shape), np.uint16)
    entries = {"noise": Entry(scene.measure, list(noise))}
    for name, pattern in PATTERNS.items():
        # As many copies as there are of noise, so that they are no nearer in the cache.
        frames = [pattern(*np.indices(plan.shape)).astype(np.uint16) for _ in noise]
        meter = backend.meter(replace(plan, reference=pattern(*np.indices((side, side))).astype(float)))
        entries[f"{name}, frame"] = Entry(scene.measure, frames)
        entries[f"{name}, reference"] = Entry(meter.measure, footage.frames[: len(noise)])
        entries[f"{name}, both"] = Entry(meter.measure, frames)
    for name, (measure, frames) in entries.items():
        if any(measure(frame).valid.any() for frame in frames):
            sys.exit(f"{name} is marked as valid")
    median = {name: np.median(values) for name, values in race(entries, ROUNDS // 5).items()}
    roles = ("frame", "reference", "both")
    rows = [[name, *(f"{median[f'{name}, {role}'] / median['noise']:.2f}" for role in roles)] for name in PATTERNS]
    print_table([f"{mismatch.upper()}: time over that of noise", "As the frame", "As the reference", "As both"], rows)


def enter_all() -> Race:
    field, usual = Race(), Footage()
    field.add_peer("GEMM baseline", Gemm, usual)
    field.add_with_noise("SDF", usual)
    field.add_with_noise("ADF²", usual, mismatch="adf2")
    field.add_sensor("SDF, refined", usual, refine=True)
    field.add_sensor("SDF, smoothed", usual, smoothing=1.2)
    for simd in instruction_sets()[1:]:
        field.add_with_noise(f"SDF, {simd}", usual, simd=simd)
    field.add_peer("OpenCV", OpenCv, usual, "GEMM baseline")
    field.add_peer("pyRTC kernel", PyRtc, usual, "GEMM baseline")
    others = {
        "16 px window": Footage(sensor={"window": 16}),
        "±4 search": Footage(sensor={"search": 4}, simulator=scene_keys() | {"r0": 0.2}),
        "8-bit pixels": Footage(camera={"bits": 8}),
        "1.5% contrast": Footage(simulator=scene_keys() | {"contrast": 0.015}),
        "sunspot": Footage(simulator=scene_keys("sunspot")),
    }
    for name, footage in others.items():
        field.add_peer(f"GEMM, {name}", Gemm, footage)
        field.add_sensor(f"SDF, {name}", footage, f"GEMM, {name}")
    return field


def main(plot: Path | None = None) -> None:
    field = enter_all()
    times = race(field.entries, ROUNDS)
    median = {name: float(np.median(values)) for name, values in times.items()}
    rows = [
        [
            name,
            f"{median[name]:,.0f}",
            f"{np.percentile(values, 99):,.0f}",
            f"{median[field.baselines[name]] / median[name]:.2g}",
            field.errors[name],
            field.instructions[name],
        ]
        for name, values in times.items()
        if not name.startswith("GEMM, ")
    ]
    print(f"Cleared from the environment: {', '.join(CLEARED) or 'nothing'}.\n")
    print_table(["Contestant", "Median µs", "p99 µs", "Times the baseline's speed", "Rms error, px", "Ran on"], rows)
    if plot:
        default = {name: time for name, time in median.items() if field.baselines[name] == "GEMM baseline"}
        default = {name: time for name, time in default.items() if field.errors[name] != _NO_TILTS}
        draw_race(default, {name for name in default if name.startswith(("SDF", "ADF"))}, plot)
    footage = Footage(sized(16, 2))
    for mismatch in ("sdf", "adf2"):
        race_patterns(footage, mismatch)
    for peer in ("OpenCV", "pyRTC kernel"):
        if peer in median:
            print(f"SDF is {median[peer] / median['SDF']:.0f} times as fast as {peer}.")
    print(f"Refinement takes {median['SDF, refined'] / median['SDF']:.2f} times as long as SDF alone.")
    print(f"Smoothing takes {median['SDF, smoothed'] / median['SDF']:.2f} times as long.")

    rate, pairs = multiply_add_rate(), 85 * 24**2 * 17**2
    floor = pairs / rate * 1e6
    print(f"One core does {rate / 1e9:.0f} G int16 multiply-adds/s, so a full search needs at least {floor:.0f} µs.")
    print(f"Pure noise, which needs a full search, runs at {floor / median['SDF, pure noise']:.0%} of that rate.")
    pruned = 85 * (320 * 36 + 9 * 24**2) / rate * 1e6
    print(
        f"The bounds and the 3×3 need {pruned:.1f} µs at that rate: {pruned / median['SDF']:.0%} of the time for SDF."
    )


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
