"""Granulation and a sunspot, through a real daemon and real sockets."""

import numpy as np
import pytest

from tests.figures import assert_figure
from tests.scenes import SCENES, by_scene, real_sky, rms
from wfs_server import Flag

pytestmark = pytest.mark.slow

# Rms px on the real scene, as in docs/figures.md, and on its stand-in.
ERRORS = {
    ("granulation", "sdf"): (0.0203, 0.0210),
    ("granulation", "adf2"): (0.0221, 0.0227),
    ("sunspot", "sdf"): (0.0212, 0.0238),
    ("sunspot", "adf2"): (0.0224, 0.0301),
}


@pytest.mark.parametrize("scene", SCENES)
@pytest.mark.parametrize("mismatch", ["sdf", "adf2"])
def test_tilts_are_true_under_uneven_light_and_bad_subapertures_are_flagged(rig, camera, scene, mismatch):
    rig.configure(sensor={"mismatch": mismatch}, reference={"renew": False})
    rig.start("serve")
    sky, random = real_sky(scene), np.random.default_rng(0)
    camera.until(sky.frame(rig.config, noise=0.005))

    errors = {"even": [], "uneven": []}
    for seed, shifts in enumerate(random.uniform(-6.5, 6.5, (12, 2, 85)), start=1):
        for name, light in [("even", 1.0), ("uneven", random.uniform(0.85, 1.15, 85))]:
            message = camera.measure(sky.frame(rig.config, shifts, noise=0.005, light=light, seed=seed))
            assert not message.flags.any()
            errors[name].append(message.tilts / 0.41 - shifts)
    print(f"{scene} {mismatch}: {rms(errors['even']):.4f} px, uneven {rms(errors['uneven']):.4f} px")
    # 24,000 errors pin their rms to 1%, and a poorer interpolation adds little to the noise.
    assert_figure(rms(errors["even"]), by_scene(scene, *ERRORS[scene, mismatch]), margin=0.1)
    assert_figure(rms(errors["uneven"]), rms(errors["even"]), margin=0.05)

    light = np.ones(85)
    light[[10, 60]] = 0, 4
    message = camera.measure(sky.frame(rig.config, shifts + 0.5, noise=0.005, light=light))
    assert {int(i): message.flags[i] for i in np.flatnonzero(message.flags)} == {10: Flag.DARK, 60: Flag.SATURATED}
    assert not message.tilts[:, [10, 60]].any()
    assert message.tip_tilt == pytest.approx(np.delete(message.tilts, [10, 60], axis=1).mean(axis=1), abs=1e-6)

    black = camera.measure(np.zeros(rig.config.camera.shape, "<u2"))
    assert (black.state, black.tip_tilt) == ("no_light", (0, 0))
    assert (black.flags == Flag.DARK).all()


@pytest.mark.parametrize(
    ("settings", "backend", "errors"),
    [
        ({"mismatch": "cfi", "subpixel": "2ls"}, "numpy", (0.020, 0.023)),
        (
            {"mismatch": "cff", "apodization": "flat-top", "subpixel": "1qi", "subtract_plane": True},
            "numpy",
            (0.093, 0.112),
        ),
        ({"mismatch": "adf", "subpixel": "1ls", "refine": True, "backend": "cpu"}, "cpu", (0.011, 0.013)),
    ],
)
def test_the_papers_other_methods_run_in_the_daemon(rig, camera, settings, backend, errors):
    rig.configure(sensor=settings)
    rig.start("serve")
    sky, shifts = real_sky("granulation"), np.random.default_rng(0).uniform(-2, 2, (2, 85))
    camera.until(sky.frame(rig.config, noise=0.005))
    message = camera.measure(sky.frame(rig.config, shifts, noise=0.005, seed=1))
    assert_figure(rms(message.tilts / 0.41 - shifts), by_scene("granulation", *errors))
    assert rms(message.sigma) == pytest.approx(rms(message.tilts - 0.41 * shifts), rel=0.5)
    assert rig.wait_for_status().backend == backend
