import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.isolation import isolated
from tests.stand_ins import config_of
from tests.tools import require_program, unavailable
from wfs_server.devices import aravis
from wfs_server.devices.pixel_formats import pack
from wfs_server.errors import CameraError, ConfigError
from wfs_server.sources.gige_health import Counts, stream_findings

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("name", ["gige_cases.py", "gige_quirk_cases.py"])
def test_in_a_network_namespace(name):
    require_program("arv-fake-gv-camera-0.8", "aravis-tools")
    if subprocess.run(isolated("true"), capture_output=True, check=False).returncode:
        unavailable("this user cannot make a network namespace, or iproute2 is missing")
    command = isolated(
        sys.executable, "-m", "pytest", "-q", "--tb=short", "-p", "no:cacheprovider", Path(__file__).with_name(name)
    )
    result = subprocess.run(command, capture_output=True, text=True, check=False)
    assert result.returncode == 0, result.stdout
    assert " passed" in result.stdout, result.stdout


@pytest.mark.parametrize(("name", "payload"), [("Mono12p", [0xBC, 0x3A, 0x12]), ("Mono12Packed", [0xAB, 0x3C, 0x12])])
def test_the_two_packed_formats_differ_as_their_standards_say(name, payload):
    assert pack(np.array([[0xABC, 0x123]]), name).tolist() == payload


@pytest.mark.parametrize(
    ("name", "payload"),
    [("Mono10p", [0xA5, 0x0E, 0x14, 0xC0, 0xFF]), ("Mono10Packed", [0xA9, 0x31, 0x40, 0, 0x31, 0xFF])],
)
def test_the_ten_bit_formats_are_laid_out_as_their_standards_say(name, payload):
    assert pack(np.array([[0x2A5, 0x103, 0x001, 0x3FF]]), name).tolist() == payload


def test_a_camera_at_its_set_rate_with_some_loss_draws_no_warning():
    assert (
        stream_findings(Counts(0, 0, 0, 0), Counts(2, 150, 45, 45), "it is incomplete: packets were lost", 100, 8000)
        == []
    )


@pytest.mark.parametrize(("lost_packets", "kind"), [(200, "packet_loss"), (0, "frames_rejected")])
def test_rejected_frames_are_put_down_to_the_network_by_their_count_and_not_by_any_words(lost_packets, kind):
    counts = Counts(0, 0, 0, 0), Counts(2, 0, 200, lost_packets)
    assert [finding.kind for finding in stream_findings(*counts, "packets were lost", 100, 8000)] == [kind]


@pytest.mark.parametrize(
    ("camera", "words"),
    [
        ({"source": "fits", "path": "a.fits", "frame_rate": 0}, "frame_rate above 0"),
        ({"source": "gige", "swap_bytes": True}, "two-byte pixels"),
        ({"source": "gige", "pixel_format": "Mono10p", "shape": [464, 482]}, "multiple of 4"),
        ({"features": {"Gamma": [1]}}, "camera.features.Gamma should be"),
        ({"features": 3}, "should be a table"),
    ],
)
def test_camera_keys_that_cannot_work_are_refused(camera, words):
    with pytest.raises(ConfigError, match=words):
        config_of(camera=camera)


def test_a_missing_library_names_its_package(monkeypatch):
    monkeypatch.setattr(aravis, "LIBRARY", "libabsent.so.0")
    with pytest.raises(CameraError, match=r"libaravis-0\.8-0"):
        aravis.Aravis()
