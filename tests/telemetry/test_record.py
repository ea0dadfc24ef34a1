import resource
import signal

import numpy as np
import pytest
from astropy.io import fits

from tests.scenes import random_sky
from tests.stand_ins import NEVER_S, assert_clear_error, run_command
from wfs_server import Config
from wfs_server.protocol.control import ANSWER_VARIABLE

pytestmark = pytest.mark.slow

FRAME = random_sky().frame(Config(), noise=0.005)


@pytest.fixture
def output(tmp_path):
    return tmp_path / "recordings"


def files_in(folder):
    return sorted(folder.glob("*.fits"))


def newest_frame_in(folder):
    try:
        return fits.getdata(files_in(folder)[-1], "WFS_FRAMES", memmap=False)["FRAME"][-1]
    except FileNotFoundError:  # a part, joined meanwhile
        return 0


def newest_run_in(folder):
    try:
        return fits.getval(files_in(folder)[-1], "RUN")
    except FileNotFoundError:  # a part, joined meanwhile
        return None


def test_files_hold_the_live_messages_rotate_and_record_gaps_and_restarts(rig, camera, output, read_aot):
    daemon, recorder = rig.start("serve"), rig.start("record", "--output", output, "--rotate", 0.5)
    camera.until(FRAME, lambda message: message.state == "tracking" and files_in(output))
    sent = [camera.measure(FRAME)]
    camera.number += 7
    while recorder.log.count("wrote") < 2 or len(sent) < 3:
        sent.append(camera.measure(np.roll(FRAME, len(sent) % 3, axis=1)))
    daemon.stop()
    rig.start("serve")
    second_run = camera.until(FRAME).run
    camera.until(FRAME, lambda _: newest_run_in(output) == second_run)
    assert recorder.stop() == 0
    assert not [path for path in output.iterdir() if "part" in path.name or "draft" in path.name]

    files = [read_aot(path) for path in files_in(output)]
    first_run = [file for file in files if file.header["RUN"] == sent[0].run]
    assert 2 <= len(first_run) < len(files)
    rows, tilts = (np.concatenate([getattr(file, name) for file in first_run]) for name in ("rows", "tilts"))
    kept = rows["SEQ"] >= sent[0].seq
    np.testing.assert_array_equal(tilts[kept], [message.tilts for message in sent])
    np.testing.assert_array_equal(rows["SIGMA"][kept], [message.sigma for message in sent])
    assert rows["T_CAMERA_NS"][kept].tolist() == [message.t_camera_ns for message in sent]
    assert rows["FRAMES_MISSING"][kept][1:].tolist() == [7] + [0] * (len(sent) - 2)
    assert not rows["MESSAGES_LOST"].any()


def test_a_killed_recorder_leaves_files_that_open_and_the_daemon_goes_on(rig, camera, output, read_aot):
    rig.start("serve")
    recorder = rig.start("record", "--output", output, "--rotate", NEVER_S)
    camera.until(FRAME, lambda _: len(files_in(output)) >= 3)
    recorder.stop(signal.SIGKILL)
    sequence = np.concatenate([read_aot(path).rows["SEQ"] for path in files_in(output)])
    assert set(np.diff(sequence)) == {1}
    assert camera.measure(FRAME).state == "tracking"


def test_a_full_disk_ends_the_recorder_with_a_message_and_what_was_written_opens(rig, camera, output, read_aot):
    rig.start("serve")
    recorder = rig.start("record", "--output", output, "--rotate", NEVER_S)
    recorder.expected_to_run = False
    camera.until(FRAME, lambda _: len(files_in(output)) >= 2)
    # A limit on the size of a file fails a write as a full disk does, and needs no privilege.
    resource.prlimit(recorder.process.pid, resource.RLIMIT_FSIZE, (20_000, 20_000))
    camera.until(FRAME, lambda _: recorder.process.poll() is not None)
    assert recorder.wait() == 1
    assert all(words in recorder.log for words in ("error: ", "cannot write it", "each opens on its own"))
    assert "Traceback" not in recorder.log
    assert len([read_aot(path) for path in output.iterdir()]) >= 2
    assert camera.measure(FRAME).state == "tracking"


