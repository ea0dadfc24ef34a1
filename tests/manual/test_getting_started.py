"""The commands of "Your own sensor", as the page gives them, against the simulator's true tilts."""

import re
import signal
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

from tests.manual.pages import commands
from wfs_server import load_config
from wfs_server.cli.app import app
from wfs_server.protocol.control import ANSWER_VARIABLE
from wfs_server.rig import PATIENCE_S, Child, Rig

pytestmark = pytest.mark.slow

ERROR_ARCSEC = 0.0166
"""A quarter above the rms error of these seeded frames."""
TIP_TILT = re.compile(r"frame (\d+): tracking, \d+ of 25 valid, tip-tilt (\S+) (\S+) arcsec")


def run(words):
    assert words[0] == "wfs-server"
    # No daemon runs yet, and `calibrate` need not wait for one.
    result = CliRunner().invoke(app, words[1:], env={ANSWER_VARIABLE: "0.05"}, catch_exceptions=False)
    assert result.exit_code == 0, result.output
    assert "warning" not in result.output
    return result.output


def rms_error(tilts, truth):
    """Of (frames, 2, n) tilts, whose zero point is a constant in x and another in y."""
    errors = np.array(tilts) - truth
    return np.std(errors - errors.mean(axis=(0, 2), keepdims=True))


@pytest.mark.cold
def test_the_page_leads_from_three_files_to_live_tilts(tmp_path, monkeypatch, python, run_python):
    monkeypatch.chdir(tmp_path)
    practice, geometry, *offline, serve, camera, subscriber = commands("docs/getting-started.md")
    run_python(*practice[1:])
    truth = np.load("true-tilts.npy")
    assert "25 lenslets, square" in run(geometry)

    # The one departure from the page: free endpoints.
    with Rig(tmp_path, load_config("lab.toml")) as rig:
        rig.path.replace("lab.toml")
        for words in offline:
            run(words)
        table = np.genfromtxt("tilts.csv", delimiter=",", names=True)
        measured = np.array([[table[f"{axis}{number}_arcsec"] for number in range(25)] for axis in "xy"])
        assert rms_error(measured.transpose(2, 0, 1), truth) < ERROR_ARCSEC
        assert np.abs(measured[:, :, 0].mean(axis=1)).max() < 0.005
        assert all(Path(name).read_bytes().startswith(b"\x89PNG") for name in ("lab.png", "tilts.png"))

        tilts = rig.tilts(newest=False)
        rig.children.append(Child(*serve[1:]))
        sender, printer = python(*camera[1:]), python(*subscriber[1:])
        messages = [rig.wait_for(tilts, lambda message: message.state == "tracking") for _ in truth]
        live = [message.tilts for message in messages]
        assert rms_error(live, truth[[message.frame % len(truth) for message in messages]]) < ERROR_ARCSEC

        matches = filter(None, map(TIP_TILT.match, printer.stdout))
        rows = np.array([next(matches).groups() for _ in range(20)], float)
        true_tip_tilt = truth[rows[:, 0].astype(int) % len(truth)].mean(axis=2, keepdims=True)
        assert rms_error(rows[:, 1:, None], true_tip_tilt) < ERROR_ARCSEC / 4

        for process in (sender, printer):
            process.send_signal(signal.SIGINT)
            assert "Traceback" not in process.communicate(timeout=PATIENCE_S)[0]
