"""`calibrate geometry` in this process, and the judging of what it makes of a random sensor."""

import numpy as np

from tests.random_sensors import random_sensor
from wfs_server import Calibration, Sensor
from wfs_server.calibration.lenslets.footage import Footage
from wfs_server.calibration.lenslets.lattice import lattices
from wfs_server.calibration.lenslets.proposal import Known
from wfs_server.calibration.lenslets.trial import best_trial
from wfs_server.errors import InputError


def proposal_for(frames, dark=None, kind=None, **known):
    """What the command would write. It raises InputError where the command would refuse."""
    footage, offset = Footage.of(frames, len(frames)), 0 if dark is None else dark.astype("f4")
    found = lattices(footage.mean - offset, frames=[frame - offset for frame in footage.samples], kind=kind)
    trial = best_trial(found, footage, Known(**known), dark)
    if refusal := trial.refusal():
        raise refusal
    return trial.proposal


def valid_part(config, cube, dark):
    sensor = Sensor(config, Calibration(dark=dark))
    sensor.set_reference(cube[0])
    return np.mean([sensor.process(frame).valid for frame in cube])


def verdict_on(seed):
    """One of right, refused and wrong, and words about the sensor and the result."""
    truth = random_sensor(seed)
    try:
        found = proposal_for(truth.cube, truth.dark, bits=12)
    except InputError as error:
        return "refused", f"{truth.name}: {error.problem}"
    missed, phantoms = truth.faults_of(found.config.geometry.points())
    valid = valid_part(found.config, truth.cube, truth.dark)
    words = f"{truth.name}: as {found.lattice.kind}, {missed} missed, {phantoms} phantoms, {valid:.0%} valid"
    return "right" if missed == phantoms == 0 and valid >= 0.9 else "wrong", words
