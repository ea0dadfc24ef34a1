"""A camera's clock that steps back: files begin at the earliest time and end at the latest."""

from types import SimpleNamespace

import numpy as np
import pytest
from astropy.io import fits

from tests.offline.archives import read_table
from tests.stand_ins import header_of
from tests.telemetry.test_record import FRAME, files_in, newest_frame_in
from wfs_server import Config
from wfs_server.offline.archive import process_each
from wfs_server.offline.job import Job
from wfs_server.telemetry.burst import save_burst

pytestmark = pytest.mark.slow

NOON_NS = 1_714_564_800 * 10**9
"""2024-05-01T12:00:00 UTC."""


def burst_at(seconds, folder):
    frames = np.array([FRAME] * len(seconds))
    reply = {"frames": list(range(len(seconds))), "t_ns": [NOON_NS + second * 10**9 for second in seconds]}
    reply |= {"pixels": frames.tobytes(), "dtype": frames.dtype.str, "shape": frames.shape}
    return save_burst(SimpleNamespace(request=lambda *_, **__: reply), len(seconds), folder)[0]


def test_a_burst_starts_at_its_earliest_frame_and_states_no_false_cadence(tmp_path):
    stepped = fits.getheader(burst_at([10, 20, 1, 11], tmp_path))
    assert stepped["DATE-OBS"] == "2024-05-01T12:00:01.000000"
    assert "CADENCE" not in stepped
    assert fits.getval(burst_at([0, 2, 4], tmp_path), "CADENCE") == 2


def test_process_spans_the_earliest_to_the_latest_frame(tmp_path):
    config = Config(calibration={"folder": str(tmp_path / "calibration")})
    (outcome,) = process_each(Job(config=config, frames=[burst_at([10, 11, 1, 2], tmp_path)], output=tmp_path / "out"))
    assert fits.getval(outcome.output, "DATE-BEG") == "2024-05-01T12:00:01.000000"
    assert fits.getval(outcome.output, "DATE-END") == "2024-05-01T12:00:11.000000"
    (row,) = read_table(tmp_path / "out")
    assert row["time_utc"] == "2024-05-01T12:00:01.000000Z"
    assert row["duration_s"] == "10.0"


def test_a_recording_spans_the_earliest_to_the_latest_frame(rig, camera, tmp_path):
    folder, second = tmp_path / "recordings", 30

    def send(pixels):
        camera.number += 1
        header = header_of(pixels, camera.number, t_ns=NOON_NS + second * 10**9)
        camera.socket.send_multipart([header, pixels.tobytes()])

    camera.send = send
    rig.start("serve")
    recorder = rig.start("record", "--output", folder, "--rotate", 86_400)
    camera.until(FRAME, lambda message: message.state == "tracking" and files_in(folder))
    for second in (50, 5, 20):  # noqa: B007
        last = camera.measure(FRAME).frame
    camera.until(FRAME, lambda _: newest_frame_in(folder) >= last)
    assert recorder.stop() == 0
    (path,) = files_in(folder)
    assert fits.getval(path, "DATE-BEG") == "2024-05-01T12:00:05.000000"
    assert fits.getval(path, "DATE-END") == "2024-05-01T12:00:50.000000"
