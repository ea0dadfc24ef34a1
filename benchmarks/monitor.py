"""The daemon's latency and losses through milk, with the monitor's page open in Chromium, and with none."""

import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.common import camera_keys, scene_keys, sized
from tests.browser import open_browser
from wfs_server.rig import Rig

ROUNDS = sized(6, 1)


def watch(rig: Rig) -> list[float]:
    """The median latency in µs, and the percentage of frames lost. The first second lets the page load."""
    statuses = [time.sleep(1) or rig.ask("status") for _ in range(sized(5, 2))]
    published, skipped = (
        statuses[-1]["counters"][key] - statuses[0]["counters"][key] for key in ("published", "skipped")
    )
    return [np.median([status["latency_us"]["p50"] for status in statuses[1:]]), 100 * skipped / (published + skipped)]


def main() -> None:
    closed, opened = [], []
    with (
        tempfile.TemporaryDirectory() as folder,
        Rig(Path(folder), simulator=scene_keys() | camera_keys()).with_shared_memory() as rig,
        open_browser() as browser,
    ):
        rig.start("simulate")
        rig.start("serve")
        for _ in range(ROUNDS):
            closed.append(watch(rig))
            browser.get(rig.start_monitor())
            opened.append(watch(rig))
            assert browser.find_element("id", "state").text == "tracking"
            browser.get("about:blank")
            rig.children[-1].stop()
    for name, turns in (("No monitor", closed), ("The page open", opened)):
        print("{}: {:.0f} µs from receipt to sent, {:.2f}% of frames lost.".format(name, *np.mean(turns, axis=0)))


if __name__ == "__main__":
    main()
