"""The daemon's latency and losses through milk, with five of the monitor's pages open, and with none."""

import tempfile
import threading
import time
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

import numpy as np
from selenium.webdriver.support.wait import WebDriverWait

from benchmarks.common import camera_keys, scene_keys, sized
from tests.browser import open_browser
from wfs_server.monitor.day import DAY_S, Day
from wfs_server.protocol.status import EventStatus, Status
from wfs_server.rig import PATIENCE_S, Rig

ROUNDS = sized(6, 1)
PAGES = sized(5, 2)


def watch(rig: Rig) -> list[float]:
    """The median latency in µs, and the percentage of frames lost. The first second lets the page load."""
    statuses = [time.sleep(1) or rig.ask("status") for _ in range(sized(5, 2))]
    published, skipped = (
        statuses[-1]["counters"][key] - statuses[0]["counters"][key] for key in ("published", "skipped")
    )
    return [np.median([status["latency_us"]["p50"] for status in statuses[1:]]), 100 * skipped / (published + skipped)]


def ask_like_a_page(url: str, done: threading.Event) -> None:
    opener = build_opener(ProxyHandler({}))
    while not done.wait(0.25):
        for path in ("state.json", "frame.png"):
            opener.open(url + path).read()


def watch_with_pages_elsewhere(rig: Rig, url: str) -> list[float]:
    """As `watch`, with the requests of pages that another machine draws."""
    done = threading.Event()
    with ThreadPoolExecutor(PAGES) as pool:
        pages = [pool.submit(ask_like_a_page, url, done) for _ in range(PAGES)]
        try:
            figures = watch(rig)
        finally:
            done.set()
    for page in pages:
        page.result()
    return figures


def kilobytes_after_each_day(status: Status) -> list[int]:
    """What the day's charts hold, with a status every 5 s and an event every 30 s."""
    day, sizes = Day(), []
    tracemalloc.start()
    for now in range(0, sized(3, 1) * DAY_S, sized(5, 300)):
        if now % 30 == 0:
            status.t_ns = now * 10**9
            status.events = [EventStatus(t_ns=status.t_ns, kind="state", text="tracking")]
        day.add(status, now)
        sizes[now // DAY_S :] = [tracemalloc.get_traced_memory()[0] // 1000]
    tracemalloc.stop()
    return sizes


def main() -> None:
    closed, opened, elsewhere = [], [], []
    with (
        tempfile.TemporaryDirectory() as folder,
        Rig(Path(folder), simulator=scene_keys() | camera_keys()).with_shared_memory() as rig,
        open_browser() as browser,
    ):
        rig.start("simulate")
        rig.start("serve")
        for _ in range(ROUNDS):
            closed.append(watch(rig))
            url, first = rig.start_monitor(), browser.current_window_handle
            for _ in range(PAGES):
                browser.switch_to.new_window("window")
                browser.get(url)
            WebDriverWait(browser, PATIENCE_S).until(lambda page: page.find_element("id", "state").text == "tracking")
            opened.append(watch(rig))
            for page in set(browser.window_handles) - {first}:
                browser.switch_to.window(page)
                browser.close()
            browser.switch_to.window(first)
            elsewhere.append(watch_with_pages_elsewhere(rig, url))
            rig.children[-1].stop()
        status = Status.model_validate(rig.ask("status"))
    print(f"The charts hold {kilobytes_after_each_day(status)} kB after each simulated day.")
    for name, turns in (("No monitor", closed), (f"{PAGES} pages here", opened), ("Elsewhere", elsewhere)):
        print("{}: {:.0f} µs from receipt to sent, {:.2f}% of frames lost.".format(name, *np.mean(turns, axis=0)))


if __name__ == "__main__":
    main()
