"""The side of `releases.py` that runs in each release's own Python. It uses only what every release has."""

import json
import os
import sys
import time
from pathlib import Path

import numpy as np

from wfs_server import Calibration, Sensor, load_config


def main() -> None:
    os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])
    folder = Path(sys.argv[1])
    arrays = dict(np.load(folder / "frames.npz"))
    frames = arrays.pop("frames")
    sensor = Sensor(load_config(folder / "sensor.toml"), Calibration(**arrays))
    sensor.set_reference(frames[0])
    measure = sensor.setup.meter.measure
    for request in sys.stdin:
        answer = []
        for frame in frames:
            start = time.perf_counter()
            found = measure(frame)
            micros = (time.perf_counter() - start) * 1e6
            answer.append(np.where(found.valid, found.shifts, np.nan).tolist() if request == "shifts\n" else micros)
        print(json.dumps(answer), flush=True)


if __name__ == "__main__":
    main()
