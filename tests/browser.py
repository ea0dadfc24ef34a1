"""Debian's Chromium, headless, and able to reach loopback alone."""

from selenium import webdriver

from tests.tools import require_program


def open_browser(width=1366, height=768):
    options = webdriver.ChromeOptions()
    options.binary_location = require_program("chromium", "chromium")
    offline = [
        "--disable-background-networking",
        "--no-proxy-server",
        "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    ]
    for argument in ["--headless", "--no-sandbox", "--disable-gpu", "--disable-dev-shm-usage", *offline]:
        options.add_argument(argument)
    options.set_capability("goog:loggingPrefs", {"browser": "SEVERE"})
    browser = webdriver.Chrome(options, webdriver.ChromeService(require_program("chromedriver", "chromium-driver")))
    resize(browser, width, height)
    return browser


def resize(browser, width, height):
    metrics = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)
