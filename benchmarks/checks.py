"""What the frame check and a known standing pattern add to a default frame, and what one look costs."""

import time

import numpy as np

from benchmarks.common import Entry, Footage, race, scene_keys
from wfs_server import Sensor

FRAMES = 32
"""Enough to learn the stops and the dirt from."""


def taught(footage: Footage) -> tuple[Sensor, float]:
    """A sensor that has inspected every frame, and the median ms that each took."""
    sensor, seconds = footage.sensor(), []
    for frame in footage.frames:
        measurement, start = sensor.process(frame), time.perf_counter()
        sensor.inspect(frame, measurement)
        seconds.append(time.perf_counter() - start)
    return sensor, 1e3 * float(np.median(seconds))


def main() -> None:
    clean, dirty = Footage(FRAMES), Footage(FRAMES, simulator=scene_keys() | {"dirt": 0.01})
    (sensor, look_ms), (dusty, _) = taught(clean), taught(dirty)
    assert sensor.setup.stops is not None
    assert dusty.setup.regions[0].standing is not None
    entries = {
        "bare": Entry(sensor.setup.regions[0].meter.measure, clean.frames),
        # Copies, so that no entry finds its frame in the cache.
        "checked": Entry(sensor.setup.meter.measure, [frame.copy() for frame in clean.frames]),
        "dusty": Entry(dusty.setup.meter.measure, dirty.frames),
    }
    median = {name: np.median(times) for name, times in race(entries, 1000).items()}
    checked, held = (median[name] / median["bare"] - 1 for name in ("checked", "dusty"))
    print(f"The frame check adds {checked:.1%} to {median['bare']:.1f} µs, and with a known pattern {held:.1%}.")
    print(f"A look takes {look_ms:.1f} ms, beside the frame loop.")


if __name__ == "__main__":
    main()
