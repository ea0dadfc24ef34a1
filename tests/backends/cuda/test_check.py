"""`wfs-server check-gpu` and the end of `make gpu`."""

import sys

import pytest

from tests.backends.cuda import report
from tests.backends.cuda.test_launch import CONFIG
from wfs_server.errors import BackendError
from wfs_server.evaluation import gpu_check

pytestmark = pytest.mark.slow


def test_a_card_that_is_there_and_does_not_open_fails_with_the_cause(monkeypatch, capfd):
    monkeypatch.setattr(report, "has_a_card", lambda: True)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    assert report.main() == 1
    printed = capfd.readouterr()
    assert printed.err.startswith("error: no card was checked: ")
    assert "agrees" not in printed.out


@pytest.mark.parametrize(
    ("vendor", "kind", "is_a_card"), [("10de", "0302", True), ("10de", "0403", False), ("8086", "0300", False)]
)
def test_a_card_is_seen_on_the_bus_with_no_driver(tmp_path, vendor, kind, is_a_card):
    (device := tmp_path / "sys/bus/pci/devices/0").mkdir(parents=True)
    (device / "vendor").write_text(f"0x{vendor}\n")
    (device / "class").write_text(f"0x{kind}00\n")
    assert report.has_a_card(tmp_path) == is_a_card


@pytest.mark.heavy
def test_the_stand_in_runs_real_daemons_and_claims_nothing_of_a_card(monkeypatch, capsys):
    monkeypatch.setattr(report, "has_a_card", lambda: False)
    monkeypatch.setattr(report, "opens", lambda: False)
    assert report.main() == 0
    printed = capsys.readouterr().out
    assert printed.endswith("No card was checked. The stand-in passed.\n")
    assert "µs" not in printed
    assert "agrees" not in printed


@pytest.mark.parametrize("daemons_agree", [True, False])
def test_the_report_races_both_kinds_of_memory_and_fails_on_any_difference(driver, monkeypatch, daemons_agree):
    monkeypatch.setattr(sys.modules["cupy"], "__version__", "0", raising=False)
    monkeypatch.setattr(gpu_check, "compare_daemons", lambda *_: daemons_agree)
    lines = []
    if daemons_agree:
        gpu_check.check_gpu({"small": CONFIG}, 2, lines.append)
    else:
        with pytest.raises(BackendError, match="differ"):
            gpu_check.check_gpu({"small": CONFIG}, 2, lines.append)
    assert driver.frames[-4:] == ["copied", "in place"] * 2
    assert sum("µs median" in line for line in lines) == 3
    assert ("agrees" in lines[-1]) == daemons_agree
