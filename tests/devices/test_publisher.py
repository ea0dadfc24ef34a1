import re
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from tests.scenes import random_sky, rms
from tests.stand_ins import config_of
from wfs_server import Config, FramePublisher, WfsError

pytestmark = pytest.mark.slow

SHIFTS = np.random.default_rng(0).uniform(-2, 2, (2, 85))
HOME, MOVED = random_sky().frame(Config(), noise=0.003), random_sky().frame(Config(), SHIFTS, noise=0.003)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("MILK_SHM_DIR", str(tmp_path))


@pytest.mark.parametrize("source", ["zmq", "milk"])
def test_the_camera_in_the_manual_gives_the_right_tilts_under_its_own_numbers(rig, source, monkeypatch):
    rig.configure(camera={"source": source})
    rig.start("serve")
    tilts, buffer, answers = rig.tilts(newest=False), np.empty(HOME.shape[::-1], ">i4").T, []

    def frames():
        """In one buffer of an awkward type, which is wiped as soon as it has been sent."""
        number, message = 1000, None
        while not (message and message.state == "tracking"):
            buffer[:] = HOME
            yield SimpleNamespace(pixels=buffer, number=(number := number + 1))
            message = tilts.poll(0.05)
        buffer[:] = MOVED
        yield SimpleNamespace(pixels=buffer, number=number + 8)
        buffer[:] = 0
        answers.append((number + 8, rig.wait_for(tilts, lambda message: message.frame > number)))

    page = (Path(__file__).parents[2] / "docs" / "cameras.md").read_text(encoding="utf-8")
    code = re.search(r"```python\n(.*?)```", page, re.DOTALL)[1]
    assert len(code.splitlines()) <= 10
    monkeypatch.setitem(sys.modules, "vendor_sdk", SimpleNamespace(frames=frames))
    exec(code.replace("lab.toml", str(rig.path)), {})
    ((number, message),) = answers
    assert (message.frame, message.valid.all()) == (number, True)
    assert rms(message.tilts / 0.41 - SHIFTS) < 0.03
    assert rig.wait_for_status().counters.missed >= 7


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((HOME.T,), r"shape \(480, 464\), but camera.shape"),
        ((HOME / 2,), "float64"),
        ((HOME.astype(int) - 5000,), "counts run from -5000"),
        ((HOME, -1), "frame = -1"),
        ((HOME, 0, 1.5e18), "t_ns"),
    ],
)
def test_a_frame_that_cannot_be_carried_is_refused_and_not_sent(arguments, words):
    with FramePublisher(config_of(camera={"source": "milk"})) as publisher:
        with pytest.raises(WfsError, match=words):
            publisher.send(*arguments)
        assert [publisher.send(HOME), publisher.send(HOME[..., None])] == [1, 2]
    with pytest.raises(WfsError, match="closed"):
        publisher.send(HOME)


def test_a_source_with_no_camera_end_is_refused():
    with pytest.raises(WfsError, match="zmq or milk"):
        FramePublisher(config_of(camera={"source": "gige"}))
