"""This checkout against another release, frame in to tilts out, on the same frames and in turns.

python -m benchmarks.releases OTHER_CHECKOUT/.venv/bin/python [CASE...]
"""

import json
import subprocess
import sys
import tempfile
import tomllib
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.common import Footage, print_table, scene_keys, sized
from wfs_server.config import dump_config

TURNS = sized(60, 1)
DKIST = tomllib.loads((Path(__file__).parents[1] / "config" / "dkist.toml").read_text(encoding="utf-8"))
CASES: dict[str, dict[str, Any]] = {
    "default": {},
    "refined": {"sensor": {"refine": True}},
    "modes": {"modes": {"zernike": 20}},
    "dkist": DKIST | {"simulator": DKIST["simulator"] | scene_keys()},
}
CALIBRATED = {"dkist"}


def write_case(name: str, folder: Path) -> np.ndarray:
    """Leave what `release_timer.py` reads in `folder`, and return the true shifts."""
    footage = Footage(sized(16 if name == "dkist" else 64, 2), **CASES[name])
    (folder / "sensor.toml").write_text(dump_config(footage.config), encoding="utf-8")
    arrays = {"frames": np.array(footage.frames)}
    if name in CALIBRATED:
        random, shape = np.random.default_rng(0), footage.config.camera.shape
        dark, response = random.normal(20, 2, shape), random.normal(1, 0.02, shape)
        frames = np.round(arrays["frames"] * response + dark).astype("u2")
        arrays = {"frames": frames, "dark": dark, "flat": 450 * response + dark}
    np.savez(folder / "frames.npz", **arrays)
    return footage.shifts


def ask(timer: subprocess.Popen, request: str) -> np.ndarray:
    assert timer.stdin
    assert timer.stdout
    print(request, file=timer.stdin, flush=True)
    return np.array(json.loads(timer.stdout.readline()))


def race(name: str, pythons: list[str]) -> list[str]:
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        truth = write_case(name, Path(folder))
        # Isolated, so that each Python imports its own release.
        commands = [[python, "-I", Path(__file__).with_name("release_timer.py"), folder] for python in pythons]
        pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        timers = [stack.enter_context(subprocess.Popen(command, **pipes)) for command in commands]
        errors = [np.sqrt(np.nanmean((ask(timer, "shifts") - truth) ** 2)) for timer in timers]
        turns = np.array([[np.median(ask(timer, "time")) for timer in timers] for _ in range(TURNS)])
    other, own = np.median(turns, axis=0)
    ratio = np.median(turns[:, 1] / turns[:, 0])
    return [name, f"{other:.1f}", f"{own:.1f}", f"{ratio:.3f}", *(f"{error:.4f}" for error in errors)]


def main() -> None:
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    rows = [race(name, [sys.argv[1], sys.executable]) for name in sys.argv[2:] or CASES]
    print_table(["Case", "Other µs", "This µs", "This / other", "Other's rms px", "This one's"], rows)


if __name__ == "__main__":
    main()
