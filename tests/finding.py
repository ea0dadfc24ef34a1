"""`calibrate geometry` in this process, and the judging of what it makes of a random sensor."""

from dataclasses import replace

import numpy as np

from tests.random_sensors import random_sensor
from wfs_server import Calibration, Sensor
from wfs_server.calibration.lenslets.candidates import candidates
from wfs_server.calibration.lenslets.footage import Footage, Known
from wfs_server.calibration.lenslets.trial import best_trial
from wfs_server.errors import InputError


def trial_for(frames, dark=None, kind=None, **told):
    footage = replace(Footage.of(frames, len(frames)), dark=dark)
    known = Known(kind=kind, **told)
    return best_trial(candidates(footage, known), footage, known)


def proposal_for(frames, dark=None, kind=None, **told):
    """What the command would write. It raises InputError where the command would refuse."""
    trial = trial_for(frames, dark, kind, **told)
    if refusal := trial.refusal():
        raise refusal
    return trial.proposal


def valid_fraction(config, cube, dark):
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
    valid = valid_fraction(found.config, truth.cube, truth.dark)
    words = f"{truth.name}: as {found.lattice.kind}, {missed} missed, {phantoms} phantoms, {valid:.0%} valid"
    return "right" if missed == phantoms == 0 and valid >= 0.9 else "wrong", words
