"""Cameras as they really are. test_gige.py runs these in a network namespace."""

import logging

import numpy as np
import pytest

from tests.isolation import only_loopback
from tests.loops import running_loop
from tests.sources.gige_bench import CAMERA, GEOMETRY, assert_measures, simulated_camera, small, tend_until, warning_of
from wfs_server.devices.gige_camera import Connection
from wfs_server.devices.pixel_formats import FORMATS
from wfs_server.errors import CameraError
from wfs_server.simulator.gige_model import Register
from wfs_server.sources import gige_health

if not only_loopback():
    pytest.skip("these run only where loopback is the one interface", allow_module_level=True)


@pytest.fixture(autouse=True)
def short_windows(monkeypatch, caplog):
    monkeypatch.setattr(gige_health, "WINDOW_S", 0.3)
    caplog.set_level(logging.INFO, "wfs_server")


def refusal(config):
    with running_loop(config) as loop, pytest.raises(CameraError) as error:
        tend_until(loop, lambda: False)
    return str(error.value)


@pytest.mark.parametrize("quirks", [[], ["line_padding"]])
@pytest.mark.parametrize("name", FORMATS)
def test_each_format_arrives_whole_with_or_without_line_padding(name, quirks):
    config = small(*quirks, pixel_format=name, bits=16)
    with simulated_camera(config):
        assert_measures(config)


@pytest.mark.parametrize(("name", "big"), [("Mono10", True), ("Mono12", True), ("Mono16", True), ("Mono16", False)])
def test_the_wrong_byte_order_is_not_measured_and_its_remedy_works(name, big):
    keys = {"pixel_format": name, "bits": 16}
    with simulated_camera(small(*["big_endian"] * big, **keys)):
        with running_loop(small(**keys, swap_bytes=not big)) as loop:
            assert f"camera.swap_bytes = {str(big).lower()}" in warning_of(loop, "byte-swapped")
            assert loop.snapshot().published == 0
        assert_measures(small(**keys, swap_bytes=big))


def test_frames_of_another_size_than_was_set_are_not_measured():
    with simulated_camera(small("wider_frames")):
        with running_loop(small(shape=[140, 156])) as loop:
            assert "[140, 160], not [140, 156]" in warning_of(loop, "Set camera.shape")
            assert loop.snapshot().published == 0
        assert_measures(small())


def test_an_image_that_is_followed_by_chunks_is_measured(capfd):
    with simulated_camera(small("trailing_chunks")) as camera:
        assert_measures(small())
        assert camera.read(Register.CHUNK_MODE)
    assert "CRITICAL" not in capfd.readouterr().err


def test_a_daemon_names_the_feature_that_turns_chunk_data_off_and_that_remedy_works(rig):
    rig.configure(geometry=GEOMETRY, camera=CAMERA)
    with simulated_camera(small("chunk_data")):
        daemon = rig.start("serve")
        status = rig.wait_for_status(lambda status: any("rejected" in warning for warning in status.warnings))
        assert any("Set ChunkModeActive = false under [camera.features]" in warning for warning in status.warnings)
        assert rig.ask("status")["counters"]["published"] == 0
        assert daemon.stop() == 0
        assert "CRITICAL" not in daemon.log
        assert "Set camera.shape" not in daemon.log
        assert_measures(small(features={"ChunkModeActive": False}))


def test_a_trigger_is_kept_or_set_or_turned_off_with_a_word(caplog):
    with simulated_camera(small("triggered")) as camera:
        assert_measures(small(frame_rate=0))
        assert camera.read(Register.TRIGGER_MODE)
        assert "trigger on Line0 off" not in caplog.text
        assert_measures(small())
        assert not camera.read(Register.TRIGGER_MODE)
        assert "FrameStart trigger on Line0 off" in caplog.text
        read_back, _ = assert_measures(small(trigger="Line0", features={"TriggerActivation": "FallingEdge"}))
        assert camera.read(Register.TRIGGER_MODE)
        assert (read_back["trigger"], read_back["TriggerActivation"]) == ("Line0", "FallingEdge")


