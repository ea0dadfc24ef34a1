"""Scenes that give no reference, or no good match, and what helps."""

import numpy as np
import pytest
from scipy import ndimage, special

from tests.scenes import random_sky
from wfs_server import Config, Sensor, measure_shifts


@pytest.mark.slow
def test_few_frames_of_the_straight_limb_are_tried_and_the_first_with_a_scene_is_taken():
    config, random = Config(), np.random.default_rng(0)
    sensor, limb = Sensor(config), np.zeros(config.camera.shape)
    for x, y in np.round(config.geometry.points()).astype(int):
        limb[y - 21 : y + 21, x - 21 : x + 21] = 100 + 1700 * special.ndtr(np.arange(-21, 21) / 2)
    for _ in range(100):
        assert not sensor.process(random.normal(limb, 8).clip(0).astype("u2")).valid_count
    assert sensor.supervisor.refused < 20
    sensor.process(random_sky().frame(config, noise=0.005))
    assert sensor.setup.referenced


def test_noise_on_a_smooth_scene_is_no_poor_match():
    random = np.random.default_rng(0)
    scene = ndimage.gaussian_filter(random.normal(size=(96, 96)), 6)
    scene = 1 + 0.05 * scene / scene.std()
    images = np.array([random.normal(np.roll(scene, step, (0, 1))[16:-16, 16:-16], 0.02) for step in (-2, 0, 4)])

    found = measure_shifts(images, scene)
    assert found.valid.all()
    assert np.abs(found.shifts - [-2, 0, 4]).max() < 0.5
