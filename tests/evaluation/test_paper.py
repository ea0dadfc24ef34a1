"""A quick seeded subset of `wfs-server evaluate`, on the real granulation scene or its stand-in."""

import csv

import numpy as np
import pytest
from astropy.io import fits
from typer.testing import CliRunner

from tests.figures import assert_figure
from tests.scenes import by_scene, real_scene
from tests.stand_ins import assert_clear_error, run_command
from wfs_server.cli.app import app
from wfs_server.evaluation import report, statistics
from wfs_server.evaluation.imaging import Sample
from wfs_server.evaluation.known_shifts import SUBPIXELS, run_known_shifts
from wfs_server.evaluation.refinement import run_refinement
from wfs_server.evaluation.report import select
from wfs_server.evaluation.seeing import run_seeing
from wfs_server.simulator.scene import Scene

pytestmark = pytest.mark.slow

QUICK = Sample(fields=4, shifts=100, references=64, partners=32)
# σ in px with each of 1LS, 1QI, 2LS and 2QI. docs/figures.md has an excerpt.
KNOWN_SHIFTS = {
    (16, "sdf"): [0.033, 0.030, 0.019, 0.015],
    (16, "adf2"): [0.036, 0.033, 0.022, 0.019],
    (16, "adf"): [0.052, 0.068, 0.043, 0.060],
    (16, "cfi"): [0.091, 0.087, 0.085, 0.081],
    (16, "cff"): [0.090, 0.090, 0.071, 0.066],
    (16, "cff-flat-top"): [0.098, 0.095, 0.088, 0.085],
    (24, "sdf"): [0.024, 0.023, 0.013, 0.011],
    (24, "adf2"): [0.025, 0.024, 0.014, 0.013],
    (24, "adf"): [0.048, 0.065, 0.041, 0.058],
    (24, "cfi"): [0.058, 0.055, 0.053, 0.050],
    (24, "cff"): [0.044, 0.044, 0.032, 0.029],
    (24, "cff-flat-top"): [0.054, 0.052, 0.048, 0.045],
}
KNOWN_SHIFTS_ON_THE_STAND_IN = {
    (16, "sdf"): [0.041, 0.040, 0.020, 0.016],
    (16, "adf2"): [0.042, 0.042, 0.021, 0.018],
    (16, "adf"): [0.055, 0.075, 0.042, 0.064],
    (16, "cfi"): [0.112, 0.110, 0.103, 0.098],
    (16, "cff"): [0.100, 0.102, 0.084, 0.081],
    (16, "cff-flat-top"): [0.133, 0.131, 0.124, 0.120],
    (24, "sdf"): [0.029, 0.030, 0.013, 0.012],
    (24, "adf2"): [0.031, 0.032, 0.014, 0.013],
    (24, "adf"): [0.050, 0.068, 0.040, 0.059],
    (24, "cfi"): [0.054, 0.054, 0.048, 0.046],
    (24, "cff"): [0.053, 0.055, 0.035, 0.033],
    (24, "cff-flat-top"): [0.057, 0.057, 0.048, 0.044],
}

# σ in px with 2QI: noise in the live image, noise in both, a bias, and a bias with noise in both.
NOISE_AND_BIAS = {
    (16, "sdf"): [0.024, 0.030, 0.053, 0.057],
    (16, "adf2"): [0.027, 0.034, 0.068, 0.065],
    (16, "cfi"): [0.084, 0.087],
    (16, "cff"): [0.077, 0.094],
    (24, "sdf"): [0.016, 0.021, 0.033, 0.035],
    (24, "adf2"): [0.018, 0.023, 0.045, 0.042],
    (24, "cfi"): [0.052, 0.052],
    (24, "cff"): [0.039, 0.049],
}


@pytest.fixture(scope="module")
def scene():
    image, scale = real_scene("granulation")
    return Scene(image=image / image.mean(), scale=scale)


@pytest.fixture(scope="module")
def known(scene):
    return list(run_known_shifts(scene, QUICK, 0).rows())


def figure(rows, window, mismatch, subpixel="2qi", bias=0, key="sigma"):
    (row,) = select(rows, window=window, mismatch=mismatch, subpixel=subpixel, bias=bias, noise=0, shifts="all")
    return row[key]


def test_the_fit_recovers_its_parameters_among_outliers_and_failures():
    random = np.random.default_rng(0)
    real = random.uniform(-5, 5, 20_000)
    measured = 0.02 + 0.9 * real + 0.01 * np.sin(2 * np.pi * real) + random.normal(0, 0.02, real.size)
    measured[:600], measured[600:1000] = random.uniform(6, 8, 600), np.nan
    fit = statistics.fit_line_and_sine(real, measured)
    assert fit == pytest.approx((0.02, 0.9, 0.01), abs=1e-3)
    assert statistics.robust_sigma(fit.errors(real, measured)) == pytest.approx(np.hypot(0.02, 0.01 / 2**0.5), rel=0.05)
    assert statistics.fail_percent(fit.errors(real, measured)) == pytest.approx(5, abs=0.05)


@pytest.mark.parametrize("window", [16, 24])
def test_noise_free_errors_are_the_papers(known, window):
    assert figure(known, window, "sdf", key="paper_sigma") == {16: 0.017, 24: 0.012}[window]
    for mismatch in ("sdf", "adf2", "cfi"):
        for subpixel in SUBPIXELS:
            ours, papers = (figure(known, window, mismatch, subpixel, key=key) for key in ("sigma", "paper_sigma"))
            assert 0.7 <= ours / papers <= 1.35, (mismatch, subpixel)
    assert figure(known, window, "cff", key="p1") == pytest.approx({16: 0.86, 24: 0.94}[window], abs=0.04)
    assert figure(known, window, "cff-flat-top", key="p1") == pytest.approx({16: 0.95, 24: 0.97}[window], abs=0.02)


