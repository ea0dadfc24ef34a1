"""A shadow over most of the pupil does not move the field stops."""

import numpy as np
import pytest

from tests.stand_ins import config_of
from wfs_server.sensor.stops.edges import Rays
from wfs_server.simulator.simulator import Simulator


def test_the_noise_in_dark_lenslets_is_not_taken_for_the_edges_of_field_stops():
    config = config_of(simulator={"dead": list(range(60))})
    half_widths = Rays.of(config).edges_in(Simulator(config).expose(0).pixels).half_widths
    assert np.isnan(half_widths[:, :60]).all()
    assert half_widths[:, 60:] == pytest.approx(20.5, abs=0.2)
