"""All commands take their config, name their output and report in the same way."""

import json

import numpy as np
import pytest
import typer
from astropy.io import fits
from typer.testing import CliRunner

from tests.stand_ins import NO_CLOCKS, assert_clear_error, config_of, run_command
from wfs_server.cli.app import app
from wfs_server.evaluation.imaging import Sample
from wfs_server.rig import Rig
from wfs_server.simulator.simulator import Simulator

SERVICES = {"serve", "simulate", "monitor"}
WITHOUT_A_CONFIG = {"evaluate", "keys"}
WITH_AN_OUTPUT = {"process", "record", "seeing", "evaluate", "loop", "keys", "ctl save-history", "calibrate geometry"}


def walk(group, prefix=""):
    for name, command in group.commands.items():
        yield from walk(command, f"{name} ") if hasattr(command, "commands") else [(prefix + name, command)]


COMMANDS = dict(walk(typer.main.get_command(app)))


@pytest.mark.parametrize("name", COMMANDS)
def test_every_command_spells_its_options_alike(name):
    spellings = {spelling: set(each.opts) for each in COMMANDS[name].params for spelling in each.opts}
    assert ({"-c", "--config"} == spellings.get("-c")) == (name not in WITHOUT_A_CONFIG)
    assert ("--output" in spellings) == (name in WITH_AN_OUTPUT)
    assert ("-o" in spellings.get("--output", ())) == (name in WITH_AN_OUTPUT)
    assert ("--overwrite" in spellings) == (name in WITH_AN_OUTPUT)
    assert ("--json" in spellings) == (name not in SERVICES)


def needs(name):
    """The least that a command takes besides its config."""
    arguments = {
        "process": "cube.fits --json",
        "ctl lock-point": "0 0",
        "ctl set": "renew=false",
        "calibrate bad-pixels": "mask.fits",
        "calibrate clear": "dark",
        "calibrate restore": "earlier.fits",
    }
    return arguments.get(name, "").split()


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(COMMANDS.keys() - WITHOUT_A_CONFIG))
def test_every_command_reads_the_config_however_it_is_given(name, tmp_path):
    (tmp_path / "mine.toml").write_text("[sensor]\nwindw = 24")
    # The test above shows that --config is the same option as -c.
    for given in (["mine.toml"], ["-c", "mine.toml"]):
        assert_clear_error(run_command(*name.split(), *given, *needs(name), cwd=tmp_path), "mine.toml", "windw")


@pytest.mark.slow
def test_two_different_configs_are_refused(tmp_path):
    assert_clear_error(run_command("check", "themis", "-c", "dkist", cwd=tmp_path), "themis", "dkist", "Keep one")


@pytest.fixture(scope="module")
def live(tmp_path_factory):
    """A running camera and daemon, in a folder with a cube of their frames."""
    folder = tmp_path_factory.mktemp("live")
    small = {"geometry": {"count": 19, "centre": [129.5, 119.5]}, "camera": {"shape": [240, 260]}}
    config = config_of(**small, simulator={"optics": "fast", "frame_rate": 200.0}, history={"frames": 4})
    simulator = Simulator(config)
    fits.writeto(folder / "cube.fits", np.array([simulator.expose(0.1 * number).pixels for number in range(8)]))
    fits.writeto(folder / "mask.fits", np.zeros((240, 260), "u1"))
    with Rig(folder, config, **NO_CLOCKS).with_mirror() as rig:
        rig.daemon.start()
        rig.camera.start()
        rig.wait_for_status(lambda status: status.state == "tracking")
        yield rig


def run(rig, line):
    config = [] if line.split()[0] in WITHOUT_A_CONFIG else ["-c", rig.path]
    return run_command(*line.split(), *config, cwd=rig.path.parent)


REPORTS = {
    "check": "backend",
    "process cube.fits": "valid",
    "record --burst 2": "output",
    "keys -o some-keys": "output",
    "ctl status": "state",
    "ctl new-reference": "zero_point",
    "ctl refresh-reference --force": "reference",
    "ctl lock-point 0 0 --rate 1": "lock_point",
    "ctl mask": "masked",
    "ctl set renew=false": "reference",
    "ctl mean-tilts --frames 2": "tilts",
    "ctl save-history": "frames",
    "calibrate bad-pixels mask.fits": "file",
    "calibrate clear bad-pixels": "file",
    "calibrate geometry cube.fits -o found.toml": "subapertures",
    "loop --seconds 0.2": "moves",
}


@pytest.mark.slow
@pytest.mark.parametrize("line", REPORTS)
def test_with_json_standard_output_is_one_object(line, live):
    result = run(live, f"{line} --json")
    assert result.returncode == 0, result.stderr
    assert REPORTS[line] in json.loads(result.stdout)


@pytest.mark.slow
def test_watch_prints_a_status_on_each_line(live):
    watch = live.start("watch", "--json", ready='"state": "tracking"')
    assert watch.stop() == 0
    assert json.loads(next(line for line in watch.log.splitlines() if line.startswith("{")))["geometry"]["count"] == 19


OUTPUTS = {
    "process cube.fits -o mine.csv": "mine.csv",
    "calibrate geometry cube.fits -o mine.toml": "mine.toml",
    "loop --seconds 0 -o mine.npy": "mine.npy",
    "ctl save-history -o mine.fits": "history/mine.fits",
    "keys -o mine": "mine/server.key_secret",
    "seeing --seconds 0 --plot mine.png": "mine.png",
}


@pytest.mark.slow
@pytest.mark.parametrize("line", OUTPUTS)
def test_no_command_destroys_a_file_without_overwrite(line, live):
    path = live.path.parent / OUTPUTS[line]
    previous = path.with_suffix(f".previous{path.suffix}")
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(b"precious")
    result = run(live, line)
    assert "--overwrite" in result.stderr
    assert (path if result.returncode else previous).read_bytes() == b"precious"

    previous.unlink(missing_ok=True)
    path.write_bytes(b"precious")
    result = run(live, f"{line} --overwrite")
    assert result.returncode == 0, result.stderr
    assert path.read_bytes() != b"precious"
    assert not previous.exists()


def test_evaluate_keeps_its_earlier_files_and_reports_in_json(tmp_path, monkeypatch):
    monkeypatch.setattr("wfs_server.evaluation.imaging.DEFAULT", Sample(fields=1, shifts=0, references=0, partners=0))
    table, previous = tmp_path / "refinement.csv", tmp_path / "refinement.previous.csv"
    table.write_text("precious")
    command = ["evaluate", "--only", "refinement", "-o", str(tmp_path), "--json"]
    assert len(json.loads(CliRunner().invoke(app, command).stdout)["experiments"]["refinement"]) == 21
    assert previous.read_text() == "precious"
    assert CliRunner().invoke(app, [*command, "--overwrite"]).exit_code == 0
    assert previous.read_text() == "precious"
