import json
import pickle

import numpy as np
import pytest

from tests.scenes import random_sky
from tests.stand_ins import config_of, run_command
from wfs_server import Flag, Sensor
from wfs_server.config import dump_config
from wfs_server.config.reader import with_changes
from wfs_server.findings import Finding
from wfs_server.offline.summary import REMEDIES, percent
from wfs_server.seeing.running import WholeRunR0
from wfs_server.sensor.data_range import DataRange
from wfs_server.sensor.pattern.learner import PatternLearner
from wfs_server.sensor.supervisor import supervisor
from wfs_server.simulator.simulator import Simulator


def test_flags_are_counted_over_every_batch_and_each_gets_its_remedy(config, process):
    clean, spoilt = (random_sky().frame(config, light=light, noise=0.003) for light in (1, [0, 0, 4, 1, 1, 1, 1]))
    summary = process([*[clean, clean ^ 1] * 60, *[spoilt, spoilt | 1] * 7, spoilt])
    assert {name: count for name, count in summary.flags.items() if count} == {"DARK": 30, "SATURATED": 15}
    assert (summary.frames, summary.valid, summary.range) == (135, pytest.approx(1 - 45 / 945), (0, 4095))
    assert summary.warnings == []
    dark, saturated = summary.lines()[-2:]
    assert all(words in dark for words in ("DARK", " 30 ", "3.2%", "flags.dark_level"))
    assert "camera.bits" in saturated
    assert pickle.loads(pickle.dumps(summary)) == summary


def test_every_flag_has_a_remedy():
    assert set(REMEDIES) == set(Flag)


def test_a_rare_flag_does_not_round_to_none():
    assert [percent(part) for part in (0, 1e-5, 0.5, 1 - 1e-5, 1)] == ["0.0%", "<0.1%", "50.0%", ">99.9%", "100.0%"]


def test_r0_is_the_simulators_also_when_the_run_ends_in_the_dark(process, monkeypatch):
    # So that the frames with light lie more batches back than the daemon's estimator remembers.
    monkeypatch.setattr("wfs_server.offline.job._BATCH", 1)
    config = config_of(simulator={"r0": 0.07, "wind_speed": 40.0})
    simulator = Simulator(config)
    frames = [simulator.expose(number / 50).pixels for number in range(48)]
    summary = process(frames + [0 * frames[0]] * 51, config)
    assert (summary.r0, summary.warnings) == (pytest.approx(0.07, rel=0.1), [])


@pytest.mark.parametrize(
    ("bits", "convert", "words"),
    [
        (12, lambda light: (4000 * light).astype("u2"), None),
        (12, lambda light: (5000 * light).clip(0, 4095).astype("u2"), None),
        (16, lambda light: (15000 * light).astype("u2"), None),
        (12, lambda light: (250 * light).astype("u1"), None),
        (12, lambda light: np.where(light > 0.9, np.nan, 4000 * light - 20).astype("f4"), None),
        (12, lambda light: (15000 * light).astype("u2"), "Set camera.bits = 14"),
        (12, lambda light: (4000 * light).astype("u2") * 16, "Set camera.bits = 16"),
        (16, lambda light: (1e6 * light).astype("f4"), "Scale them to 0 to 65535"),
        (16, lambda light: (20000 * light).clip(0, 16383).astype("u2"), "Set camera.bits = 14, so that"),
        (16, lambda light: (5000 * light).clip(0, 4095).astype("u2") * 16, "Set camera.full_scale = 65520"),
        (16, lambda light: (1000 * light).astype("u2"), "all dark"),
        (12, lambda light: light.astype("f4"), "not counts"),
    ],
)
def test_data_that_do_not_fit_camera_bits_get_a_warning_and_others_none(bits, convert, words):
    light = np.random.default_rng(0).normal(0.7, 0.07, (3, 100, 100)).clip(0, 1)
    data_range, frames = DataRange(), convert(light)
    for frame in frames:
        data_range.add(frame)
    assert data_range.limits == (np.nanmin(frames), np.nanmax(frames))
    findings = data_range.findings(config_of(camera={"bits": bits}).camera, 0.05)
    assert [words in finding.text for finding in findings] == [True] * bool(words)


