"""What it costs when a milk frame must be copied first, from the daemon's own timing of each frame."""

import itertools
import os
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.common import Footage, own_core, print_table, sized
from wfs_server.devices.milk import StreamWriter, stream_path
from wfs_server.rig import Rig

FRAMES = sized(6000, 400)
PERIOD_S = 0.0005
PLACES = {"In place": 2, "Copied": 0}
"""The remainder of the frame's number by four."""


def main() -> None:
    """Every fourth frame comes late, and so is copied. The one after the next is measured where it lies."""
    frames = Footage(16).frames
    with tempfile.TemporaryDirectory() as folder, Rig(Path(folder), realtime=own_core()).with_shared_memory() as rig:
        os.environ.update(rig.environment)
        stream = StreamWriter(stream_path(rig.config.camera.stream), frames[0].shape, frames[0].dtype)
        rig.start("serve")
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
        tilts = rig.tilts(newest=False)
        numbers, messages = itertools.count(1), []
        # A busy host skips frames, and may need several rounds for some of each kind.
        while not {m.frame % 4 for m in messages} >= set(PLACES.values()):
            rig.check()
            for number in itertools.islice(numbers, FRAMES):
                time.sleep(PERIOD_S * (2 if number % 4 == 0 else 1))
                stream.write(frames[number % 15], number, time.time_ns())
            received = list(iter(lambda: tilts.poll(0.5), None))
            messages += received[len(received) // 2 :]
    micros = {
        name: np.median([m.t_published_ns - m.t_received_ns for m in messages if m.frame % 4 == place]) / 1e3
        for name, place in PLACES.items()
    }
    row = [*micros.values(), micros["Copied"] - micros["In place"]]
    print_table([*(f"{name}, µs" for name in micros), "The copy"], [[f"{value:.0f}" for value in row]])


if __name__ == "__main__":
    main()