def test_the_recorder_says_what_it_waits_for_and_fails_having_recorded_nothing(rig, output):
    recorder = rig.start("record", "--output", output).wait_for_log("waiting for a daemon")
    rig.start("serve")
    recorder.wait_for_log("waiting for frames")
    assert recorder.stop(signal.SIGINT) == 1
    assert "nothing was recorded" in recorder.log
    assert "Traceback" not in recorder.log
    assert not list(output.iterdir())


def test_a_burst_that_fails_leaves_no_folder(rig, output, monkeypatch):
    monkeypatch.setenv(ANSWER_VARIABLE, "0.05")
    assert_clear_error(run_command("record", rig.path, "--output", output / "today", "--burst", 2), "no daemon")
    assert list(output.parent.iterdir()) == [rig.path]


def test_every_row_is_labelled_with_what_it_was_measured_with(rig, camera, output, read_aot):
    rig.start("serve")
    camera.until(FRAME)
    rig.ask("mask", subapertures=[1])
    recorder = rig.start("record", "--output", output, "--rotate", NEVER_S)
    camera.until(FRAME, lambda _: files_in(output))
    now, truth = {"file": "", "mismatch": "sdf", "lock": [0, 0], "masked": [1]}, {}
    for command, arguments, change in [
        ("lock_point", {"tilt": [0.1, -0.2]}, {"lock": [0.1, -0.2]}),
        ("set_bad_pixels", {"pixels": [[0, 0]]}, {"file": "calibration-0001.fits"}),
        ("mask", {"subapertures": [3, 80]}, {"masked": [3, 80]}),
        ("configure", {"sensor": {"mismatch": "adf"}}, {"mismatch": "adf"}),
        ("configure", {"sensor": {"mismatch": "sdf"}}, {"mismatch": "sdf"}),
        ("set_bad_pixels", {"pixels": [[1, 0]]}, {"file": "calibration-0002.fits"}),
        ("mask", {"subapertures": []}, {"masked": []}),
    ]:
        rig.ask(command, **arguments)
        now = now | change
        truth[camera.measure(FRAME).frame] = now
    last = max(truth)
    camera.until(FRAME, lambda _: newest_frame_in(output) >= last)
    assert recorder.stop() == 0
    found = {
        row["FRAME"]: {
            "file": file.header["CALIB"],
            "mismatch": file.settings["sensor"]["mismatch"],
            "lock": row["LOCK_POINT"].tolist(),
            "masked": np.flatnonzero(row["MASKED"]).tolist(),
        }
        for file in map(read_aot, files_in(output))
        for row in file.rows
        if min(truth) <= row["FRAME"] <= last
    }
    assert found == truth
    assert len(files_in(output)) == 5


def test_a_burst_of_raw_frames_is_the_cameras_and_replays(rig, camera, output, read_aot):
    rig.start("serve")
    camera.until(FRAME)
    burst = rig.start("record", "--output", output, "--burst", 6, ready=None)
    burst.expected_to_run = False
    while burst.process.poll() is None:
        camera.measure(FRAME + np.uint16((camera.number + 1) % 100))
    assert burst.wait() == 0, burst.log
    (path,) = files_in(output)
    numbers = fits.getdata(path, "WFS_FRAMES")["FRAME"]
    assert np.diff(numbers).tolist() == [1] * 5
    np.testing.assert_array_equal(fits.getdata(path), FRAME + (numbers % 100)[:, None, None])
    run_command("process", rig.path, path, "-o", output / "tilts.fits")
    replayed = read_aot(output / "tilts.fits")
    assert not replayed.rows["FLAGS"].any()
    assert replayed.tilts == pytest.approx(np.zeros((6, 2, 85)), abs=0.02)