def test_a_camera_with_no_pulses_is_waited_for_and_not_reconnected(caplog, monkeypatch):
    probes, is_ours = [], Connection.is_ours
    monkeypatch.setattr(Connection, "is_ours", lambda self: probes.append(self) or is_ours(self))
    with simulated_camera(small()):
        with running_loop(small(trigger="Line1", timeout_s=0.1)) as loop:
            tend_until(loop, lambda: len(probes) > 3)
            assert loop.state == "no_camera"
            assert "waits for a trigger on Line1" in loop.source.note
            assert caplog.text.count("is streaming") == 1
        assert_measures(small(trigger="Line0"))


def test_a_triggered_camera_that_restarts_is_reconnected():
    with running_loop(small(trigger="Line0", timeout_s=0.2)) as loop:
        for _ in range(2):
            with simulated_camera(small()):
                before = loop.snapshot().published
                tend_until(loop, lambda: loop.snapshot().published > before + 5)  # noqa: B023


def test_a_camera_with_no_rate_feature_works_with_a_warning():
    with simulated_camera(small("no_frame_rate")):
        assert "no frame-rate feature" in assert_measures(small())[1][0]
        assert assert_measures(small(frame_rate=0))[1] == []


def test_auto_modes_go_off_for_what_is_set_and_the_others_are_warned_of():
    with simulated_camera(small("auto_modes")):
        read_back, warnings = assert_measures(small(exposure_us=300.0))
        assert (read_back["ExposureAuto"], read_back["GainAuto"]) == ("Off", "Continuous")
        assert "GainAuto is Continuous" in warnings[0]
        read_back, warnings = assert_measures(small(gain=2.0))
        assert read_back["GainAuto"] == "Off"
        assert not any("Auto" in warning for warning in warnings)


def test_features_are_set_in_order_and_take_effect(caplog):
    features = {"TriggerSelector": "AcquisitionStart", "TriggerSource": "Line1", "ReverseX": True, "Gamma": 2}
    with simulated_camera(small()) as camera:
        read_back, _ = assert_measures(small(features=features), np.s_[:, ::-1])
        assert [camera.read(Register.TRIGGER_SOURCE + step) for step in (0, 0x20)] == [0, 2]
    assert features.items() <= read_back.items()
    assert "BinningHorizontal = 1, BinningVertical = 1, ReverseY = False" in caplog.text


def test_a_valid_pair_of_rate_and_exposure_is_taken_whichever_caps_the_other():
    with simulated_camera(small("coupled_limits")):
        for rate, exposure in [(40.0, 20_000.0), (400.0, 1000.0)]:
            read_back, _ = assert_measures(small(frame_rate=rate, exposure_us=exposure))
            assert (read_back["frame_rate"], read_back["exposure_us"]) == (rate, exposure)
        assert "limit each other" in refusal(small(frame_rate=400.0, exposure_us=5000.0))


def test_a_refusal_says_what_the_camera_takes():
    with simulated_camera(small("coarse_width")):
        assert "Width takes 16 to 2048 in steps of 16" in refusal(small(shape=[140, 164]))
        assert "TriggerSource takes Line0, Software, Line1" in refusal(small(trigger="Line7"))
        assert "no such feature" in refusal(small(features={"ReversX": True}))
        assert "takes true, false" in refusal(small(features={"ReverseX": "perhaps"}))
        assert_measures(small())


def test_a_refusal_that_speaks_of_a_timeout_is_no_dead_camera():
    with simulated_camera(small()):
        assert "refuses camera.features.TriggerSource" in refusal(small(features={"TriggerSource": "Timeout"}))


def test_packets_beyond_the_mtu_are_named_and_smaller_ones_work():
    with simulated_camera(small("small_mtu")):
        with running_loop(small()) as loop:
            assert "camera.packet_size = 1500" in warning_of(loop, "MTU")
            assert loop.snapshot().published == 0
        assert_measures(small(packet_size=1500))


def test_a_camera_that_is_slower_than_it_was_set_is_warned_of():
    with simulated_camera(small("slow")), running_loop(small()) as loop:
        assert "camera.frame_rate = 200" in warning_of(loop, "too few frames")
