import csv
import importlib.util
import json
import os

import numpy as np
import pytest
from astropy.io import fits

from tests.offline.archives import invoke, listing, make_archive, read_table
from tests.scenes import rms
from wfs_server import Calibration
from wfs_server.config.reader import with_changes
from wfs_server.errors import InputError
from wfs_server.files.calibrations import CalibrationFolder
from wfs_server.offline.archive import process_each
from wfs_server.offline.archive_folder import drafts_in, output_names
from wfs_server.offline.job import Job

pytestmark = pytest.mark.slow


@pytest.fixture
def each(config, tmp_path):
    def each(frames, config=config, **options):
        return process_each(Job(config=config, frames=list(frames), output=tmp_path / "out", **options))

    return each


def test_each_file_gets_its_own_output_and_row_and_a_bad_one_stops_no_other(config, tmp_path):
    truth = make_archive(config, tmp_path, ["mon/a.fits", "mon/c.fits", "tue/a.fits"])
    (tmp_path / "mon/b.fits").write_bytes((tmp_path / "mon/a.fits").read_bytes()[:9000])
    fits.writeto(tmp_path / "tue/night.fits", np.zeros((2, 140, 160), "u2"))
    np.save(tmp_path / "tue/other.npy", np.zeros((2, 140, 160), "u2"))
    out, inputs = tmp_path / "out", [tmp_path / name for name in ("mon", "tue", "gone.fits", "mon/c.fits")]
    result = invoke(config, tmp_path, *inputs, "--each", "-o", out, "--json")
    assert "3 of 6 files failed" in str(result.exception)
    assert [json.loads(result.stdout)[key] for key in ("measured", "skipped", "failed")] == [3, 0, 3]
    assert listing(out) == ["c.fits", "mon-a.fits", "night.fits", "summary.csv", "tue-a.fits"]
    assert "left out other.npy" in result.stderr
    rows = read_table(out)
    assert [row["status"] for row in rows] == ["ok", "failed", "ok", "ok", "failed", "failed"]
    for index, cause in ((1, "truncated"), (4, "no tilt is valid"), (5, "no such file")):
        assert cause in rows[index]["error"]
        assert cause in result.stderr
    for hour, (path, shifts) in enumerate(truth.items()):
        (row,) = (row for row in rows if row["input"] == str(path))
        assert rms(fits.getdata(out / row["output"], "TILTS") / 0.41 - shifts) < 0.04
        assert (row["time_utc"], row["duration_s"]) == (f"2024-05-01T{hour:02}:00:00.000000Z", "2.5")
        assert (row["frames"], row["valid"]) == ("6", "1.0")
        alone = json.loads(invoke(config, tmp_path, path, "--json").stdout)
        assert float(row["r0_m"]) == alone["r0"]


def test_a_second_run_measures_only_what_is_new_and_gives_the_whole_table(config, each, tmp_path):
    first, second = make_archive(config, tmp_path, ["mon/a.fits", "tue/a.fits"])
    (before,), written = each([first]), (tmp_path / "out/a.fits").stat()
    row = read_table(tmp_path / "out")[0]
    (tmp_path / "out/.wfs-drafts-of-a-killed-run").mkdir()
    again, new = each([first, second])
    assert (again.skipped, again.summary, new.skipped) == (True, before.summary, False)
    assert (tmp_path / "out/a.fits").stat().st_ino == written.st_ino
    assert listing(tmp_path / "out") == ["a.fits", "summary.csv", "tue-a.fits"]
    assert [read_table(tmp_path / "out")[0], len(read_table(tmp_path / "out"))] == [row, 2]


def test_the_live_sources_hdu_does_not_make_an_output_stale(config, each, tmp_path):
    (path,) = make_archive(config, tmp_path, ["in/a.fits"])
    each([path])
    assert each([path], config=with_changes(config, {"camera": {"hdu": "SCI"}}))[0].skipped


@pytest.mark.parametrize("change", ["config", "calibration", "dark", "input", "output"])
def test_an_output_of_something_else_is_neither_done_nor_lost(config, each, save, tmp_path, change):
    (path,), options, output = make_archive(config, tmp_path, ["in/a.fits"]), {}, tmp_path / "out/a.fits"
    each([path])
    if change == "config":
        options["config"] = with_changes(config, {"sensor": {"plate_scale": 0.5}})
    elif change == "calibration":
        CalibrationFolder(config).save(Calibration(dark=np.ones((140, 160), "f4")), {})
    elif change == "dark":
        options["dark"] = save("dark.fits", np.ones((140, 160)))
    elif change == "input":
        times = path.stat()
        fits.writeto(path, fits.getdata(path)[::-1], fits.getheader(path), overwrite=True)
        os.utime(path, ns=(times.st_atime_ns, times.st_mtime_ns))
    else:
        os.truncate(output, output.stat().st_size // 2)
    content = output.read_bytes()
    (outcome,) = each([path], **options)
    assert (outcome.summary, output.read_bytes()) == (None, content)
    assert "--overwrite" in outcome.error
    assert each([path], overwrite=True, **options)[0].error is None
    assert each([path], **options)[0].skipped


def test_no_two_inputs_share_an_output(tmp_path):
    names = ["x/a.fits", "x/a.tif", "x/a.fits.gz", "y/x/a.fits", "z/A.fits", "z-a.fits", "b.ser"]
    found = output_names([tmp_path / name for name in names], {})
    assert len({name.lower() for name in found.values()}) == len(names)
    assert found[tmp_path / "b.ser"] == "b.fits"


def test_a_folder_with_inputs_another_table_or_another_run_is_refused(config, each, tmp_path):
    inside, outside = make_archive(config, tmp_path, ["out/a.fits", "in/b.fits"])
    with pytest.raises(InputError, match="holds the input"):
        each([inside], overwrite=True)
    with drafts_in(tmp_path / "out"), pytest.raises(InputError, match="another run"):
        each([outside])
    with (tmp_path / "out/summary.csv").open("w") as file:
        csv.writer(file).writerow(["my", "notes"])
    with pytest.raises(InputError, match="not a table of"):
        each([outside])


def test_without_dask_one_job_works_and_the_options_say_what_to_install(config, tmp_path, monkeypatch):
    find_spec = importlib.util.find_spec
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None if name == "distributed" else find_spec(name))
    monkeypatch.setattr("wfs_server.offline.cluster.local_client", None)
    arguments = [*make_archive(config, tmp_path, ["in/a.fits", "in/b.fits"]), "--each", "-o", tmp_path / "out"]
    for option in (["--jobs", 2], ["--scheduler", "unused"]):
        assert "wfs-server[cluster]" in str(invoke(config, tmp_path, *arguments, *option).exception)
    assert invoke(config, tmp_path, *arguments, "--jobs", 1).exit_code == 0
