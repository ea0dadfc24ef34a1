"""The latest frames in memory, on the real frame loop."""

import numpy as np
import pytest
from astropy.io import fits

from tests.loops import QueueSource, answers, running_loop
from tests.scenes import random_sky
from tests.stand_ins import config_of
from wfs_server.daemon import history
from wfs_server.daemon.events import KEPT, Events
from wfs_server.errors import ConfigError, InputError
from wfs_server.protocol.frames import Frame

HOME = random_sky().frame(config_of(geometry={"count": 7}), noise=0.003)


@pytest.fixture
def keeping(tmp_path, request):
    keys = {"frames": 4, "folder": str(tmp_path / "kept"), "interval_s": 0.0, "max_mb": 4.0}
    config = config_of(geometry={"count": 7}, history=keys | getattr(request, "param", {}), camera={"timeout_s": 600.0})
    with running_loop(config, QueueSource) as loop:
        loop.sensor.set_reference(HOME)
        loop.events, numbers = Events(), iter(range(1000))
        loop.kept = history.FrameHistory(loop, loop.events)
        loop.send = lambda pixels: answers(loop, lambda: loop.source.frames.put(Frame(next(numbers), 10**18, pixels)))
        yield loop


def lose_lock(loop):
    for pixels in (HOME, HOME, HOME, HOME * 0):
        loop.send(pixels)
        loop.kept.tick()


def test_the_latest_frames_are_saved_exactly_and_in_order(keeping):
    frames = [HOME + np.uint16(11_000 * number) for number in range(6)]
    for frame in frames:
        keeping.send(frame)
    path, count = keeping.kept.save("flare")
    assert (path.name, count) == ("flare.fits", 4)
    with fits.open(path) as file:
        file.verify("exception")
        np.testing.assert_array_equal(file[0].data, frames[2:])
        assert file["WFS_FRAMES"].data["FRAME"].tolist() == [2, 3, 4, 5]
    keeping.send(HOME)
    np.testing.assert_array_equal(fits.getdata(keeping.kept.save()[0])[-1], HOME)
    with pytest.raises(InputError, match="exists"):
        keeping.kept.save("flare.fits")


@pytest.mark.parametrize("name", ["../out.fits", "/tmp/out.fits", "a/b.fits", "..", "", "link.fits", "link"])
def test_a_request_cannot_write_outside_the_folder(keeping, tmp_path, name):
    keeping.send(HOME)
    (tmp_path / "kept").mkdir()
    (tmp_path / "kept" / "link.fits").symlink_to(tmp_path / "out.fits")
    with pytest.raises(InputError):
        keeping.kept.save(name)
    assert [path.name for path in tmp_path.rglob("*")] == ["kept", "link.fits"]


def test_losses_of_lock_are_saved_within_the_stated_size_and_spare_other_files(keeping, tmp_path):
    keeping.send(HOME)
    asked_for, _ = keeping.kept.save("lost-and-found")
    for _ in range(4):
        lose_lock(keeping)
    unasked = set((tmp_path / "kept").iterdir()) - {asked_for}
    assert asked_for.exists()
    assert len(unasked) == 2
    assert sum(path.stat().st_size for path in unasked) <= 4e6


@pytest.mark.parametrize("keeping", [{"interval_s": 1e6}], indirect=True)
def test_they_are_saved_at_a_limited_rate(keeping, tmp_path):
    lose_lock(keeping)
    lose_lock(keeping)
    assert len(list((tmp_path / "kept").iterdir())) == 1


def test_a_full_disk_is_an_event_and_the_frames_go_on(keeping, tmp_path, monkeypatch):
    def full(*_, **__):
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(fits, "append", full)
        lose_lock(keeping)
    assert "No space left" in keeping.events.recent()[-1].text
    assert not list((tmp_path / "kept").iterdir())
    assert keeping.send(HOME)[0].measurement.valid.all()
    assert keeping.kept.save()[1] == 4


def test_wider_pixels_than_the_depth_needs_are_kept_too(keeping):
    keeping.send(HOME.astype("f4"))
    keeping.kept.tick()
    keeping.send(HOME.astype("f4"))
    np.testing.assert_array_equal(fits.getdata(keeping.kept.save()[0]), [HOME])


def test_a_history_that_does_not_fit_in_memory_is_refused():
    config = config_of(geometry={"count": 7}, history={"frames": 10**9})
    with running_loop(config, QueueSource) as loop, pytest.raises(ConfigError, match=r"history\.frames .* are free"):
        history.FrameHistory(loop, Events())


def test_the_events_are_bounded():
    events = Events()
    for number in range(KEPT + 5):
        events.add("state", str(number))
    assert [event.text for event in events.recent()] == [str(number) for number in range(5, KEPT + 5)]
