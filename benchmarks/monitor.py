"""The daemon's median latency with the monitor's page open in Chromium, and with no monitor at all."""

import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.common import scene_keys
from tests.browser import open_browser
from wfs_server.rig import Rig

ROUNDS = 6


def medians(rig: Rig) -> list[float]:
    """The first second lets the daemon's record of its latest frames turn over."""
    time.sleep(1)
    return [time.sleep(1) or rig.ask("status")["latency_us"]["p50"] for _ in range(4)]


def main() -> None:
    closed, opened = [], []
    with (
        tempfile.TemporaryDirectory() as folder,
        Rig(Path(folder), simulator=scene_keys()) as rig,
        open_browser() as browser,
    ):
        rig.start("simulate")
        rig.start("serve")
        for _ in range(ROUNDS):
            closed += medians(rig)
            browser.get(rig.start_monitor())
            opened += medians(rig)
            assert browser.find_element("id", "state").text == "tracking"
            browser.get("about:blank")
            rig.children[-1].stop()
    before, after = np.median(closed), np.median(opened)
    print(f"Median latency: {before:.1f} µs alone, {after:.1f} µs with the page open: {after / before - 1:+.1%}.")


if __name__ == "__main__":
    main()
