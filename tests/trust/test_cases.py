"""The sample inputs in cases/trust under WFS_TEST_SHARED, through `process`."""

import numpy as np
import pytest

from tests.scenes import shared_file
from wfs_server import Flag, load_config
from wfs_server.offline.job import Job, process_files


def run(name, tmp_path):
    """The summary, the flags, and which tilts are valid and wrong."""
    folder = shared_file(f"cases/trust/{name}")
    flat = folder / "flat.fits"
    job = Job(
        config=load_config(folder / "sensor.toml"),
        frames=[folder / "cube.fits"],
        flat=flat if flat.exists() else None,
        output=tmp_path / "tilts.csv",
    )
    summary, truth = process_files(job), np.load(folder / "truth.npz")["shifts"]
    columns = np.loadtxt(job.output, delimiter=",", skiprows=1)[:, 6:].reshape(len(truth), 3, -1)
    errors = columns[:, :2] / 0.41 - truth + truth[0].mean(axis=1, keepdims=True)
    assert not np.any(np.hypot(errors[:, 0], errors[:, 1]) > 0.5)
    return summary, [finding["kind"] for finding in summary.findings], columns[:, 2].astype(int)


def test_dust_in_haze(tmp_path):
    _, kinds, flags = run("dust-in-haze", tmp_path)
    assert np.flatnonzero(flags.all(axis=1)).tolist() == list(range(20, 40))
    assert not flags[40:].any()
    assert kinds == ["standing_pattern"]


def test_alternating_columns(tmp_path):
    assert "standing_pattern" in run("alternating-columns", tmp_path)[1]


def test_split(tmp_path):
    flags = run("split", tmp_path)[2]
    assert np.flatnonzero(flags.any(axis=1)).tolist() == [5, 11]
    assert np.all(flags[[5, 11]] & Flag.BAD_FRAME)


def test_drift(tmp_path):
    summary, kinds, _ = run("drift", tmp_path)
    assert kinds == ["lenslet_drift"]
    assert summary.valid > 0.9


def test_top_aligned(tmp_path):
    _, kinds, flags = run("top-aligned", tmp_path)
    assert np.all(flags & Flag.SATURATED)
    assert "clipped" in kinds


@pytest.mark.parametrize(("name", "notes"), [("flat-upside-down", 1), ("umbra-at-the-rim", 0)])
def test_all_is_valid_with_no_warning(name, notes, tmp_path):
    summary, kinds, _ = run(name, tmp_path)
    assert summary.valid == 1
    assert kinds == []
    assert sum("turned over" in note for note in summary.notes) == notes
