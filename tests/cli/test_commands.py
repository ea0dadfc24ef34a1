import json

import pytest

from tests.stand_ins import assert_clear_error, run_command

pytestmark = pytest.mark.slow


def test_the_demo_measures_85_tilts_close_to_the_truth(tmp_path):
    result = run_command("demo", "--seconds", 1, "--json", cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    summary = json.loads(result.stdout)
    assert (summary["state"], summary["valid"], summary["rejected"]) == ("tracking", 85, 0)
    assert 0.01 < summary["error_px"] < 0.06
    assert "85 of 85 valid" in result.stderr


@pytest.mark.cold
def test_check_says_what_would_run(rig):
    rig.configure(sensor={"mismatch": "adf2", "simd": "portable", "backend": "cpu"})
    result = run_command("check", rig.path)
    assert result.returncode == 0
    assert all(words in result.stdout for words in ["ADF² + 2QI", "cpu (portable", rig.config.endpoints.slopes])


@pytest.mark.parametrize("command", ["check", "serve", "simulate", "watch"])
def test_a_bad_or_missing_config_is_one_line(command, tmp_path):
    path = tmp_path / "lab.toml"
    assert_clear_error(run_command(command, path), path, "No such file")
    path.write_text("[geometry]\npitch = 40")
    result = run_command(command, path)
    assert_clear_error(result, path, "geometry.pitch = 40", "47 or more")
    assert len(result.stderr.splitlines()) == 1


def test_watch_waits_for_a_daemon_and_then_shows_its_figures(rig):
    rig.configure(simulator={"replay_frames": 4, "frame_rate": 50, "dead": [3]})
    watch = rig.start("watch", ready="no daemon")
    rig.start("serve")
    watch.wait_for_log("no_camera")
    rig.start("simulate")
    assert watch.wait_for_log("84 of 85 valid; 1 dark").stop() == 0


def test_bench_times_each_backend_by_stage_and_checks_its_shifts():
    results = json.loads(run_command("bench", "--seconds", 0.1, "--json").stdout)
    assert list(results) == ["cuda", "cpu", "numpy"]
    for name in ("cpu", "numpy"):
        assert list(results[name]["stages_us"]) == ["decode", "measure", "search alone", "publish", "total"]
        assert results[name]["rate_hz"] == pytest.approx(1e6 / results[name]["stages_us"]["total"]["p99"])
        assert (results[name]["valid"], results[name]["error_px"] < 0.06) == (1, True)


def test_the_closed_loop_demo_prints_its_strehl_ratios_as_one_object(tmp_path):
    (tmp_path / "lockstep.toml").write_text("[mirror]\nlockstep = true")
    result = run_command("demo", "lockstep.toml", "--closed-loop", "--seconds", 2, "--json", cwd=tmp_path)
    summary = json.loads(result.stdout)
    assert summary["strehl_closed"] == pytest.approx(0.62, rel=0.25)
    assert summary["strehl_closed"] > 5 * summary["strehl_open"]
    assert summary["loop_delay_frames"]["p50"] == 2
    assert "loop delay: 2.0 frames" in result.stderr
    assert "Monitor: http://127.0.0.1:" in result.stderr
