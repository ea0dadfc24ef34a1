"""Awkward names of files and folders, and outputs that lie among the inputs."""

import os
from pathlib import Path
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
from astropy.io import fits
from matplotlib.figure import Figure
from PIL import Image

from tests.offline.archives import make_archive, read_table, write_config
from tests.stand_ins import run_command
from wfs_server.errors import InputError
from wfs_server.files.listing import expand
from wfs_server.offline import plot as plots
from wfs_server.offline.archive import process_each
from wfs_server.offline.archive_folder import Outcome, write_table
from wfs_server.offline.job import Job, process_files

pytestmark = pytest.mark.slow


def test_no_name_in_the_table_is_a_formula_or_splits_its_row_and_each_opens(config, tmp_path):
    names = ["=1+1.fits", "+a.fits", "-b.fits", "@c.fits", "\t=d.fits", "e\r=f.fits", "plain.fits"]
    paths = list(make_archive(config, tmp_path, [f"in/{name}" for name in names]))
    process_each(Job(config=config, frames=paths, output=tmp_path / "out"))
    rows = read_table(tmp_path / "out")
    assert [row["input"] for row in rows] == list(map(str, paths))
    assert [row["output"] for row in rows] == [f"./{name}" for name in names[:5]] + names[5:]
    assert [len(fits.getdata(tmp_path / "out" / row["output"], "TILTS")) for row in rows] == [6] * 7


def test_no_text_in_the_table_is_a_formula(tmp_path):
    (tmp_path / "drafts").mkdir()
    write_table(tmp_path / "summary.csv", [Outcome(input=Path("/a"), error="=1+1")], tmp_path / "drafts")
    assert (tmp_path / "summary.csv").read_bytes().split(b"\n")[1:] == [b"/a,,failed,,,,,,,'=1+1", b""]


def test_the_title_shows_a_name_with_latin_1_dollars_and_a_control_character(config, tmp_path):
    paths = list(make_archive(config, tmp_path, [os.fsdecode(b"caf\xe9 $_^$\x01.fits")]))
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        process_files(Job(config=config, frames=paths, plot=tmp_path / "run.svg"))
    text = "".join(ElementTree.parse(tmp_path / "run.svg").getroot().itertext())
    assert r"caf\xe9 $_^$\x01.fits: 100.0% of 42 tilts valid" in text


def test_the_command_reads_and_writes_latin_1_names(config, tmp_path):
    stem = os.fsdecode(b"caf\xe9")
    (path,) = make_archive(config, tmp_path, [f"{stem}.fits"])
    outputs = ["--plot", tmp_path / f"{stem}.png", "--output", tmp_path / f"{stem}.csv"]
    # As in most locales, standard output takes nothing but UTF-8.
    strict = os.environ | {"PYTHONIOENCODING": "utf-8:strict"}
    result = run_command("process", write_config(config, tmp_path), path, *outputs, env=strict)
    assert result.returncode == 0, result.stderr
    assert "Wrote 6 frames" in result.stdout


@pytest.mark.parametrize(
    ("given", "output", "plot"),
    [("", "t.fits", "run.png"), ("*", "t.csv", "run.pdf"), ("*", "t.fits", "run.jpg"), ("*", "t.aot", "run.svg")],
)
def test_a_second_run_leaves_out_the_outputs_of_the_first(config, tmp_path, given, output, plot, monkeypatch):
    # A picture is told from a frame by its mark, so it can be blank, which saves seconds.
    monkeypatch.setattr(plots, "draw", lambda path, kind, *_: plots._save(Figure(), path, kind))
    make_archive(config, tmp_path, ["in/a.fits"])
    folder = tmp_path / "in"
    job = Job(config=config, frames=[folder / given], output=folder / output, plot=folder / plot, overwrite=True)
    first = process_files(job)
    assert first.frames == 6
    assert process_files(job) == first


def test_outputs_do_not_outvote_or_join_frames_that_are_pictures(config, tmp_path):
    (cube,) = make_archive(config, tmp_path, ["cube.fits"])
    (folder := tmp_path / "in").mkdir()
    Image.fromarray(fits.getdata(cube)[0].astype(np.uint16)).save(folder / "frame.png")
    process_files(Job(config=config, frames=[folder], output=folder / "t.fits", plot=folder / "run.png"))
    assert expand([folder]) == [folder / "frame.png"]
    with pytest.raises(InputError, match="only outputs"):
        expand([folder / "*.fits"])


def test_an_output_that_a_shell_names_among_the_inputs_is_left_out_with_a_note(config, tmp_path):
    (cube,), output = make_archive(config, tmp_path, ["a.fits"]), tmp_path / "t.fits"
    process_files(Job(config=config, frames=[cube], output=output))
    summary = process_files(Job(config=config, frames=[cube, output], output=output, overwrite=True))
    assert summary.frames == 6
    assert summary.notes == [f"Left out {output}, which wfs-server wrote."]


def test_a_pattern_works_twice_under_each_in_a_folder_with_brackets(config, tmp_path, monkeypatch):
    (day := tmp_path / "day [1]").mkdir()
    paths = list(make_archive(config, day, ["am/a.fits", "pm/b.fits"]))
    monkeypatch.chdir(day)
    job = Job(config=config, frames=[Path("*/*")], output=Path("tilts"))
    for skipped in (False, True):
        outcomes = process_each(job)
        assert [(each.input, each.error, each.skipped) for each in outcomes] == [(p, None, skipped) for p in paths]
