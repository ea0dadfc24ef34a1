"""`wfs-server seeing`, its log, and the r0 of the status and of `process` in closed loop."""

import csv
import itertools
import json
import signal
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from astropy.io import fits
from PIL import Image

from tests.phase_screens import blown, through_a_loop, zernike_slopes
from tests.stand_ins import assert_clear_error, config_of, run_command
from wfs_server import estimate_seeing
from wfs_server.config import dump_config
from wfs_server.errors import InputError
from wfs_server.seeing.estimate import Atmosphere
from wfs_server.seeing.log import Log, read_log
from wfs_server.seeing.running import RecentR0
from wfs_server.seeing.seconds import ROW, Frames, Rows, by_second
from wfs_server.simulator.simulator import Simulator

pytestmark = pytest.mark.slow

MIDNIGHT = 1_800_057_600
RELEASED = Path(__file__).parents[1] / "data" / "released"


def rows_of(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def logged(path, *times):
    log = Log(path)
    for time in times:
        row = np.full((), np.nan, ROW)
        row[["time_utc", "ATMOS_R0_m"]] = time, 0.125
        log.add(row)
    log.close()


def test_each_day_has_a_file_and_no_second_is_logged_twice(tmp_path):
    path = tmp_path / "seeing.csv"
    logged(path, MIDNIGHT - 2, MIDNIGHT - 1, MIDNIGHT)
    logged(path, MIDNIGHT - 3, MIDNIGHT - 1, MIDNIGHT, MIDNIGHT + 1)
    assert [row["time_utc"] for row in rows_of(path)] == ["2027-01-16T00:00:00Z", "2027-01-16T00:00:01Z"]
    assert sorted(read_log(tmp_path / "seeing-2027-01-15.csv")["time_utc"] - MIDNIGHT) == [-3, -2, -1]
    assert rows_of(path)[0]["ATMOS_R0_m"] == "0.125"
    assert rows_of(path)[0]["tau0_s"] == ""


def test_a_log_that_was_cut_off_anywhere_is_carried_on(tmp_path):
    logged(path := tmp_path / "seeing.csv", MIDNIGHT, MIDNIGHT + 1)
    whole = path.read_bytes()
    for length in range(0, len(whole), 7):
        path.write_bytes(whole[:length])
        logged(path, MIDNIGHT, MIDNIGHT + 1)
        assert path.read_bytes() == whole


def test_a_log_of_version_1_opens_plots_and_goes_on(tmp_path):
    old = RELEASED / "65c199e" / "seeing.csv"
    result = run_command("seeing", old, "--json", "--plot", tmp_path / "day.png")
    summary = json.loads(result.stdout)
    assert summary["r0"] == pytest.approx(0.1, rel=0.02)
    assert summary["lock"] == 0.75
    assert summary["ao_lock"] == 0
    assert "version 1" in summary["notes"][0]
    assert np.ptp(np.array(Image.open(tmp_path / "day.png"))) > 0

    (path := tmp_path / "seeing.csv").write_bytes(old.read_bytes())
    logged(path, 1_700_000_002, 1_700_000_004)
    *migrated, added = rows_of(path)
    assert added["time_utc"] == "2023-11-14T22:13:24Z"
    for before, after in zip(rows_of(old), migrated, strict=True):
        assert after == before | {"sensor_lock": before["AO_LOCK"], "AO_LOCK": "0", "version": "1"}


def test_a_log_of_a_later_version_is_left_alone(tmp_path):
    logged(path := tmp_path / "seeing.csv", MIDNIGHT)
    path.write_text(later := path.read_text().replace("\n", ",more\n") + "cut")
    with pytest.raises(InputError, match="Upgrade"):
        Log(path)
    assert path.read_text() == later


def test_another_file_or_a_log_in_use_is_left_alone(tmp_path):
    (tmp_path / "notes.csv").write_text("my,own\nnotes")
    with pytest.raises(InputError, match="not a seeing log"):
        Log(tmp_path / "notes.csv")
    assert (tmp_path / "notes.csv").read_text() == "my,own\nnotes"
    first = Log(tmp_path / "seeing.csv")
    with pytest.raises(InputError, match="another process"):
        Log(first.path)
    first.close()


@pytest.fixture(scope="module")
def processed(tmp_path_factory):
    """A folder in which `process` has measured 1.2 s of a closed loop at r0 = 11 cm, and its summary."""
    folder, times = tmp_path_factory.mktemp("seeing"), np.arange(600) / 500
    small = {"geometry": {"count": 37, "centre": [175.5, 159.5]}, "camera": {"shape": [320, 352], "frame_rate": 500.0}}
    config = config_of(**small, seeing={"interaction": "im.npy"})
    np.save(folder / "im.npy", matrix := zernike_slopes(config, 27))
    tilts = through_a_loop(blown(config, times, 0.11, 8, 130), matrix)
    simulator = Simulator(config_of(**small, simulator={"optics": "fast"}))
    simulator.path._air = SimpleNamespace(tilts=lambda time: tilts[round(time * 500), :, None])
    fits.writeto(folder / "cube.fits", np.array([simulator.expose(time).pixels for time in times]))
    (folder / "lab.toml").write_text(dump_config(config))
    results = [
        run_command("process", "lab.toml", "cube.fits", "-o", name, "--json", cwd=folder)
        for name in ("t.fits", "t.csv")
    ]
    return folder, json.loads(results[0].stdout)


def test_process_gives_the_true_r0_in_closed_loop(processed):
    assert processed[1]["r0"] == pytest.approx(0.11, rel=0.1)


@pytest.mark.parametrize("inputs", [["lab.toml", "t.csv"], ["t.fits", "--interaction", "im.npy"]])
def test_the_outputs_of_process_give_a_log_a_summary_and_a_picture(processed, inputs, tmp_path):
    log, picture = tmp_path / "log.csv", tmp_path / "day.png"
    result = run_command("seeing", *inputs, "--json", "--output", log, "--plot", picture, cwd=processed[0])
    summary = json.loads(result.stdout)
    assert summary["r0"] == pytest.approx(0.11, rel=0.1)
    assert summary["wind_speed"] == pytest.approx(8, rel=0.05)
    assert summary["wind_direction"] == pytest.approx(130, abs=5)
    assert [(row["frames"], row["AO_LOCK"]) for row in rows_of(log)] == [("500", "1"), ("100", "1")]
    assert np.ptp(np.array(Image.open(picture))) > 0
    assert f"r0 {100 * summary['r0']:.1f} cm" in run_command("seeing", log).stdout


def test_without_the_matrix_it_says_that_the_loop_seems_closed(processed):
    output = run_command("seeing", "t.fits", cwd=processed[0]).stdout
    assert "r0 not known" in output
    assert "The loop seems closed" in output


def test_a_recording_of_an_earlier_release_is_read():
    assert "Too few frames have valid tilts: 6" in run_command("seeing", RELEASED / "tilts.fits.gz").stdout


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["cube.fits"], ["cube.fits", "not a file of tilts"]),
        (["t.csv"], ["37 windows", "85"]),
        (["missing.fits"], ["missing.fits", "No such file"]),
        (["t.fits", "--interaction", "cube.fits"], ["cube.fits", "(74, modes)"]),
        (["t.fits", "--plot", "day.txt"], [".png"]),
        (["t.fits", "--output", "t.csv"], ["not a seeing log"]),
    ],
)
def test_a_mistake_is_named(processed, arguments, words):
    assert_clear_error(run_command("seeing", *arguments, cwd=processed[0]), *words)


