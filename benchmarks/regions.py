"""What nine regions cost for each window, and what 50 modes add to a default frame."""

import numpy as np

from benchmarks.common import Entry, Footage, race, sized
from wfs_server import Sensor, load_config
from wfs_server.config.reader import with_changes
from wfs_server.simulator.simulator import Simulator


def main() -> None:
    wide, usual = load_config("wide-field"), Footage()
    simulator = Simulator(wide)
    frames = [simulator.expose(0.137 * number).pixels for number in range(sized(16, 2))]
    cases = {
        "nine": (wide, frames),
        "one": (with_changes(wide, {"sensor": {"regions": [[0, 0]]}}), frames),
        "modes": (with_changes(usual.config, {"modes": {"zernike": 50}}), usual.frames),
        "tilts": (usual.config, usual.frames),
    }
    entries = {}
    for name, (config, footage) in cases.items():
        sensor = Sensor(with_changes(config, {"modes": {"zernike": 0}}) if name in ("nine", "one") else config)
        sensor.set_reference(footage[0])
        entries[name] = Entry(sensor.setup.meter.measure, footage)
    median = {name: np.median(times) for name, times in race(entries, 300).items()}
    print("Nine regions: {nine:.0f} µs. One: {one:.0f} µs.".format(**median), end=" ")
    print(f"A window takes {median['nine'] / 9 / median['one']:.2f} times as long.")
    print(f"50 modes add {median['modes'] / median['tilts'] - 1:.1%} to {median['tilts']:.0f} µs.")


if __name__ == "__main__":
    main()
