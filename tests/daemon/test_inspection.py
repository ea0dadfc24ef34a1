"""How often the daemon looks for dirt, on a clock that the test turns."""

from types import SimpleNamespace

import numpy as np

from tests.stand_ins import config_of
from wfs_server import Sensor
from wfs_server.daemon.inspection import Inspection
from wfs_server.simulator.simulator import Simulator


def test_looks_are_frequent_at_first_and_after_a_new_zero_point_and_then_once_a_second(monkeypatch):
    config = config_of(geometry={"count": 7})
    sensor, pixels, now, looks = Sensor(config), Simulator(config).expose(0).pixels, [0.0], []
    sensor.set_reference(pixels)

    def take(_):
        looks.append(now[0])
        return SimpleNamespace(setup=sensor.setup, state="tracking", pixels=pixels, measurement=sensor.process(pixels))

    monkeypatch.setattr("wfs_server.daemon.inspection.time", SimpleNamespace(monotonic=lambda: now[0]))
    inspection = Inspection(SimpleNamespace(sensor=sensor, state="tracking", take=take))
    for now[0] in np.arange(0, 20, 0.25):
        if now[0] == 10:
            sensor.set_reference(pixels)
        inspection.tick()
    first = [*np.arange(0, 4, 0.25), *np.arange(4.75, 10)]
    assert looks == [*first, *np.add(first, 10)]
