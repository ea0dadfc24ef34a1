"""What calibration adds to the time per frame, with 5% flat errors, a dark pattern and 0.1% hot pixels."""

import numpy as np

from benchmarks.common import Entry, Footage, race, scene_keys, sized
from wfs_server import Calibration, Sensor
from wfs_server.simulator.simulator import Simulator


def main() -> None:
    clean = Footage()
    faulty = Footage(simulator=scene_keys() | {"flat_error": 0.05, "dark_current": 0.03, "hot_pixels": 0.001})
    simulator, images = Simulator(faulty.config), {}
    for simulator.illumination in ("dark", "flat"):
        images[simulator.illumination] = np.mean([simulator.expose(0).pixels for _ in range(sized(100, 4))], axis=0)
    sensors = {"clean": clean.sensor(), "calibrated": Sensor(faulty.config, Calibration(**images))}
    sensors["calibrated"].set_reference(faulty.frames[0])
    footage = {"clean": clean, "calibrated": faulty}
    times = race({name: Entry(sensor.process, footage[name].frames) for name, sensor in sensors.items()}, 1000)
    for name, sensor in sensors.items():
        errors = np.array([sensor.process(frame).shifts for frame in footage[name].frames]) - footage[name].shifts
        print(f"{name}: {np.median(times[name]):.1f} µs, {np.sqrt(np.mean(errors**2)):.4f} px rms from the Z-tilts")
    print(f"Calibration adds {np.median(times['calibrated']) / np.median(times['clean']) - 1:.0%}.")


if __name__ == "__main__":
    main()
