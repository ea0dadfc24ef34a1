"""dkist.toml on one thread, calibrated and refined: against its GEMM, on poor input, and what a card leaves to the CPU.

No card is needed. The card's sums come from the kernel's source, run on the host, and no time of a card is in a figure.
"""

import sys
import tempfile
from dataclasses import replace

import numpy as np

from benchmarks.common import Entry, Footage, print_table, race, sized
from benchmarks.contestants import Gemm
from benchmarks.releases import CASES, DKIST
from tests.backends.cuda.host_cupy import HostCupy
from wfs_server import Calibration, Sensor
from wfs_server.backends import cuda_device
from wfs_server.backends.cuda import CudaBackend
from wfs_server.plan import Plan

ROUNDS = 60
FLAT_COUNTS = 450


class CalibratingGemm(Gemm):
    """The baseline with the same dark and gain."""

    def __init__(self, sensor: Sensor) -> None:
        super().__init__(sensor.geometry, sensor.reference)
        self._calibration = sensor.setup.regions[0].plan.calibration

    def windows(self, frame: np.ndarray) -> np.ndarray:
        windows = super().windows(frame)
        windows -= self._calibration.dark
        windows *= self._calibration.gain
        return windows


def left_by_a_card(plan: Plan, frames: list[np.ndarray]) -> dict[str, Entry]:
    """Return the CPU's work under `cuda`, for a frame that the card can read and for one that it cannot."""
    with tempfile.TemporaryDirectory() as folder:
        sys.modules["cupy"], cuda_device.DRIVER = HostCupy(folder), "no-driver.so"
        meter = CudaBackend().meter(plan)
        meter.measure(frames[1])
    # A card's writes leave its results in no near cache. So many copies in turn come close to that.
    results = {id(frame): (meter.alone.minima.copy(), meter.alone.sums.copy()) for frame in frames}
    staging = np.empty_like(frames[0])

    def finish(frame: np.ndarray) -> None:
        minima, sums = results[id(frame)]
        meter.finisher(frame, minima, sums=sums)

    def copy_and_finish(frame: np.ndarray) -> None:
        np.copyto(staging, frame)
        finish(frame)

    return {
        "Left by a card": Entry(finish, frames),
        "The same, with a copy of the frame": Entry(copy_and_finish, frames),
    }


def main() -> None:
    few = {"geometry": DKIST["geometry"] | {"count": 12}}
    footage, random = Footage(sized(16, 2), **CASES["dkist"] | sized({}, few)), np.random.default_rng(0)
    shape = footage.config.camera.shape
    dark, response = random.normal(20, 2, shape), random.normal(1, 0.02, shape)
    frames = [np.round(frame * response + dark).astype("u2") for frame in footage.frames]
    calibration = Calibration(dark=dark, flat=FLAT_COUNTS * response + dark)
    good, poor = (Sensor(footage.sensor().config, each) for each in (calibration, replace(calibration, flat=None)))
    for sensor in (good, poor):
        sensor.set_reference(frames[0])
    gemm, plan = CalibratingGemm(good), good.setup.regions[0].plan
    entries = {
        "GEMM, whole windows and 2QI": Entry(gemm, frames),
        "The cpu backend": Entry(good.setup.meter.measure, frames),
        "The same with no flat, and pixels that differ by 2%": Entry(poor.setup.meter.measure, frames),
    }
    times = {name: np.median(micros) for name, micros in race(entries | left_by_a_card(plan, frames), ROUNDS).items()}
    own = times["The cpu backend"]
    print_table(
        ["", "Median µs", "Over the cpu backend's"], [[n, f"{t:,.0f}", f"{t / own:.2f}"] for n, t in times.items()]
    )
    found = {"GEMM": [gemm(frame) - plan.offsets for frame in frames], "cpu": [good.process(f).shifts for f in frames]}
    for name, shifts in found.items():
        print(f"{name}: {np.sqrt(np.mean((np.array(shifts) - footage.shifts) ** 2)):.4f} px rms from the Z-tilts")
    print(f"The GEMM ran on {gemm.instructions()}, and the backend on {good.setup.choice.backend.description}.")


if __name__ == "__main__":
    main()
