"""Offsets that the air has spoilt, and a flat that lies the other way up."""

import numpy as np
import pytest
from astropy.io import fits
from scipy import signal
from typer.testing import CliRunner

from tests.figures import sweep
from tests.lenslet_frames import Bench
from tests.scenes import rms
from tests.stand_ins import config_of
from wfs_server import Sensor
from wfs_server.calibration.offsets import error_of_mean, offsets_of
from wfs_server.cli.app import app
from wfs_server.config import dump_config
from wfs_server.errors import UnfitCalibrationError
from wfs_server.offline.job import Job, process_files
from wfs_server.simulator.simulator import Simulator


@pytest.mark.parametrize("correlation", [0, 0.5, 0.8, 0.95])
def test_the_error_of_a_mean_allows_for_correlation_in_time(correlation):
    series = signal.lfilter([1], [1, -correlation], np.random.default_rng(0).normal(size=(500, 2000)), axis=0)[-16:]
    assert error_of_mean(series) / rms(series.mean(axis=0)) == pytest.approx(1, abs=0.35)


def offsets_in(count, step, force=False, **simulator):
    config = config_of(geometry={"count": 19}, simulator=simulator)
    camera = Simulator(config)
    return offsets_of(Sensor(config).setup, (camera.expose(step * k).pixels for k in range(count)), count, force)


@pytest.mark.parametrize("step", sweep(0.002, 0.0005, 0.05))
@pytest.mark.slow
def test_offsets_in_moving_air_are_refused_and_if_forced_err_by_about_what_is_said(step):
    with pytest.raises(UnfitCalibrationError, match=r"tilts move.*--force"):
        offsets_in(32, step)
    forced = offsets_in(32, step, force=True)
    # The lenslets are perfect, so all that is measured is error.
    # Air changes more smoothly than the model of its correlation, which errs toward caution.
    assert 0.7 < forced.uncertainty / rms(forced.tilts) < 2.5


def test_offsets_from_a_pinhole_are_kept_with_their_small_uncertainty():
    assert 0 < offsets_in(16, 0.0005, illumination="pinhole").uncertainty < 0.002
    assert offsets_in(2, 0.0005, illumination="pinhole").uncertainty is None


@pytest.mark.parametrize("stored", [False, True])
def test_a_flat_of_the_opposite_row_order_is_turned_over(stored, tmp_path, monkeypatch):
    monkeypatch.setattr("wfs_server.cli.calibrate._daemon_status", lambda _: None)
    bench = Bench(dirt=0.04)
    config = config_of(**bench.tables(20, 4), calibration={"folder": str(tmp_path / "calibration")})
    cube, flat = tmp_path / "cube.fits", tmp_path / "flat.fits"
    fits.writeto(cube, np.array(bench.cube(12, 0.6)[0]), fits.Header({"ROWORDER": "TOP-DOWN", "CADENCE": 0.01}))
    fits.writeto(flat, np.mean(bench.flats(32), axis=0)[::-1], fits.Header({"ROWORDER": "bottom-up"}))
    if stored:
        (tmp_path / "lab.toml").write_text(dump_config(config))
        result = CliRunner().invoke(app, ["calibrate", "flat", str(flat), "-c", str(tmp_path / "lab.toml")])
        assert result.exit_code == 0, result.output
    summary = process_files(Job(config=config, frames=[cube], flat=None if stored else flat))
    assert summary.valid == 1
    assert "standing_pattern" not in [finding["kind"] for finding in summary.findings]
    assert "turned over" in summary.notes[0]