def new_frames(tilts, count):
    """A simulator in lockstep repeats its frame while it waits, which it often does on a busy host."""
    messages = [tilts.receive()]
    while len(messages) < count:
        if not np.array_equal((message := tilts.receive()).intensity, messages[-1].intensity):
            messages.append(message)
    return messages


def r0_of_the_status(config, messages):
    """From every 30th frame, as the daemon takes them at 2 kHz."""
    recent = RecentR0(config)
    for start in range(0, len(messages), 400):
        recent.add(messages[start : start + 400 : 30])
        recent._worker.submit(bool).result()
    recent.add([])
    return recent.r0


def test_r0_is_true_through_the_simulators_loop_and_the_log_outlives_a_kill(rig, tmp_path):
    matrix, log = tmp_path / "im.npy", tmp_path / "seeing.csv"
    np.save(matrix, np.repeat(np.eye(2), 85, axis=0))
    air = {"optics": "fast", "r0": 0.12}
    rig.with_mirror().with_shared_memory().configure(
        mirror={"lockstep": True}, simulator=air, seeing={"interaction": str(matrix)}
    )
    rig.start("serve")
    rig.start("simulate")
    rig.start("loop", "--save-interaction", matrix, "--overwrite").wait_for_log("the loop is closed")
    follower, tilts = rig.start("seeing", "--output", log), rig.tilts(newest=False)
    messages = new_frames(tilts, 4000)
    rig.wait_for_status(lambda status: status.r0)
    rig.wait_for_status(lambda _: sum(bool(row["ATMOS_R0_m"]) for row in rows_of(log)) >= 2)
    follower.stop(signal.SIGKILL)

    # How much air a second of the host's clock holds depends on the host. So the figures go by the simulator's clock.
    numbers = np.arange(len(messages))
    frames = Frames(np.array([np.where(m.valid, m.tilts, np.nan) for m in messages]), numbers / 2000, numbers)
    found = estimate_seeing(rig.config, frames.tilts, frames.times)
    logged_rows = [row for row, _ in itertools.starmap(Rows(Atmosphere(rig.config)).add, by_second([frames]))]
    assert found.loop_closed
    assert found.r0 == pytest.approx(0.12, rel=0.1)
    assert r0_of_the_status(rig.config, messages) == pytest.approx(0.12, rel=0.1)
    assert np.median([row["ATMOS_R0_m"] for row in logged_rows]) == pytest.approx(0.12, rel=0.15)
    rows = read_log(log)
    assert rows["sensor_lock"].max() == 1
    assert log.read_text().endswith("\n")