def test_frames_from_0_to_1_are_measured_with_no_warning_once_its_remedy_is_followed(config, process):
    frames = [(random_sky().frame(config) / 4095).astype("f4")] * 2
    assert "flags.dark_level = 0" in process(frames).warnings[0]
    summary = process(frames, with_changes(config, {"flags": {"dark_level": 0}}))
    assert (summary.valid, summary.warnings) == (1, [])


def test_frames_with_no_finite_pixel_have_no_range(process):
    summary = process(np.full((2, 140, 160), np.nan, "f4"))
    assert (summary.range, summary.flags["NOT_FINITE"], summary.valid) == (None, 14, 0)
    json.dumps(summary.as_json(), allow_nan=False)


def test_each_kind_of_finding_is_kept_once_with_its_latest_figures_even_if_it_has_gone(config, process, monkeypatch):
    seen = []
    monkeypatch.setattr(PatternLearner, "inspect", lambda _, region, look: seen.append(look.frame[0, 0]) or region)

    def findings(*_):
        return [Finding("standing_pattern", f"Dirt of {seen[-1]}%.")] if seen and seen[-1] < 9 else []

    monkeypatch.setattr(supervisor, "region_findings", findings)
    frames = np.array([random_sky().frame(config, noise=0.003, seed=seed) for seed in range(40)])
    frames[:, 0, 0] = range(40)
    summary = process(frames)
    assert summary.warnings == ["Dirt of 8%."]
    assert summary.as_json()["findings"] == [{"kind": "standing_pattern", "text": "Dirt of 8%.", "figures": {}}]


def test_a_new_zero_point_is_named(config, process):
    home, other = (random_sky(seed).frame(config) for seed in (0, 1))
    summary = process([home] * 3 + [other] * 4, with_changes(config, {"reference": {"lost_s": 0.015}}))
    assert ["once, at frame 4" in warning for warning in summary.warnings] == [True]


@pytest.mark.parametrize(("light", "code", "valid"), [(1, 0, 1), (0, 1, 0)])
@pytest.mark.slow
def test_json_is_alone_on_standard_output_and_no_valid_tilt_is_a_failure(config, save, tmp_path, light, code, valid):
    (tmp_path / "lab.toml").write_text(dump_config(config))
    save("cube.fits", [random_sky().frame(config, light=light)] * 3)
    result = run_command("process", "lab.toml", "cube.fits", "-o", "t.csv", "--plot", "t.png", "--json", cwd=tmp_path)
    summary = json.loads(result.stdout)
    assert (result.returncode, summary["frames"], summary["valid"], summary["r0"]) == (code, 3, valid, None)
    assert (summary["flags"]["DARK"], len(summary["warnings"])) == (21 * code, code)
    assert (len((tmp_path / "t.csv").read_text().splitlines()), (tmp_path / "t.png").exists()) == (4, True)
    assert ("no tilt is valid" in result.stderr, "Warning" in result.stderr) == (bool(code), False)


def test_json_also_carries_a_refusal(tmp_path):
    result = run_command("process", "sst85", "absent.fits", "--json", cwd=tmp_path)
    summary = json.loads(result.stdout)
    assert (result.returncode, summary["frames"], "absent.fits" in summary["error"]) == (1, 0, True)


def test_a_cube_of_eight_unrelated_frames_gives_a_rough_r0():
    config = config_of(simulator={"r0": 0.1})
    simulator, sensor, seeing = Simulator(config), Sensor(config), WholeRunR0(config)
    frames = [simulator.expose(0.137 * number).pixels for number in range(8)]
    sensor.set_reference(frames[0])
    seeing.add([sensor.process(frame) for frame in frames])
    assert seeing.r0 == pytest.approx(0.1, rel=0.1)