@pytest.mark.parametrize(("window", "mismatch"), KNOWN_SHIFTS)
def test_noise_free_errors_are_the_manuals(known, window, mismatch):
    found = [figure(known, window, mismatch, subpixel) for subpixel in ("1ls", "1qi", "2ls", "2qi")]
    expected = by_scene("granulation", KNOWN_SHIFTS, KNOWN_SHIFTS_ON_THE_STAND_IN)
    assert_figure(found, expected[window, mismatch], margin=0.25)


@pytest.mark.parametrize(("window", "mismatch"), NOISE_AND_BIAS)
def test_errors_under_noise_and_bias_are_the_manuals(known, window, mismatch):
    rows = select(known, window=window, mismatch=mismatch, subpixel="2qi", shifts="all")
    cases = [(0.005, False, 0), (0.005, True, 0), (0, False, 0.01), (0.005, True, 0.01)]
    found = [
        row["sigma"]
        for noise, both, bias in cases
        for row in select(rows, noise=noise, noisy_reference=both, bias=bias)
    ]
    on_the_stand_in = NOISE_AND_BIAS | {(16, "adf2"): [0.027, 0.037, 0.088, 0.085]}
    assert_figure(found, by_scene("granulation", NOISE_AND_BIAS, on_the_stand_in)[window, mismatch], margin=0.25)


@pytest.mark.parametrize("window", [16, 24])
def test_the_papers_ranking_and_its_finding_on_bias_hold(known, window):
    by_mismatch = [figure(known, window, name) for name in ("sdf", "adf2", "cff", "cfi")]
    by_subpixel = [figure(known, window, "sdf", name) for name in ("2qi", "2ls", "1qi", "1ls")]
    assert by_mismatch == sorted(by_mismatch)
    assert by_subpixel[0] < by_subpixel[1] < min(by_subpixel[2:])
    # The two 1D methods are a few per cent apart, and at 24 px the scene decides which is ahead.
    assert (by_subpixel[2] < by_subpixel[3]) == by_scene("granulation", True, window == 16)
    assert figure(known, window, "adf") > 2 * figure(known, window, "adf2")
    assert 2 * by_mismatch[0] < figure(known, window, "sdf", bias=0.01) < figure(known, window, "adf2", bias=0.01)
    assert len(report.known_shift_tables(known)[0].rows) == 12


def test_seeing_gives_the_papers_tilts_errors_and_slopes(scene):
    rows = list(run_seeing(scene, QUICK, 0, setups={0.41: (24,)}, mismatches=("sdf", "adf2")))
    assert len(report.seeing_tables(rows)[0].rows) == 10
    sdf = [[row["sigma_err"] for row in select(rows, mismatch="sdf", noise=noise)] for noise in (0, 0.01)]
    assert_figure(sdf, [[0.053, 0.027, 0.016, 0.010, 0.008], [0.061, 0.035, 0.024, 0.020, 0.019]], margin=0.25)
    assert len(select(rows, noise=0)) == 10
    for row in select(rows, noise=0):
        assert row["sigma_tilt"] == pytest.approx(row["paper_sigma_tilt"], rel=0.05)
        assert row["sigma_err"] == pytest.approx(row["paper_sigma_err"], rel=0.25)
        assert 1 <= row["p1"] <= 1.015
        assert row["g_tilt_sigma_err"] > 2 * row["sigma_err"]


def test_refinement_reaches_the_bound_and_sigma_predicts_the_scatter(scene):
    rows = list(run_refinement(scene, Sample(fields=3, shifts=0, references=0, partners=0), 0))
    assert_figure(select(rows, refine=True, noise=0)[0]["rms"], 0.0003, margin=0.25)
    for route in ("measure_shifts", "Sensor"):
        (row,) = select(rows, through=route, refine=True, noise=0.005, contrast=0.03)
        assert row["cramer_rao"] == pytest.approx(0.012, rel=0.1)
        assert_figure(row["rms"] / row["cramer_rao"], 1.02, margin=0.1)
    noisy = [row for row in rows if row["noise"]]
    assert len(noisy) == 18
    for row in noisy:
        assert_figure(row["predicted_sigma"], row["rms"], margin=0.1)
        assert row["flagged_percent"] == 0


def test_the_command_prints_a_table_and_writes_csv_and_a_plot(tmp_path, monkeypatch):
    monkeypatch.setattr("wfs_server.evaluation.imaging.DEFAULT", Sample(fields=2, shifts=0, references=0, partners=0))
    result = CliRunner().invoke(app, ["evaluate", "--only", "refinement", "--output", str(tmp_path)])
    assert (result.exit_code, "Cramér–Rao" in result.stdout) == (0, True), result.output
    assert len(list(csv.DictReader((tmp_path / "refinement.csv").read_text().splitlines()))) == 21
    assert (tmp_path / "refinement.png").read_bytes().startswith(b"\x89PNG")


def test_the_command_refuses_a_scene_that_is_too_small(tmp_path):
    fits.writeto(tmp_path / "small.fits", np.eye(300) + 1)
    result = run_command("evaluate", "--scene", tmp_path / "small.fits", "--scene-scale", 0.055, cwd=tmp_path)
    assert_clear_error(result, "small.fits", "too small", "16.5 arcsec")
