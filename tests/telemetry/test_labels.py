"""The recorder against a scripted daemon, whose messages and statuses come in a chosen order."""

import warnings
from dataclasses import replace

import aotpy
import msgpack
import numpy as np
import pytest
from astropy.io import fits

from tests.protocol.test_messages import SLOPES
from tests.stand_ins import config_of
from wfs_server.daemon import setup_history
from wfs_server.errors import EndpointError
from wfs_server.protocol.slopes import decode_slopes
from wfs_server.protocol.status import GeometryStatus, SetupStatus, Status
from wfs_server.sensor.setup import Setup
from wfs_server.telemetry import recorder
from wfs_server.telemetry.backlog import PATIENCE_S, Backlog
from wfs_server.telemetry.rows import sections, table_dtype

CONFIG = config_of(sensor={"backend": "numpy"})
GEOMETRY = GeometryStatus(count=3, centres=[(1, 2)] * 3, window=24, search=8, shape=(9, 9), plate_scale=0.41)


def message(seq, setup, run="run"):
    return decode_slopes(msgpack.packb(msgpack.unpackb(SLOPES) | {"seq": seq, "setup": setup, "run": run}))


def span(first, last, calibration="a.fits", x=0.0):
    rest = {"backend": "cpu", "sensor": {"mismatch": "adf"}, "masked": [2]}
    return SetupStatus(first=first, last=last, calibration=calibration, lock_point=(x, 0), **rest)


def status(*setups, run="run"):
    settings = CONFIG.daemon_tables()
    return Status.model_construct(run=run, setups=list(setups), geometry=GEOMETRY, settings=settings, state="lost")


class Script:
    """Stands in for a subscriber."""

    def __init__(self, items):
        self.items = list(items)

    def poll(self, timeout=0):
        return self.items.pop(0) if self.items else None

    def __enter__(self):
        return self

    def __exit__(self, *_):
        pass


@pytest.fixture
def record(tmp_path, monkeypatch):
    def record(messages, statuses):
        slopes, statuses = Script(messages), Script(statuses)
        monkeypatch.setattr(recorder, "TiltSubscriber", lambda *_, **__: slopes)
        monkeypatch.setattr(recorder, "Subscriber", lambda *_, **__: statuses)
        monkeypatch.setattr(recorder, "_LAST_STATUS_S", 0)
        recorder.Recorder(CONFIG, tmp_path, 1e6).run(lambda: bool(slopes.items or statuses.items))
        return sorted(tmp_path.iterdir())

    return record


def test_renewals_share_a_file_and_a_setup_that_no_status_describes_is_unknown(record, read_aot):
    messages = [message(seq, setup) for seq, setup in enumerate([1, 2, 3, 4, 5, 6, 7])]
    statuses = [status(span(1, 2)), status(span(1, 3), span(4, 4, x=0.5)), status(span(6, 7, "é.fits"))]
    first, unknown, last = map(read_aot, record(messages, statuses))
    assert [file.header["CALIB"] for file in (first, unknown, last)] == ["a.fits", "(unknown)", r"\xe9.fits"]
    assert [file.rows["SETUP"].tolist() for file in (first, unknown, last)] == [[1, 2, 3, 4], [5], [6, 7]]
    assert first.rows["LOCK_POINT"][:, 0].tolist() == [0, 0, 0, 0.5]
    assert first.rows["MASKED"].tolist() == [[0, 0, 1]] * 4
    assert first.settings["sensor"]["mismatch"] == "adf"
    assert unknown.settings["sensor"] == {"window": 24, "search": 8, "plate_scale": 0.41}
    assert np.isnan(unknown.rows["LOCK_POINT"]).all()
    assert unknown.rows["MASKED"].tolist() == [[255] * 3]


def test_the_rows_of_a_daemon_that_sends_no_setup_are_kept_as_unknown(record, read_aot):
    (file,) = map(read_aot, record([decode_slopes(SLOPES)], [status()]))
    assert (file.header["CALIB"], file.tilts.tolist()) == ("(unknown)", [[[6, 7, 8], [9, 10, 11]]])


def test_tilts_with_no_status_are_an_error_that_names_the_endpoint(record):
    with pytest.raises(EndpointError, match=r"nothing was recorded.*no status.*endpoints\.status"):
        record([message(0, 1)], [])


def test_a_row_waits_for_its_status_until_the_statuses_stop_or_the_daemon_restarts():
    backlog = Backlog()
    backlog.learn(status(span(1, 1)))
    backlog.add(message(0, 2), 0)
    assert backlog.take(1) == []
    backlog.learn(status(span(1, 1), span(2, 2, "b.fits")))
    backlog.add(message(1, 3), 0)
    assert [row.setup.calibration for row in backlog.take(1)] == ["b.fits"]
    assert [row.setup for row in backlog.take(PATIENCE_S + 1)] == [None]
    backlog.add(message(2, 4), 10)
    backlog.add(message(0, 4, "next"), 10)
    backlog.learn(status(span(1, 9, "c.fits"), run="next"))
    assert [row.setup and row.setup.calibration for row in backlog.take(10)] == [None, "c.fits"]


def test_the_daemons_history_merges_renewals_and_is_bounded(monkeypatch):
    history, setup = setup_history.SetupHistory(), Setup.from_config(CONFIG)
    monkeypatch.setattr(setup_history, "MAX_KEPT", 3)
    monkeypatch.setattr(setup_history, "KEPT_S", np.inf)
    for number, mask in enumerate([[0], [1], [1], [1], [2], [1], [1]], 1):
        history.add(number, replace(setup.with_mask(mask), reference_count=number))
    assert [(s.first, s.last, s.masked) for s in history.recent()] == [(2, 4, [1]), (5, 5, [2]), (6, 7, [1])]
    monkeypatch.setattr(setup_history, "KEPT_S", -1)
    assert [s.first for s in history.recent()] == [6]
    history.add(8, setup.with_mask([3]))
    monkeypatch.setattr(setup_history, "KEPT_S", np.inf)
    assert [s.first for s in history.recent()] == [6, 8], "what had expired is let go, and not just hidden"


def test_columns_have_units_and_aotpy_warns_only_of_our_own_tables(record):
    (path,) = record([message(0, 1)], [status(span(1, 1))])
    with fits.open(path) as hdus:
        units = {c.name: c.unit for name in ("WFS_FRAMES", "WFS_GEOMETRY") for c in hdus[name].columns}
    assert {name for name, unit in units.items() if not unit} == {"STATE", "FLAGS", "MASKED"}
    assert [units[name] for name in ("T_CAMERA_NS", "SIGMA", "LOCK_POINT", "X")] == ["ns", "arcsec", "arcsec", "pixel"]
    with warnings.catch_warnings(record=True, action="always") as caught:
        system = aotpy.AOSystem.read_from_file(path)
    about = [str(warning.message).split("'")[1] for warning in caught if "AOT" in warning.category.__name__]
    assert about == ["WFS_FRAMES", "WFS_GEOMETRY", "WFS_SETTINGS"]
    assert system.loops[0].closed is None


def test_a_gap_between_two_batches_is_counted_in_the_first_row_after_it():
    before, *batch = (
        decode_slopes(msgpack.packb(msgpack.unpackb(SLOPES) | {"frame": frame, "seq": seq}))
        for frame, seq in [(10, 4), (16, 7), (17, 8)]
    )
    rows = np.frombuffer(sections(batch, before)["WFS_FRAMES"], table_dtype(len(before.flags)))
    assert (rows["FRAMES_MISSING"].tolist(), rows["MESSAGES_LOST"].tolist()) == ([5, 0], [2, 0])
