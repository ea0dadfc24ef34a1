"""The controller and the pair of images. test_getting_started.py runs the other examples."""

import re

import numpy as np
import pytest
from astropy.io import fits

from wfs_server import Config

pytestmark = pytest.mark.slow


@pytest.fixture
def wfs_config():
    small = {"geometry": {"count": 7, "centre": [79.5, 79.5]}, "camera": {"shape": [160, 160]}}
    return Config.model_validate(small | {"mirror": {"lockstep": True}, "reference": {"renew": False}})


def test_the_controller_takes_out_a_pointing_error(wfs, run_python):
    mirror, tilts = wfs.mirror(), wfs.tilts()
    flat = np.zeros(len(mirror.request("describe")["actuators"]))
    mirror.request("conditions", turbulence=0.0)
    frame = mirror.move(flat)
    wfs.wait_for(tilts, lambda message: message.frame >= frame)
    wfs.ask("new_reference")
    mirror.request("conditions", pointing=[1.0, -0.5])
    run_python("examples/controller.py", wfs.path, "--steps", 30)
    assert mirror.request("report")["tip_tilt"] == pytest.approx([-1.0, 0.5], abs=0.01)


def waves(dx, dy):
    """A scene that is known between its pixels, moved by (dx, dy)."""
    random, (y, x) = np.random.default_rng(0), np.mgrid[:51, :64]
    parts = zip(*random.normal(0, 0.4, (2, 60)), random.uniform(0, 2 * np.pi, 60), strict=True)
    return 1000 + 5 * sum(np.cos(kx * (x - dx) + ky * (y - dy) + phase) for kx, ky, phase in parts)


def test_a_pair_of_images_gives_its_shift_or_a_flag(tmp_path, run_python):
    for name, image in {"before": waves(0, 0), "after": waves(2.3, -4.6), "blank": np.ones((51, 64))}.items():
        fits.writeto(tmp_path / f"{name}.fits", image)
    output = run_python("examples/image_pair.py", "before.fits", "after.fits")
    assert [float(value) for value in re.findall(r"[xy] (\S+) ±", output)] == pytest.approx([2.3, -4.6], abs=0.003)
    assert "NO_BOWL" in run_python("examples/image_pair.py", "before.fits", "blank.fits", code=1)
