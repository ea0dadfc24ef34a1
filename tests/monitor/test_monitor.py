import io
import json
import signal
import urllib.request
from urllib.error import HTTPError

import numpy as np
import pytest
from PIL import Image
from prometheus_client.parser import text_string_to_metric_families
from selenium.webdriver.support.wait import WebDriverWait

from tests.browser import open_browser, resize
from tests.scenes import random_sky
from tests.stand_ins import assert_clear_error, header_of, run_command
from wfs_server import Config
from wfs_server.rig import PATIENCE_S

pytestmark = pytest.mark.slow

HOME = random_sky().frame(Config(), noise=0.003)
MARKUP = "<img src=x id=injected>"


@pytest.fixture(scope="module")
def browser():
    with open_browser() as browser:
        yield browser


def text_of(browser, name):
    return browser.execute_script(
        "const e = document.getElementById(arguments[0]); return e.hidden ? '' : e.textContent", name
    )


def wait_for(browser, name, words):
    WebDriverWait(browser, PATIENCE_S, 0.1).until(
        lambda _: words in text_of(browser, name), f"#{name} never showed {words!r}"
    )


def wait_until(read, expected):
    WebDriverWait(None, PATIENCE_S, 0.1).until(lambda _: read() == expected, f"the page never showed {expected}")


def fetch(url, **options):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(urllib.request.Request(url, **options), timeout=PATIENCE_S) as response:
        return response.read()


def metrics(url):
    families = text_string_to_metric_families(fetch(f"{url}metrics").decode())
    return {(sample.name, *sample.labels.values()): sample.value for family in families for sample in family.samples}


def test_the_page_follows_a_live_daemon_a_flagged_cell_a_lost_camera_and_a_lost_daemon(rig, browser):
    rig.configure(camera={"timeout_s": 1.0}, simulator={"dead": [17], "frame_rate": 100.0, "replay_frames": 40})
    browser.get(rig.start_monitor())
    wait_for(browser, "alert", f"No daemon: nothing has come from {rig.config.endpoints.status}")
    daemon, camera = rig.start("serve"), rig.start("simulate")
    wait_for(browser, "valid", "84 of 85")
    wait_for(browser, "r0", ".")
    wait_until(lambda: [text_of(browser, name) for name in ("flagged", "state", "alert")], ["dark: 17", "tracking", ""])
    drawn = ("#cells g", "#cells .flagged", "#cells path[d^=M]", ".chart path[d*=L]")
    wait_until(lambda: [len(browser.find_elements("css selector", name)) for name in drawn], [85, 1, 84, 6])
    wait_until(lambda: bool(browser.find_elements("css selector", "#latency-chart rect")), True)
    wait_until(lambda: browser.find_element("id", "reference").get_property("naturalWidth"), 40)
    wait_for(browser, "reference-age", "s old")
    wait_for(browser, "modes-chart", "defocus")
    wait_until(lambda: browser.find_element("id", "map").get_property("naturalWidth"), 128)
    for size in [(1366, 768), (3840, 2160)]:
        resize(browser, *size)
        page = browser.execute_script(
            "return [document.documentElement.scrollWidth, document.documentElement.scrollHeight]"
        )
        assert tuple(page) == size
    resize(browser, 1366, 768)
    assert browser.get_log("browser") == []

    camera.stop()
    wait_for(browser, "alert", "The camera is gone")
    daemon.stop(signal.SIGKILL)
    wait_for(browser, "alert", "The daemon is gone")
    rig.start("serve")
    rig.configure(simulator={"dead": [3]})
    rig.start("simulate")
    wait_for(browser, "flagged", "dark: 3")
    rig.children[0].stop()
    wait_for(browser, "alert", "lost the monitor")


def test_arrows_point_where_the_image_moved_and_foreign_text_stays_text(rig, camera, browser, tmp_path_factory):
    rig.configure(camera={"endpoint": f"ipc://{tmp_path_factory.mktemp('i')}/<b id=injected>"})
    camera.close()
    camera.open()
    rig.start("serve")
    browser.get(rig.start_monitor())
    camera.until(HOME)
    moved = random_sky().frame(Config(), np.array([[2.0], [-1.0]]) * np.ones(85))

    def arrow():
        paths = browser.find_elements("css selector", "#cells path[d^=M]")
        return (
            [float(word) for word in paths[0].get_attribute("d").split("L")[1].split("M")[0].split()] if paths else None
        )

    camera.until(moved, lambda _: arrow() == pytest.approx([24 * 0.82, -24 * 0.41], abs=0.5))

    def complains(_):
        camera.socket.send_multipart([header_of(HOME, dtype=MARKUP), HOME.tobytes()])
        return MARKUP in text_of(browser, "alert")

    camera.until(HOME, complains)
    assert "<b id=injected>" in text_of(browser, "description")
    assert not browser.find_elements("id", "injected")


def test_metrics_and_pictures_are_the_daemons(rig, camera):
    url = rig.start_monitor()
    assert metrics(url) | {("wfs_up",): 0, ("wfs_frames_total",): 0} == metrics(url)
    daemon = rig.start("serve")
    camera.until(
        HOME,
        lambda message: (
            message.state == "tracking"
            and (json.loads(fetch(f"{url}state.json"))["cells"] or {}).get("reasons") == [""] * 85
        ),
    )
    camera.number += 5
    camera.socket.send(b"bad")
    last = camera.measure(HOME)
    figures = rig.wait_for(rig.statuses(), lambda _: metrics(url)["wfs_frames_total",] == last.seq + 1) and metrics(url)
    assert (figures["wfs_up",], figures["wfs_frames_rejected_total",], figures["wfs_subapertures",]) == (1, 1, 85)
    assert figures["wfs_frames_skipped_total",] >= 4
    assert 0 < figures["wfs_latency_seconds", "0.5"] <= figures["wfs_latency_seconds", "1"]
    assert b"# TYPE wfs_latency_seconds summary" in fetch(f"{url}metrics")
    picture = np.array(Image.open(io.BytesIO(fetch(f"{url}frame.png"))))
    assert np.corrcoef(picture[212:252, 220:260].ravel(), HOME[212:252, 220:260].ravel())[0, 1] > 0.99
    daemon.stop()


@pytest.mark.parametrize(
    ("path", "options", "code"),
    [
        ("", {"data": b"x"}, 501),
        ("../pyproject.toml", {}, 404),
        ("frame.png", {}, 404),
        ("", {"headers": {"Host": "example.org"}}, 403),
    ],
)
def test_it_is_read_only_and_serves_nothing_else(rig, path, options, code):
    with pytest.raises(HTTPError) as caught:
        fetch(rig.start_monitor() + path, **options)
    assert caught.value.code == code


def test_a_taken_or_malformed_address_is_named(rig):
    address = rig.start_monitor().split("/")[2]
    assert_clear_error(run_command("monitor", rig.path, "--listen", address), address, "in use")
    assert_clear_error(run_command("monitor", rig.path, "--listen", "8080"), "HOST:PORT")
