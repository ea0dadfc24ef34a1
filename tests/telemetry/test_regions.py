"""Regions and modes in the files of `process` and of the recorder."""

import json
import warnings

import aotpy
import numpy as np
import pytest
from astropy.io import fits

from tests.offline.archives import invoke
from tests.scenes import rms
from tests.sensor.test_regions import OFFSETS, SHIFTS, STILL, TABLES, N, frame
from tests.stand_ins import NEVER_S, config_of
from tests.telemetry.test_record import files_in, newest_frame_in
from wfs_server.errors import InputError
from wfs_server.offline.archive import process_each
from wfs_server.offline.job import Job, process_files

pytestmark = pytest.mark.slow

ZERNIKES = {"zernike": 2, "diameter": 1.0}
# Noll's tilt is 2x over the radius: 1 µm rms across 1 m is a slope of 4 µrad.
UM_PER_PX = 0.41 / 0.206265 / 4
FRAMES = [frame(), frame(SHIFTS, seed=1), frame(STILL + np.array([[1], [-2]]), seed=2), 0 * frame()]


def read(path):
    with fits.open(path) as hdus:
        hdus.verify("exception")
    with warnings.catch_warnings(action="ignore"):
        return aotpy.AOSystem.read_from_file(path)


@pytest.fixture
def job(tmp_path):
    def job(output, frames=FRAMES, **tables):
        fits.writeto(tmp_path / "cube.fits", np.array(frames), fits.Header({"CADENCE": 1.0}), overwrite=True)
        config = config_of(**TABLES | tables, calibration={"folder": str(tmp_path / "calibration")})
        return Job(config=config, frames=[tmp_path / "cube.fits"], output=tmp_path / output)

    return job


def test_each_region_has_a_sensor_and_a_source_and_the_modes_have_their_unit(job):
    process_files(run := job("tilts.fits", modes=ZERNIKES))
    system = read(run.output)
    for sensor, offset, shifts in zip(system.wavefront_sensors, OFFSETS, SHIFTS, strict=True):
        assert (sensor.measurements.data.shape, sensor.n_valid_subapertures) == ((4, 2, N), N)
        assert rms(sensor.measurements.data[1] / 0.41 - shifts) < 0.04
        assert sensor.subaperture_intensities.data[0] == pytest.approx([0.45 * 4095] * N, rel=0.03)
        direction = np.array([sensor.source.azimuth_offset, sensor.source.elevation_offset])
        assert direction * 3600 / 0.41 == pytest.approx(offset)
    modes = system.loops[0].modal_coefficients
    assert (modes.unit, modes.time.frame_numbers, len(system.sources)) == ("um", [0, 1, 2, 3], 3)
    assert modes.data[2] == pytest.approx([UM_PER_PX, -2 * UM_PER_PX], rel=0.03)
    assert tuple(fits.getdata(run.output, "WFS_GEOMETRY")[2 * N]) == (66.0, 40.0, 2)


def test_one_region_keeps_the_plain_layout_and_summary(job):
    summary = process_files(run := job("tilts.fits", sensor={"window": 16, "search": 4}))
    with fits.open(run.output) as hdus:
        own = {hdu.name for hdu in hdus[1:] if not hdu.name.startswith("AOT_")}
        assert own == {"TILTS", "INTENSITIES", "WFS_FRAMES", "WFS_GEOMETRY", "WFS_SETTINGS"}
        assert hdus["WFS_GEOMETRY"].columns.names == ["X", "Y"]
    system = read(run.output)
    assert (system.ao_mode, system.wavefront_sensors[0].uid, system.sources[0].uid) == ("SCAO", "WFS", "SUN")
    assert "regions" not in summary.as_json()
    assert "region" not in "".join(summary.lines()).lower()


def test_csv_has_columns_by_region_and_for_the_modes(job):
    process_files(run := job("tilts.csv", modes=ZERNIKES))
    table = np.genfromtxt(run.output, delimiter=",", names=True)
    found = [[[table[f"region{r}_{axis}{k}_arcsec"][1] for k in range(N)] for axis in "xy"] for r in range(3)]
    assert rms(np.array(found) / 0.41 - SHIFTS) < 0.04
    assert table["zernike3_um"][2:] == pytest.approx([-2 * UM_PER_PX, np.nan], rel=0.03, nan_ok=True)
    assert (table["region2_flags8"] > 0).tolist() == [False, False, False, True]


def test_the_summary_says_how_each_region_did(job, tmp_path):
    run = job("unused", [frame(skies=(0, "dark", "dark")), frame(skies=(0, "dark", 2), seed=1)])
    result = invoke(run.config, tmp_path, *run.frames, "--json")
    summary = json.loads(result.stdout)
    assert [tuple(region.values()) for region in summary["regions"]] == list(
        zip(OFFSETS, (1, 0, 0.5), (True, False, True), strict=True)
    )
    assert "0.0% valid, never had a reference" in result.stderr
    assert "50.0% of 54 are valid (2 × 9 × 3 regions)" in result.stderr
    assert "a reference to region 1" in result.stderr
    assert "Lock was lost" not in result.stderr


def test_a_jump_names_its_region(job):
    summary = process_files(job("t.csv", [frame(), *[frame(skies=(0, 7, 2))] * 2], reference={"lost_s": 1.5}))
    assert any("lost in region 1 and a new zero point taken once, at frame 2" in text for text in summary.warnings)


def test_a_matrix_is_recorded_protected_and_part_of_the_receipt(job, tmp_path):
    mean_x = np.repeat([[1 / N, 0]], N, axis=1)
    fits.writeto(path := tmp_path / "matrix.fits", mean_x)
    run = job("out", modes={"matrix": str(path)})
    (first,) = process_each(run)
    assert read(first.output).loops[0].modal_coefficients.data[2] == pytest.approx([0.41], rel=0.03)
    (again,) = process_each(run)
    assert (again.skipped, again.summary) == (True, first.summary)
    fits.writeto(path, -mean_x, overwrite=True)
    assert "modes.matrix" in process_each(run)[0].error
    with pytest.raises(InputError, match="one of the inputs"):
        process_files(Job(config=run.config, frames=run.frames, output=path, overwrite=True))


def test_the_recorder_joins_parts_that_hold_regions_and_modes(rig, camera, tmp_path):
    rig.configure(**TABLES, modes=ZERNIKES)
    folder = tmp_path / "recordings"
    rig.start("serve")
    recorder = rig.start("record", "--output", folder, "--rotate", NEVER_S)
    camera.until(FRAMES[0])
    statuses, sent = rig.statuses(), []
    rig.wait_for(statuses, lambda _: camera.measure(FRAMES[0]) and files_in(folder))
    for pixels in FRAMES[:3]:
        sent.append(camera.measure(pixels))
        rig.wait_for(statuses, lambda _: newest_frame_in(folder) == camera.number)
    assert len(files_in(folder)) > 3
    assert recorder.stop() == 0
    (path,) = folder.iterdir()
    system, kept = read(path), fits.getdata(path, "WFS_FRAMES")["SEQ"] >= sent[0].seq
    tilts = np.concatenate([sensor.measurements.data[kept] for sensor in system.wavefront_sensors], axis=2)
    light = np.hstack([sensor.subaperture_intensities.data[kept] for sensor in system.wavefront_sensors])
    for key, found in (
        ("tilts", tilts),
        ("intensity", light),
        ("modes", system.loops[0].modal_coefficients.data[kept]),
    ):
        np.testing.assert_array_equal(found, [message[key] for message in sent])
