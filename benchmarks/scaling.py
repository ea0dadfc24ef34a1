"""Time and memory per subaperture for a sensor of DKIST's size: 1,232 windows of 20 px, search ±3."""

import os

import numpy as np

from benchmarks.common import Entry, Footage, print_table, race, scene_keys, sized


def footage(count: int, side: int, frames: int) -> Footage:
    return Footage(
        frames,
        sensor={"window": 20, "search": 3},
        geometry={"count": count, "pitch": 31.0, "centre": [side / 2 - 0.5] * 2},
        camera={"shape": [side, side]},
        simulator=scene_keys() | {"r0": 0.3},
    )


def main() -> None:
    # Both sequences fill about 46 MB, so that neither has its frames in a nearer cache.
    small, large = footage(85, 320, sized(224, 2)), footage(1232, 1200, sized(16, 2))
    cases = {"85, one thread": (small, 1), "1,232, one thread": (large, 1), "1,232, two threads": (large, 2)}
    sensors = {name: frames.sensor(threads=threads) for name, (frames, threads) in cases.items()}
    # A worker stays awake for 2 ms after a frame, so it is raced apart from the single threads.
    times = {}
    for names in (list(cases)[:2], list(cases)[2:]):
        times |= race({name: Entry(sensors[name].process, cases[name][0].frames) for name in names}, 200)
    rows = []
    for name, sensor in sensors.items():
        frames, count = cases[name][0], sensor.geometry.count
        result = sensor.process(frames.frames[1])
        error = np.sqrt(np.mean((result.shifts - frames.shifts[1])[:, result.valid] ** 2))
        median, p99 = np.percentile(times[name], [50, 99])
        memory = sensor.setup.meter.inner.bytes / count
        rows.append(
            [
                name,
                f"{median:.0f}",
                f"{p99:.0f}",
                f"{1000 * median / count:.0f}",
                f"{memory:,.0f}",
                f"{error:.3f}",
                result.valid_count,
            ]
        )
    print_table(["Subapertures", "Median µs", "p99 µs", "ns each", "Bytes each", "Rms error, px", "Valid"], rows)
    print(f"{len(os.sched_getaffinity(0))} cores. 2 kHz allows 500 µs.")


if __name__ == "__main__":
    main()
