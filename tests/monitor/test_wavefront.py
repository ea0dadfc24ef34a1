"""The map and the bars, against wavefronts whose heights and slopes are written out by hand."""

import base64
import io
import json

import numpy as np
import pytest
from PIL import Image

from tests.monitor.test_monitor import fetch, metrics
from tests.sensor.test_regions import TABLES, frame
from tests.stand_ins import config_of
from wfs_server import Flag
from wfs_server.monitor.flagged import flagged_places
from wfs_server.pupil.wavefront import WavefrontFit, mean_of_regions

pytestmark = pytest.mark.slow


def height(x, y):
    """µm, at metres. No flip or turn leaves it the same."""
    return 2 * x - y + 3 * x * y + 4 * x**2 + 8 * y**3


def tilts_of(config):
    x, y = ((np.array(config.geometry.points()) - config.geometry.centre) * 0.0955 / config.geometry.pitch).T
    return 0.206265 * np.array([2 + 3 * y + 8 * x, -1 + 3 * x + 24 * y**2])


@pytest.mark.parametrize("geometry", [{}, {"layout": "square", "count": 37, "rotation": 7.0}], ids=str)
@pytest.mark.parametrize("unknown", [[], [3, 17, 18, 25, 30]])
def test_the_map_has_the_wavefronts_sign_size_and_axes(geometry, unknown):
    config = config_of(geometry=geometry)
    fit, tilts = WavefrontFit(config), tilts_of(config)
    tilts[:, unknown] = np.nan
    image = fit.map(tilts)
    axis, shown = np.linspace(-1, 1, 2 * len(image) + 1)[1::2] * fit.half_width, np.isfinite(image)
    truth = height(axis, axis[:, None])[shown]
    assert image[shown] == pytest.approx(truth - truth.mean(), abs=0.02 * truth.std())
    x, y = (np.array(config.geometry.points()) - config.geometry.centre).T * 0.0955 / config.geometry.pitch
    assert np.flatnonzero(~shown[np.searchsorted(axis, y), np.searchsorted(axis, x)]).tolist() == unknown


def test_half_a_pupil_does_not_make_large_modes_of_noise():
    tilts = np.random.default_rng(0).normal(0, 0.01, (2, 85))
    tilts[:, 42:] = np.nan
    assert np.abs(WavefrontFit(config_of()).coefficients(tilts)).max() < 0.05


def test_a_flagged_tilt_is_left_out_of_the_mean_of_regions():
    mean = mean_of_regions(np.array([[1.0, 2, 9, 3, 9, 9]] * 2), np.array([0, 0, 1, 0, 1, 1]), 2)
    # The regions' own means are 1.5 and 3, and that of all is 2.
    np.testing.assert_array_equal(mean, [[2 - 0.5 / 2, 2 + 0.5, np.nan]] * 2)


def test_flagged_windows_are_named_by_subaperture_and_region():
    flags = np.zeros((3, 9), "<u2")
    flags[:, 7] = flags[1] = flags[2, [3, 5]] = Flag.DARK
    assert flagged_places(flags.ravel(), 3) == [("dark", "all in region 1; 7 in every region; 3, 5 in region 2")]


@pytest.mark.parametrize("matrix", [False, True])
def test_the_monitor_shows_a_tilt_of_the_regions_that_have_lock(rig, camera, tmp_path, matrix):
    np.save(tmp_path / "matrix.npy", np.kron([[10, 0], [0, 10], [10, 10]], np.ones(9) / 9))
    rig.configure(**TABLES, modes={"matrix": str(tmp_path / "matrix.npy")} if matrix else {"diameter": 0.4})
    rig.start("serve")
    url, seen = rig.start_monitor(), {}

    def shown(_):
        seen.update(json.loads(fetch(f"{url}state.json"))["cells"] or {})
        return seen.get("valid_by_region") == [9, 0, 9] and metrics(url)["wfs_valid_subapertures",] == 6

    camera.until(frame())
    camera.until(frame(np.ones((3, 2, 9)) * [[2], [-1]], (0, "dark", 2)), shown)
    wavefront = seen["wavefront"]
    if matrix:
        assert (wavefront["names"], wavefront["zernikes"]) == (["0", "1", "2"], False)
        assert wavefront["modes"] == pytest.approx([8.2, -4.1, 4.1], abs=0.15)
    else:
        # A slope s over a circle of radius r has an rms of s·r/2.
        assert wavefront["names"][:3] == ["tip", "tilt", "defocus"]
        assert wavefront["modes"][:3] == pytest.approx(np.array([0.82, -0.41, 0]) / 0.206265 * 0.1, abs=0.01)
    picture = np.array(Image.open(io.BytesIO(base64.b64decode(wavefront["picture"].split(",")[1]))), int)
    redness = picture[..., 0] - picture[..., 2]
    assert redness[64, 100] > redness[28, 64] > 0 > redness[100, 64] > redness[64, 28]
    assert (metrics(url)["wfs_subapertures",], metrics(url)["wfs_regions",]) == (9, 3)
