"""Warp instructions and bus traffic of the cuda backend for one calibrated frame, counted without a card.

The real CuPy compiles the kernel, and an interpreter runs its PTX. That counts work, and says nothing of time. The
interpreter is not distributed. With a card, use `check-gpu`.
"""

import argparse
import importlib
import sys
from dataclasses import replace
from typing import Any

import numpy as np

from benchmarks.common import print_table, scene_keys, sized
from wfs_server import Calibration, Sensor, load_config
from wfs_server.backends.cuda import CudaBackend
from wfs_server.backends.cuda_tables import margin
from wfs_server.backends.interface import MINIMUM, SUMS
from wfs_server.backends.numpy import NumpyBackend
from wfs_server.config.reader import with_changes
from wfs_server.plan import Plan
from wfs_server.sensor.pattern.measures import relative
from wfs_server.simulator.simulator import Simulator

DETECTOR = {"flat_error": 0.03, "dark_current": 0.02, "hot_pixels": 0.001}
CASES: dict[str, tuple[str, dict[str, Any]]] = {
    "sdf": ("sst85", {}),
    "adf2": ("sst85", {"sensor": {"mismatch": "adf2"}}),
    "noise": ("sst85", {}),
    "smoothed": ("sst85", {"sensor": {"smoothing": 1.2, "refine": True}}),
    "dirt": ("sst85", {"sensor": {"refine": True}}),
    "dkist": ("dkist", {}),
    "regions": ("wide-field", {"geometry": {"count": 7}, "modes": {"zernike": 3}}),
}
SECTOR = 32
"""The least that a card reads at once, in bytes."""
COLUMNS = ["Case", "Windows", "Warp instructions", "FP64", "Pixel bytes", "In sectors", "Bytes back"]
COLUMNS += ["Same minimum and flags", "From the oracle, px"]


def simulated_calibration(simulator: Simulator) -> Calibration:
    """A dark and a flat of the simulator's camera."""
    before, images = simulator.illumination, {}
    for kind in ("dark", "flat"):
        simulator.illumination = kind
        images[kind] = np.mean([simulator.expose(0).pixels for _ in range(4)], axis=0)
    simulator.illumination = before
    return Calibration(dark=images["dark"], flat=images["flat"])


def plans_and_frame(case: str) -> tuple[list[Plan], np.ndarray]:
    """A plan for each region. In a frame of noise the bounds rule nothing out."""
    name, changes = CASES[case]
    config = with_changes(load_config(name), {"sensor": {"backend": "cpu"}})
    config = with_changes(config, sized({}, {"geometry": {"count": 7}}))
    config = with_changes(with_changes(config, {"simulator": scene_keys() | DETECTOR}), changes)
    simulator = Simulator(config)
    sensor = Sensor(config, simulated_calibration(simulator))
    sensor.set_reference(simulator.expose(0).pixels)
    frame = simulator.expose(0.4).pixels
    if case == "noise":
        level = 2**config.camera.bits / 2
        frame = np.random.default_rng(0).normal(level, level / 10, frame.shape).astype(frame.dtype)
    if case == "dirt":
        (region,) = sensor.setup.regions
        other_scene = region.cells(simulator.expose(0.9).pixels)[:, : config.sensor.window, : config.sensor.window]
        return [replace(region.plan, standing=relative(other_scene) / 3)], frame
    return [region.plan for region in sensor.setup.regions], frame


def bytes_read(plan: Plan, frame: np.ndarray) -> tuple[int, int]:
    """From a frame that is read in place: the windows' pixels, and the whole sectors that their rows touch."""
    side = plan.window + 2 * margin(plan)
    x, y = np.asarray(plan.origins - margin(plan), np.int64).T[:, :, None]
    first, length = (y + np.arange(side)) * frame.strides[0] + x * frame.itemsize, side * frame.itemsize
    return first.size * length, SECTOR * int(np.sum((first + length - 1) // SECTOR - first // SECTOR + 1))


def count(case: str, interpreter: Any) -> list[str]:
    plans, frame = plans_and_frame(case)
    backend, totals, same, worst = CudaBackend(), np.zeros(6, np.int64), True, 0.0
    for plan in plans:
        # The first meter warms the kernels with three launches, which one window makes short.
        nothing: dict[str, Any] = dict.fromkeys(("offsets", "masked", "at_stop_edge", "calibration", "standing"))
        backend.meter(replace(plan, origins=plan.origins[:1], **nothing))
        meter, oracle, windows = backend.meter(plan), NumpyBackend().meter(plan), len(plan.origins)
        same &= np.array_equal(meter.search(frame)["index"], oracle.search(frame)["index"])
        executed = interpreter.executed()
        totals += (
            windows,
            sum(executed.values()),
            executed["fp64"],
            *bytes_read(plan, frame),
            windows * (MINIMUM.itemsize + 4 * (SUMS if plan.method.refine else 3)),
        )
        found, wanted = meter.finisher(frame, meter.alone.minima, sums=meter.alone.sums), oracle.measure(frame)
        same &= np.array_equal(found.flags, wanted.flags)
        worst = max(worst, float(np.abs(found.shifts - wanted.shifts).max()))
    return [case, *(f"{total:,}" for total in totals), "yes" if same else "NO", f"{worst:.1g}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("interpreter", help="the folder that holds ptx_gpu.py")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=sized(list(CASES), ["sdf"]))
    arguments = parser.parse_args()
    sys.path.insert(0, arguments.interpreter)
    try:
        interpreter = importlib.import_module("ptx_gpu")
    except ModuleNotFoundError as error:
        parser.error(f"{error}. This needs CuPy, and ptx_gpu.py in {arguments.interpreter}.")
    print_table(COLUMNS, [count(case, interpreter) for case in arguments.cases])


if __name__ == "__main__":
    main()
