"""Camera, daemon and example controller running free: their rate, the loop's delay and its start.

python -m benchmarks.closed_loop [OTHER_CHECKOUT/.venv/bin/python]

The cases take turns, and another release joins them on the default sensor.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from astropy.io import fits

from benchmarks.common import memory_mb, print_table, sized
from wfs_server.rig import Child, Rig

SECONDS, TURNS = sized(4, 1), sized(5, 1)
UNLIMITED = 10_000.0
"""Frames/s that no host reaches."""
PUPIL = {"diameter": 0.98, "obstruction": 0.3, "spiders": 4}


class Case(NamedTuple):
    name: str
    simulator: dict[str, Any]
    measured_mirror: bool = False
    python: str = sys.executable


FLAT_OUT = {"optics": "fast", "frame_rate": UNLIMITED}
CASES = [
    Case("Fast, flat out", FLAT_OUT),
    Case("The same, pupil and measured mirror", FLAT_OUT | PUPIL, measured_mirror=True),
    *sized([Case("Fast, 2 kHz", {"optics": "fast"}), Case("Full", {"optics": "full"})], []),
]


def write_mirror(path: Path) -> dict[str, Any]:
    """Measured shapes of 15 by 15 actuators, out of register."""
    axis = (np.arange(96) - 47.5) * 0.012
    profiles = 0.4 ** (((axis - np.linspace(-0.525, 0.525, 15)[:, None]) / 0.075) ** 2)
    shapes = np.einsum("ay,bx->abyx", profiles, profiles).reshape(-1, 96, 96)
    fits.writeto(path, shapes.astype("f4"), fits.Header([("CDELT1", 0.012)]))
    return {"influence": str(path), "offset": [0.01, 0.0], "rotation": 2.0}


def run_free(case: Case) -> list[float]:
    # Isolated, so that each Python imports its own release.
    Child.start_process = lambda command, **options: subprocess.Popen([case.python, "-I", *command[1:]], **options)
    with tempfile.TemporaryDirectory() as folder, Rig(Path(folder), simulator=case.simulator) as rig:
        rig.with_mirror().with_shared_memory()
        if case.measured_mirror:
            rig.configure(mirror=write_mirror(Path(folder) / "shapes.fits"))
        for command in ("serve", "simulate", "loop"):
            rig.start(command)
        mirror = rig.mirror()
        time.sleep(1)
        mirror.request("reset_exposure")
        time.sleep(SECONDS)
        report = mirror.request("report")
        memory = sum(memory_mb(child.process.pid, "VmHWM") for child in rig.children)
    frames = report["exposure_s"] * rig.config.simulator.frame_rate
    delay, answer_us = report["loop_delay_frames"]["mean"], report["answer_delay_us"]["p50"]
    return [frames / SECONDS, report["answers"] / SECONDS, delay, answer_us, report["strehl"], memory]


def seconds_to_close() -> float:
    """Time the demo from its start to its first figures, which it shows once the loop is closed."""
    start = time.monotonic()
    command = [sys.executable, "-m", "wfs_server", "demo", "--closed-loop", "--seconds", "1"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as demo:
        assert demo.stdout
        times = [time.monotonic() - start for line in demo.stdout if "Strehl" in line]
    return times[0]


def main() -> None:
    cases = [*(Case("The other release, flat out", FLAT_OUT, python=python) for python in sys.argv[1:2]), *CASES]
    turns = np.array([[run_free(case) for case in cases] for _ in range(TURNS)])
    ratios = np.median(turns[:, :, 0] / turns[:, :1, 0], axis=0)
    rows = []
    for case, ratio, figures in zip(cases, ratios, np.median(turns, axis=0), strict=True):
        texts = map(format, figures, [".0f", ".0f", ".2f", ".0f", ".2f", ".0f"])
        rows.append([case.name, f"{ratio:.2f}", *texts])
    headings = ["Case", "Of the first's rate", "Frames/s", "Commands/s", "Delay, frames", "Answer, µs", "Strehl", "MB"]
    print_table(headings, rows)
    print(f"The demo's loop is closed after {seconds_to_close():.1f} s.")


if __name__ == "__main__":
    main()
