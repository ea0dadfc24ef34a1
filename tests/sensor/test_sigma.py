"""`sigma` against the real error, with HCIPy's optics and Z-tilts as the truth. Run it with -s for the figures.

Its constants were fitted on generated scenes, and on other turbulence than this.
"""

import numpy as np
import pytest

from tests.hcipy_frames import HALF_LIT, footage, scene_spectrum
from tests.scenes import real_scene, rms
from tests.stand_ins import config_of
from wfs_server import Sensor
from wfs_server.seeing.running import WholeRunR0

pytestmark = pytest.mark.slow

FRAMES, SEED = 12, 41
AIRS = [None, 0.2, 0.1, 0.06]
METHODS = [{"mismatch": mismatch, "refine": refine} for mismatch in ("sdf", "adf2") for refine in (False, True)]
GRANULATION, UMBRA, PENUMBRA = (-5, 4), (1, -1), (-2, 7)
"""Arcsec from the middle of each scene."""


def measured(frames, **sensor_keys):
    sensor = Sensor(config_of(sensor=sensor_keys))
    sensor.set_reference(frames[0])
    return [sensor.setup.meter.measure(frame, new_frame=False) for frame in frames[1:]]


def ratios(spectrum, r0):
    """The real error over `sigma`: a row for each method, of the fully lit and the half-lit subapertures."""
    frames, truth = footage(spectrum, r0, FRAMES, SEED)
    found = []
    for method in METHODS:
        measurements = measured(frames, **method)
        valid = np.array([m.valid for m in measurements])[:, None].repeat(2, axis=1)
        assert valid[..., ~HALF_LIT].mean() > 0.9
        errors = np.ma.array([m.tilts for m in measurements] - truth[1:], mask=~valid)
        sigma = np.ma.array([m.sigma for m in measurements], mask=~valid)
        found.append(
            [
                np.sqrt(errors.var(0, ddof=1)[:, lit].mean() / (sigma[..., lit] ** 2).mean())
                for lit in (~HALF_LIT, HALF_LIT)
            ]
        )
    print(f"r0 = {r0}: from {np.min(found):.2f} to {np.max(found):.2f}", np.round(found, 2).tolist())
    return np.array(found)


@pytest.mark.parametrize("r0", AIRS)
def test_sigma_predicts_the_error_on_granulation(r0):
    found = ratios(scene_spectrum(*real_scene("granulation"), GRANULATION, contrast=0.03), r0)
    assert found.min() >= 0.7
    assert found.max() <= 1.4


@pytest.mark.parametrize("at", [UMBRA, PENUMBRA], ids=["umbra", "penumbra"])
@pytest.mark.parametrize("r0", AIRS)
def test_the_error_on_a_sunspot_is_at_most_twice_sigma(r0, at):
    assert ratios(scene_spectrum(*real_scene("sunspot"), at), r0).max() <= 2


@pytest.mark.parametrize("r0", [0.2, 0.06])
def test_r0_from_measured_tilts_is_that_of_the_true_ones_in_poor_light(r0):
    spectrum = scene_spectrum(*real_scene("granulation"), GRANULATION, contrast=0.03)
    frames, truth = footage(spectrum, r0, FRAMES, SEED, electrons=4000)
    measurements = measured(frames)
    assert rms([m.sigma for m in measurements]) > 0.02
    ours, ideal = (WholeRunR0(config_of()) for _ in range(2))
    ours.add(measurements)
    from_measured = ours.r0
    for measurement, tilts in zip(measurements, truth[1:], strict=True):
        measurement.tilts[:], measurement.sigma[:] = tilts, 0
    ideal.add(measurements)
    assert from_measured == pytest.approx(ideal.r0, rel=0.03)
