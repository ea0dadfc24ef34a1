"""Several directions in each subaperture, on frames made from Fourier sums alone."""

import numpy as np
import pytest

from tests.scenes import random_sky, rms
from tests.stand_ins import config_of, stamps_at
from wfs_server import Calibration, Flag, Sensor
from wfs_server.devices.milk import StreamReader, stream_path
from wfs_server.errors import ConfigError
from wfs_server.offline.measuring import measure_all

OFFSETS, N = [[-26.0, 0.0], [0.0, 0.0], [26.5, 0.5]], 9
TABLES = {
    "sensor": {"window": 16, "search": 4, "regions": OFFSETS},
    "geometry": {"layout": "square", "count": N, "pitch": 80.0, "centre": [119.5, 119.5]},
    "camera": {"shape": [240, 240]},
}
CONFIG, STILL = config_of(**TABLES), np.zeros((3, 2, N))
SHIFTS = np.random.default_rng(0).uniform(-2, 2, (3, 2, N))


def frame(shifts=STILL, skies=(0, 1, 2), seed=0):
    """Each region shows a sky of its own: a seed, "dark" or "blank"."""
    total = np.zeros((240, 240), "<u2")
    for (dx, dy), moves, sky in zip(OFFSETS, shifts, skies, strict=True):
        geometry = TABLES["geometry"] | {"centre": [119.5 + dx, 119.5 + dy]}
        alone = config_of(sensor={"window": 16, "search": 4}, geometry=geometry, camera=TABLES["camera"])
        texture = random_sky(0, 1e-9) if isinstance(sky, str) else random_sky(sky)
        total += texture.frame(alone, moves, noise=0.003, light=0.01 if sky == "dark" else 1, seed=seed)
    return total


def by_region(values):
    return np.moveaxis(values.reshape(2, 3, N), 1, 0)


@pytest.mark.parametrize(
    "settings", [{"backend": "cpu"}, {"backend": "numpy"}, {"refine": True, "threads": 2}], ids=str
)
def test_each_region_follows_its_own_scene_from_its_own_zero_point(settings):
    sensor = Sensor(config_of(**TABLES | {"sensor": TABLES["sensor"] | settings}))
    start = np.array([[[0.4], [-0.3]], [[0], [0]], [[-0.6], [0.2]]])
    sensor.set_reference(frame(STILL + start))
    m = sensor.process(frame(SHIFTS + start, seed=1))
    assert m.valid.all()
    assert rms(by_region(m.shifts) - SHIFTS) < 0.03
    assert m.tip_tilt == pytest.approx(m.tilts.mean(axis=1), abs=1e-6)
    assert sensor.reference.shape == (3, 24, 24)


@pytest.mark.parametrize("sky", ["dark", "blank"])
@pytest.mark.parametrize("from_the_start", [True, False])
def test_a_region_on_blank_sky_is_flagged_and_the_others_are_untouched(sky, from_the_start):
    whole, partial = Sensor(CONFIG), Sensor(CONFIG)
    whole.set_reference(frame())
    partial.set_reference(frame(skies=(0, sky, 2)) if from_the_start else frame())
    expected, m = whole.process(frame(SHIFTS, seed=1)), partial.process(frame(SHIFTS, (0, sky, 2), seed=1))
    assert m.valid.reshape(3, N).sum(axis=1).tolist() == [N, 0, N]
    np.testing.assert_array_equal(by_region(m.tilts)[::2], by_region(expected.tilts)[::2])


def test_one_region_loses_lock_and_starts_again_while_the_others_keep_their_zero_point():
    sensor = Sensor(config_of(**TABLES, reference={"lost_s": 1.5}))
    frames = [frame(), *[frame(STILL + 1, (0, 7, 2), seed=1)] * 2]
    _, lost, again = (m.message for m in measure_all(sensor, frames, stamps_at(range(3))))
    assert (lost.state, lost.valid.reshape(3, N).sum(axis=1).tolist(), lost.zero_point) == ("tracking", [N, 0, N], 1)
    assert (again.valid.all(), again.reference, again.zero_point) == (True, 2, 2)
    assert by_region(again.tilts).mean(axis=(1, 2)) / 0.41 == pytest.approx([1, 0, 1], abs=0.03)


def test_a_mask_and_offsets_may_be_given_by_subaperture_or_by_window():
    for offsets in (np.full((2, N), 0.1) * np.arange(N), np.random.default_rng(1).normal(0, 0.2, (2, 3 * N))):
        sensor = Sensor(CONFIG)
        sensor.set_reference(frame())
        sensor.install(sensor.setup.with_calibration(Calibration(offsets=offsets)).with_mask([2, N + 4]))
        m = sensor.process(frame())
        assert np.flatnonzero(m.flags & Flag.MASKED).tolist() == [2, N + 2, N + 4, 2 * N + 2]
        assert rms((m.tilts + np.tile(offsets, 3 * N // offsets.shape[1]))[:, m.valid]) < 0.015


@pytest.mark.parametrize(
    ("region", "words"),
    [([30, 0], "into a neighbour|out of the frame"), ([0, -29], "neighbour|frame"), ([1e9, 0], "out of the frame")],
)
def test_a_region_that_leaves_the_cell_is_named(region, words):
    with pytest.raises(ConfigError, match=rf"sensor.regions\[1\].*leaves the subaperture's cell.*({words})"):
        config_of(**TABLES | {"sensor": TABLES["sensor"] | {"regions": [[0, 0], region]}})


def test_the_daemon_renews_a_region_alone_and_publishes_regions_and_modes_everywhere(
    rig, camera, tmp_path, monkeypatch
):
    monkeypatch.setenv("MILK_SHM_DIR", str(tmp_path))
    rig.configure(**TABLES, modes={"zernike": 2, "diameter": 1.0}, milk={"tilts": "t"}, reference={"lost_s": 0.1})
    rig.start("serve")
    first = camera.until(frame(skies=(0, "dark", 2)))
    assert (first.regions, first.valid.reshape(3, N).sum(axis=1).tolist()) == (3, [N, 0, N])
    camera.until(frame(), lambda message: message.valid.all())
    camera.until(frame(skies=(0, 7, 2)), lambda message: message.valid.all())
    moved = camera.measure(frame(STILL + 1, (0, 7, 2), seed=1))
    assert by_region(moved.tilts) == pytest.approx(0.41, abs=0.04)
    # Noll's tilt is 2x over the radius: 1 µm rms across 1 m is a slope of 4 µrad.
    assert moved.modes == pytest.approx([0.41 / 0.206265 / 4] * 2, rel=0.03)
    np.testing.assert_array_equal(StreamReader(stream_path("t_modes")).slices.ravel(), moved.modes)
    np.testing.assert_array_equal(StreamReader(stream_path("t")).slices[0], moved.tilts)
    geometry = rig.wait_for_status().geometry
    assert (geometry.regions, geometry.count, geometry.centres[0]) == (3, 3 * N, (13.5, 39.5))
