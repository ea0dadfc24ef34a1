"""The controller, the C subscriber and the pair of images. test_getting_started.py runs the other examples."""

import re
import subprocess

import numpy as np
import pytest
from astropy.io import fits

from tests.manual.pages import ROOT
from tests.scenes import random_sky
from tests.tools import require_program, unavailable
from wfs_server import Config
from wfs_server.rig import PATIENCE_S

pytestmark = pytest.mark.slow


@pytest.fixture
def wfs_config(request):
    small = {"geometry": {"count": 7, "centre": [79.5, 79.5]}, "camera": {"shape": [160, 160]}}
    small["simulator"] = {"dead": getattr(request, "param", [])}
    return Config.model_validate(small | {"mirror": {"lockstep": True}, "reference": {"renew": False}})


def test_the_controller_takes_out_a_pointing_error(wfs, run_python):
    mirror, tilts = wfs.mirror(), wfs.tilts()
    flat = np.zeros(len(mirror.request("describe")["actuators"]))
    mirror.request("conditions", turbulence=0.0)
    frame = mirror.move(flat)
    wfs.wait_for(tilts, lambda message: message.frame >= frame)
    wfs.ask("new_reference")
    mirror.request("conditions", pointing=[1.0, -0.5])
    run_python("examples/controller.py", wfs.path, "--steps", 30, "--stale", PATIENCE_S)
    assert mirror.request("report")["tip_tilt"] == pytest.approx([-1.0, 0.5], abs=0.01)


@pytest.mark.parametrize("wfs_config", [[0, 1, 2, 3]], indirect=True)
def test_the_controller_holds_the_mirror_when_few_tilts_are_valid(wfs, run_python):
    mirror = wfs.mirror()
    mirror.request("conditions", pointing=[1.0, -0.5])
    output = run_python("examples/controller.py", wfs.path, "--steps", 10, "--stale", PATIENCE_S)
    assert output.count("too few tilts are valid") == 10
    assert mirror.request("report")["tip_tilt"] == [0, 0]


@pytest.mark.parametrize("arguments", [["controller.py"], ["subscriber.py"], ["camera.py", "cube.fits"]], ids=str)
def test_a_missing_config_gives_one_line_and_no_traceback(arguments, run_python):
    example, *rest = arguments
    (line,) = run_python(f"examples/{example}", "missing.toml", *rest, code=1).splitlines()
    assert line.startswith("error: missing.toml")


def c_libraries():
    pkg_config = require_program("pkg-config", "pkg-config")
    for msgpack in ("msgpack-c", "msgpack"):
        command = [pkg_config, "--cflags", "--libs", "libzmq", msgpack]
        found = subprocess.run(command, capture_output=True, text=True, check=False)
        if found.returncode == 0:
            return found.stdout.split()
    return unavailable("install the Debian packages libzmq3-dev and libmsgpack-dev")


def test_the_c_subscriber_prints_the_mean_of_the_valid_tilts(rig, camera, tmp_path):
    program, source = tmp_path / "subscriber", ROOT / "examples" / "subscriber.c"
    compiler = [require_program("cc", "gcc"), "-Wall", "-Wextra", "-Werror"]
    subprocess.run([*compiler, source, "-o", program, *c_libraries()], check=True)
    rig.start("serve")
    camera.until(random_sky().frame(Config()))
    moved = random_sky().frame(Config(), np.outer([2, -1], np.ones(85)), light=np.arange(85) >= 5)
    camera.measure(moved)
    with subprocess.Popen([program, rig.config.endpoints.slopes, "1"], stdout=subprocess.PIPE, text=True) as child:
        camera.until(moved, lambda _: child.poll() is not None)
        line = child.stdout.read()
    assert "tracking, 80 of 85 valid" in line
    assert [float(word) for word in line.split()[-3:-1]] == pytest.approx([0.82, -0.41], abs=0.005)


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


def test_the_example_test_passes_as_a_user_runs_it(run_python, tmp_path):
    (tmp_path / "test_own_mirror.py").write_text((ROOT / "examples" / "test_own_mirror.py").read_text())
    assert "1 passed" in run_python("-m", "pytest", "test_own_mirror.py")
