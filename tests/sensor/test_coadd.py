import numpy as np
import pytest
from scipy import ndimage

from tests.scenes import random_sky, real_sky, rms
from wfs_server import Config, Sensor

CONFIG = Config()
SHIFTS = np.random.default_rng(0).normal(0, 1.5, (2, 85))
SHIFTS -= SHIFTS.mean(axis=1, keepdims=True)


def error_of_reference(frame):
    """Rms, as a part of the mean, against the noise-free scene."""
    sensor = Sensor(CONFIG)
    sensor.set_reference(frame)
    truth = real_sky("granulation").view(40)
    return rms((sensor.reference / sensor.reference.mean() - truth / truth.mean())[2:-2, 2:-2])


def test_the_reference_has_a_ninth_of_one_cells_noise():
    assert error_of_reference(real_sky("granulation").frame(CONFIG, SHIFTS, noise=0.005)) < 1.25 * 0.005 / np.sqrt(85)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda cell: ndimage.gaussian_filter(cell, 1.0),
        lambda cell: cell * np.clip(np.arange(40) / 8, 0.2, 1),
        lambda cell: 0.4 * cell + np.random.default_rng(0).normal(0, 8, cell.shape),
        lambda cell: cell.mean() * random_sky().view(40),
    ],
    ids=["blurred", "shaded at one edge", "vignetted", "unmatched"],
)
def test_spoilt_cells_are_left_out(spoil):
    frame = real_sky("granulation").frame(CONFIG, SHIFTS, noise=0.002)
    spoilt = np.argsort(np.hypot(*SHIFTS))[1::4]
    for x, y in Sensor(CONFIG).geometry.origins[spoilt] - 8:
        frame[y : y + 40, x : x + 40] = spoil(frame[y : y + 40, x : x + 40].astype(float))
    # The zero point, and so the grid, follows the matched cells' mean, which this finds again.
    sensor = Sensor(CONFIG)
    sensor.set_reference(frame)
    truth = real_sky("granulation").view(40, SHIFTS[:, sensor.process(frame).valid].mean(axis=1))
    found = sensor.reference / sensor.reference.mean()
    assert rms((found - truth / truth.mean())[2:-2, 2:-2]) < 2 * 0.002 / np.sqrt(64)
