import numpy as np
import pytest

from tests.figures import assert_figure
from tests.gauss_newton import gauss_newton_step
from tests.scenes import SCENES, by_scene, random_sky, real_sky, rms
from wfs_server import Sensor, measure_shifts
from wfs_server.backends.cpu import instruction_sets
from wfs_server.config.reader import parse_config

SHIFTS = np.random.default_rng(0).uniform(-6.5, 6.5, (2, 200))


def noisy(images, noise, seed=1):
    return images + np.random.default_rng(seed).normal(0, noise, images.shape)


@pytest.mark.parametrize("scene", SCENES)
@pytest.mark.parametrize(("window", "plane"), [(16, False), (24, False), (25, True)])
def test_noise_free_shifts_are_refined_to_a_few_thousandths(scene, window, plane):
    sky = real_sky(scene)
    result = measure_shifts(sky.views(window, SHIFTS), sky.view(window + 16), refine=True, subtract_plane=plane)
    assert result.valid.mean() > 0.99
    assert rms((result.shifts - SHIFTS)[:, result.valid]) < 0.002


@pytest.mark.parametrize("options", [{"backend": "numpy"}, *({"simd": name} for name in instruction_sets())], ids=str)
def test_the_tabulated_step_is_the_plain_gauss_newton_step(options):
    images, reference = noisy(random_sky().views(24, SHIFTS[:, :60]), 0.005), random_sky().view(40)
    expected = gauss_newton_step(images, reference, measure_shifts(images, reference).shifts)
    assert rms(measure_shifts(images, reference, refine=True, **options).shifts - expected) < 0.001


@pytest.mark.parametrize("mismatch", ["sdf", "adf2", "adf", "cfi", "cff"])
@pytest.mark.parametrize("subpixel", ["2qi", "1ls"])
def test_refinement_improves_every_method(mismatch, subpixel):
    images, reference = random_sky().views(24, SHIFTS / 4), random_sky().view(40)
    plain, refined = (measure_shifts(images, reference, mismatch, subpixel, refine=on) for on in (False, True))
    assert rms(refined.shifts - SHIFTS / 4) < rms(plain.shifts - SHIFTS / 4) / 5 < 0.03


@pytest.mark.parametrize("noise", [0.005, 0.01])
def test_a_noisy_reference_does_not_make_refinement_harmful(noise):
    sky, errors = real_sky("granulation"), {False: [], True: []}
    for seed in range(12):
        images, reference = noisy(sky.views(24, SHIFTS), noise, seed), noisy(sky.view(40), noise, 100 + seed)
        for refine, found in errors.items():
            found.append(measure_shifts(images, reference, refine=refine).shifts - SHIFTS)
    assert rms(errors[True]) < 1.1 * rms(errors[False])


def test_where_the_reference_is_mostly_noise_the_interpolated_shift_stands():
    images, reference = random_sky().views(24, SHIFTS), noisy(random_sky().view(40), 0.02)
    plain, refined = (measure_shifts(images, reference, refine=on) for on in (False, True))
    assert plain.valid.all()
    np.testing.assert_array_equal(refined.shifts, plain.shifts)


@pytest.mark.parametrize("mismatch", ["sdf", "adf2", "cfi", "cff"])
def test_plane_subtraction_removes_a_slope_in_the_light(mismatch):
    images, reference = random_sky().views(24, SHIFTS[:, :20] / 3), random_sky().view(40)
    sloped = images + 0.004 * np.arange(24) - 0.003 * np.arange(24)[:, None]
    expected, found = (
        measure_shifts(g, reference, mismatch, normalize=False, subtract_plane=True) for g in (images, sloped)
    )
    assert expected.valid.all()
    assert found.shifts == pytest.approx(expected.shifts, abs=1e-3)


def touching_cells_errors(sky, refine_window):
    """The errors and the sigmas, px, of 100 touching 20 px cells with shifts of 0.5 px rms and 0.5% noise."""
    config = parse_config(
        {
            "sensor": {"window": 14, "search": 3, "refine": True, "refine_window": refine_window, "backend": "cpu"},
            "geometry": {"layout": "square", "count": 100, "pitch": 20, "centre": [99.5, 99.5]},
            "camera": {"shape": [200, 200]},
        }
    )
    shifts = np.random.default_rng(2).normal(0, 0.5, (12, 2, 100))
    frames = [sky.frame(config, moved, noise=0.005, seed=seed) for seed, moved in enumerate(shifts)]
    sensor = Sensor(config)
    sensor.set_reference(frames[0])
    results = [sensor.process(frame) for frame in frames[1:]]
    assert all(result.valid.all() for result in results)
    errors = np.array([result.shifts for result in results]) - shifts[1:] + shifts[0].mean(axis=1, keepdims=True)
    return errors, np.array([result.sigma for result in results]) / config.sensor.plate_scale


@pytest.mark.parametrize("refine_window", [18, 20])
@pytest.mark.parametrize("scene", ["generated", "granulation"])
def test_a_wider_refinement_cuts_the_error_of_touching_cells(scene, refine_window):
    sky = random_sky() if scene == "generated" else real_sky(scene)
    window, _ = touching_cells_errors(sky, None)
    errors, sigmas = touching_cells_errors(sky, refine_window)
    print(f"{rms(window):.4f} px on the window, {rms(errors):.4f} px on {refine_window} px, sigma {rms(sigmas):.4f}")
    expected = (0.0160, 0.0133) if scene == "generated" else by_scene(scene, (0.0214, 0.0157), (0.0235, 0.0197))
    assert_figure((rms(window), rms(errors)), expected, margin=0.1)
    assert rms(errors) <= 0.85 * rms(window)
    assert_figure(rms(sigmas), rms(errors), margin=0.1)
