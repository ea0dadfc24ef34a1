"""The page's actions, in a real browser against a real daemon."""

import json
from urllib.error import HTTPError

import numpy as np
import pytest
from selenium.webdriver import ActionChains, Keys

from tests.browser import open_browser, resize
from tests.monitor.test_monitor import fetch, metrics, text_of, wait_for, wait_until
from tests.observatory import SCALE, SMALL, Playing, Telescope
from tests.stand_ins import run_command

pytestmark = pytest.mark.slow


def test_each_action_has_its_effect_and_each_verdict_shows(rig, camera, tmp_path):
    rig.configure(**SMALL, history={"frames": 5, "max_mb": 0.0})
    telescope, daemon, address = Telescope(rig.config, bias=40.0), rig.start("serve"), rig.start_monitor(control=True)
    url, telescope.seeing = address.partition("#")[0], 0.0

    def act(name, words, asks=False, **fields):
        for field, value in fields.items():
            browser.find_element("id", field.replace("nudge_", "nudge-")).send_keys(Keys.CONTROL, "a", Keys.NULL, value)
        browser.find_element("id", name).send_keys(Keys.ENTER)
        if asks:
            browser.switch_to.alert.accept()
        wait_for(browser, "outcome", words)

    def verdict_is(level):
        wait_for(browser, "verdict", level)
        wait_until(lambda: metrics(url)["wfs_verdict", level], 1)

    with open_browser(1440, 900) as browser, Playing(telescope, camera) as playing:
        browser.get(address)
        verdict_is("good")
        assert "secret" not in browser.current_url
        telescope.position = np.array([1.0, 0.0])
        zero_point = playing.until(lambda message: message.tip_tilt[0] > 0.9 * SCALE).zero_point
        browser.find_element("id", "new-reference").click()
        browser.switch_to.alert.dismiss()
        act("refresh-reference", "Refresh: done")
        assert playing.until(lambda message: message.reference > 1).zero_point == zero_point
        act("new-reference", "New reference: done", asks=True)
        assert playing.until(bool).tip_tilt == pytest.approx((0, 0), abs=0.03)
        act("hold", "Renewal: done")
        wait_for(browser, "reference-age", "held")
        act("nudge", "Lock point: done", asks=True, nudge_y="0.5")
        playing.until(lambda message: abs(message.tip_tilt[1] + 0.5) < 0.03)

        browser.find_elements("css selector", "#cells rect")[7].click()
        assert np.flatnonzero(playing.until(lambda message: not message.valid.all()).flags).tolist() == [7]
        wait_for(browser, "flagged", "masked: 7")
        act("mask", "Unmask 7: done", window="7")
        assert playing.until(bool).valid.all()
        act("save-history", "Save history: done")
        assert len(list((tmp_path / "history").iterdir())) == 1

        act("set-exposure", "Exposure and gain: done", exposure_us="150", gain="2")
        wait_for(browser, "exposure", "150 µs · gain 2")
        verdict_is("degraded")
        wait_for(browser, "remedy", "calibrate dark")
        assert "verdict: degraded" in run_command("watch", rig.path, "--seconds", 1).stdout
        telescope.light = 0.0
        verdict_is("stopped")
        act("dark", "Dark: done", asks=True)
        browser.find_element("id", "flat").click()
        browser.switch_to.alert.accept()
        wait_until(lambda: 0 < browser.find_element("id", "progress").get_property("value") < 1, True)
        wait_for(browser, "outcome", "Expose it to between 10% and 90%")
        telescope.light, telescope.aberration = 1.0, telescope.random.normal(0, 0.5, (2, 19))
        playing.until(lambda message: message.valid.all() and message.tilts.std(axis=1).min() > 0.1)
        act("offsets", "Offsets: done", asks=True)
        assert playing.until(bool).tilts.std(axis=1).max() < 0.03
        verdict_is("good")
        wait_for(browser, "description", "calibration-0002.fits, ")
        wait_for(browser, "events", "cleared: no_dark")

        browser.refresh()
        browser.find_element("id", "span").send_keys(Keys.SPACE)
        wait_for(browser, "light-chart", "min")
        assert browser.find_elements("css selector", "#light-chart .event")
        view = browser.find_element("id", "view")
        browser.execute_script("arguments[0].focus()", view)
        ActionChains(browser).send_keys("++", Keys.ARROW_RIGHT).perform()
        assert view.get_dom_attribute("viewBox") == "111.5 89.5 64 60"
        resize(browser, 390, 800)
        wait_until(lambda: browser.execute_script("return document.documentElement.scrollWidth <= 390"), True)
        assert browser.get_log("browser") == []

        daemon.stop()
        verdict_is("stopped")
        rig.start("serve")
        # It is back at the config's exposure, for which no dark was taken.
        wait_for(browser, "reason", "no dark")
        act("set-exposure", "Exposure and gain: done", exposure_us="150", gain="2")
        verdict_is("good")
        assert text_of(browser, "reason") == ""


def test_only_a_post_with_the_secret_from_the_pages_own_origin_changes_anything(rig):
    rig.start("serve")
    url, _, secret = rig.start_monitor(control=True).partition("#secret=")
    body, right = json.dumps({"command": "mask", "add": [3]}).encode(), {"X-Wfs-Secret": secret}
    foreign = {"Host": "sensor.invalid", "Origin": "http://sensor.invalid"}
    for headers in (
        {},
        {"X-Wfs-Secret": secret[:-1]},
        {"X-Wfs-Secret": "é"},
        right | {"Origin": foreign["Origin"]},
        right | {"Origin": "null"},
        right | foreign,
    ):
        with pytest.raises(HTTPError, match="403"):
            fetch(f"{url}control", data=body, headers=headers)
    with pytest.raises(HTTPError, match="404"):
        fetch(f"{url}control?command=mask&add=3", headers=right)
    with pytest.raises(HTTPError, match="501"):
        fetch(f"{rig.start_monitor()}control", data=body, headers=right)
    for other in (b"[]", b"{", b'{"command": []}', b'{"command": "burst", "frames": 1}'):
        assert not json.loads(fetch(f"{url}control", data=other, headers=right))["ok"]
    assert secret.encode() not in fetch(url) + fetch(f"{url}state.json") + fetch(f"{url}metrics")
    assert rig.ask("status")["masked"] == []
    assert json.loads(fetch(f"{url}control", data=body, headers=right | {"Origin": url[:-1]}))["masked"] == [3]
