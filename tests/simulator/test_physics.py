import hcipy
import numpy as np
import pytest
from astropy.io import fits
from scipy import stats

from tests.scenes import SCENES, Sky, real_scene, rms, shared_file, simulator_keys
from tests.stand_in_scenes import RING_POWERS, RINGS, SKEW
from tests.stand_ins import config_of
from wfs_server import Sensor
from wfs_server.errors import InputError
from wfs_server.simulator.atmosphere import Atmosphere, _screen
from wfs_server.simulator.optics import Optics
from wfs_server.simulator.scene import Scene, generate_granulation, load_scene
from wfs_server.simulator.simulator import Simulator

OPTICS = Optics(field=64, plate_scale=0.41, wavelength=500e-9, width=0.0955)


def ring_powers(image, scale):
    frequencies = np.fft.fftfreq(len(image), scale)
    radius, power = np.hypot(frequencies, frequencies[:, None]), abs(np.fft.fft2(image / image.mean() - 1)) ** 2
    return np.histogram(radius, RINGS, weights=power / image.size**2)[0]


def test_the_stated_power_spectrum_and_skew_are_the_real_images():
    shared_file(f"scenes/{SCENES['granulation'][0]}")
    real, scale = real_scene("granulation")
    assert ring_powers(real, scale) == pytest.approx(RING_POWERS, rel=0.02)
    assert stats.skew(real, axis=None) == pytest.approx(SKEW, abs=0.01)


def test_generated_granulation_has_the_power_spectrum_and_the_skew_of_the_real_one():
    generated = generate_granulation(60, seed=5)
    assert ring_powers(generated.image, generated.scale) == pytest.approx(RING_POWERS, rel=0.3)
    assert stats.skew(generated.image, axis=None) == pytest.approx(SKEW, abs=0.25)


def test_a_tilted_subaperture_gives_the_image_of_an_independent_fourier_model():
    image, scale = real_scene("granulation")
    tilt = np.array([[1.3], [-0.5]])
    found = OPTICS.images(OPTICS.plane(tilt), OPTICS.spectrum(Scene(image=image, scale=scale)), 40)[0]
    # That model puts the middle of the scene half a scene pixel further on.
    expected = Sky(image, scale).view(40, tilt[:, 0] / 0.41, at=(-scale / 0.82,) * 2)
    assert rms(found / found.mean() - expected / expected.mean()) < 0.03 * expected.std()
    assert OPTICS.z_tilts(OPTICS.plane(tilt)) == pytest.approx(tilt, abs=1e-5)
    assert OPTICS.g_tilts(OPTICS.plane(tilt)) == pytest.approx(tilt, abs=1e-5)


def test_the_atmosphere_has_kolmogorovs_structure_function_and_moves_with_the_wind():
    atmosphere = Atmosphere(samples=200, step=0.004, r0=0.1, velocity=np.array([8.0, 4.0]), seed=(0,))
    screens = np.array([atmosphere.phase(time) for time in np.arange(300) * 1.37])
    # Second differences, which the largest eddies and their tilt do not reach: their variance is 4 D(r) - D(2r).
    for lag in (10, 25, 60):
        expected = 6.88 * (lag * 0.004 / 0.1) ** (5 / 3) * (4 - 2 ** (5 / 3))
        for s in (screens, screens.mT):
            assert np.mean((s[:, 2 * lag :] - 2 * s[:, lag:-lag] + s[:, : -2 * lag]) ** 2) == pytest.approx(
                expected, rel=0.12
            )
    assert np.std(atmosphere.phase(0.005)[5:, 10:] - atmosphere.phase(0)[:-5, :-10]) < 0.1


@pytest.mark.parametrize(("samples", "step"), [(256, 1.2), (256, 1.31), (135, 0.007)])
@pytest.mark.parametrize("cycles", [32, np.inf])
def test_a_phase_screen_is_hcipys(samples, step, cycles):
    highest, kolmogorov = cycles / (samples * step), hcipy.power_spectral_density_von_karman(0.1, np.inf)
    factory = hcipy.SpectralNoiseFactoryFFT(
        lambda grid: kolmogorov(grid) * (np.maximum(np.abs(grid.x), np.abs(grid.y)) < 2 * np.pi * highest),
        hcipy.make_uniform_grid([samples] * 2, [samples * step] * 2),
    )
    expected = factory.make_random(np.random.default_rng(3))().shaped
    screen = _screen(samples, step, 0.1, highest, np.random.default_rng(3))
    np.testing.assert_allclose(screen, expected, atol=1e-6 * expected.std())


def test_the_same_seed_gives_the_same_frames_and_another_does_not():
    first, second, other = (Simulator(config_of(simulator={"seed": seed})).expose(0.1) for seed in (3, 3, 4))
    np.testing.assert_array_equal(first.pixels, second.pixels)
    assert rms(first.true_tilts - other.true_tilts) > 0.1


@pytest.mark.parametrize("electrons", [40_000, 400])
def test_noise_is_that_of_the_photons_and_the_readout(electrons):
    simulator = Simulator(config_of(simulator={"illumination": "flat", "electrons": electrons}))
    pixels = np.array([simulator.expose(0).pixels[220:244, 228:252] for _ in range(6)])
    assert pixels.mean() == pytest.approx(0.45 * 4095, rel=0.01)
    assert pixels.std() / pixels.mean() == pytest.approx(np.sqrt(electrons + 20**2) / electrons, rel=0.05)


@pytest.mark.parametrize(
    "tables", [{}, {"sensor": {"plate_scale": 0.53, "window": 21}, "geometry": {"layout": "square", "count": 49}}]
)
def test_the_sensor_measures_the_published_truth_on_a_fits_scene(tables, tmp_path):
    config = config_of(simulator=simulator_keys("granulation", tmp_path), **tables)
    simulator, sensor = Simulator(config), Sensor(config)
    first, later = simulator.expose(0), simulator.expose(0.3)
    sensor.set_reference(first.pixels)
    assert sensor.reference.std() / sensor.reference.mean() == pytest.approx(0.03, rel=0.25)
    assert rms(sensor.process(later.pixels).tilts - later.true_tilts + first.true_tilts.mean(axis=1)[:, None]) < 0.025


def test_a_scene_takes_its_scale_from_the_header_of_an_extension(tmp_path):
    image = fits.ImageHDU(np.arange(100.0).reshape(1, 10, 10), fits.Header({"CDELT1": -2e-5, "CUNIT1": "deg"}))
    fits.HDUList([fits.PrimaryHDU(), image]).writeto(tmp_path / "scene.fits")
    assert load_scene(tmp_path / "scene.fits", None).scale == pytest.approx(0.072)


@pytest.mark.parametrize(
    ("data", "scale", "words"),
    [
        (None, 0.05, "holds no image"),
        (np.eye(500) + 1, None, "no pixel scale"),
        (np.eye(100) + 1, 0.05, "too small"),
        (np.full((500, 500), np.nan), 0.05, "NaN"),
        (np.ones((500, 500)), 0.05, "blank"),
        (b"not FITS", 0.05, "not a FITS"),
    ],
)
def test_a_bad_scene_file_is_named_with_its_fault(tmp_path, data, scale, words):
    path = tmp_path / "scene.fits"
    path.write_bytes(data) if isinstance(data, bytes) else fits.PrimaryHDU(data).writeto(path)
    with pytest.raises(InputError, match=f"scene.fits.*{words}"):
        Simulator(config_of(simulator={"scene": str(path), "scene_scale": scale}))
