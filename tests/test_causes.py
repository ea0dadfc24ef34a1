"""Causes are told apart by their class or their kind, whatever their words."""

import pickle

import numpy as np
import pytest
import zmq

from tests.stand_ins import config_of
from wfs_server import Sensor, WfsError
from wfs_server.errors import ConfigError, RegionOutsideError, UnusableFrameError
from wfs_server.pupil.wavefront import mean_of_regions


def test_an_error_keeps_its_class_problem_and_remedy_when_it_is_placed_and_pickled():
    error = pickle.loads(pickle.dumps(UnusableFrameError("it is dark.", "Open the shutter.").at("a.fits")))
    assert type(error) is UnusableFrameError
    assert error.problem == "a.fits: it is dark."
    assert error.remedy == "Open the shutter."
    assert str(error) == "a.fits: it is dark. Open the shutter."


@pytest.mark.parametrize(
    ("tables", "kind", "remedy"),
    [
        ({"sensor": {"regions": [[0, 0], [30, 0]]}}, RegionOutsideError, "Move it inward"),
        ({"geometry": {"pitch": 30}}, ConfigError, "Use a pitch of 47"),
        ({"sensor": {"windw": 3}}, ConfigError, "Did you mean window?"),
        ({"camera": {"endpoint": "leaves the subaperture's cell"}}, ConfigError, 'Write "tcp://'),
    ],
)
def test_a_refused_config_has_a_class_and_a_remedy_of_its_own(tables, kind, remedy):
    with pytest.raises(ConfigError) as refusal:
        config_of(**tables)
    assert refusal.type is kind
    assert refusal.value.remedy.startswith(remedy)
    assert remedy not in refusal.value.problem


def test_a_daemon_whose_port_is_already_in_use_is_not_taken_for_ready(rig):
    with zmq.Context.instance().socket(zmq.PUB) as holder:
        holder.bind(rig.config.endpoints.slopes)
        with pytest.raises(WfsError, match=r"did not become ready.*already in use"):
            rig.start("serve")


def test_the_mean_over_regions_takes_no_tip_tilt_from_a_flagged_window():
    pattern = np.array([[0.1, -0.1, 0.0, 0.0], [0.3, -0.3, 0.0, 0.0]])
    flags = np.array([0, 0, 0, 2, 0, 0, 2, 2], np.uint16)
    tilts = np.hstack([pattern + 1, pattern - 1]) * (flags == 0)
    mean = mean_of_regions(tilts, flags, 2)
    assert mean[:, :3] == pytest.approx(pattern[:, :3] + (3 - 2) / 5)
    assert np.isnan(mean[:, 3]).all()


def test_a_time_that_is_no_number_is_refused():
    with pytest.raises(WfsError, match="time is nan"):
        Sensor().process(np.zeros((464, 480)), np.nan)
