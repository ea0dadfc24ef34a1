"""Live figures in a terminal, or as plain lines where the output is a file or a pipe."""

import time
from collections import Counter

from rich.console import Console
from rich.live import Live
from rich.table import Table
from rich.text import Text

from wfs_server.closing import Closing
from wfs_server.flags import describe_flags
from wfs_server.protocol.slopes import NO_CAMERA, Slopes
from wfs_server.protocol.status import Status, Verdict
from wfs_server.protocol.verdict import verdict_of


def _r0_in_words(status: Status) -> str:
    if status.r0 is not None:
        return f"{100 * status.r0:.1f} cm"
    has_a_matrix = status.settings.get("seeing", {}).get("interaction")
    return "not known yet" if has_a_matrix else "not known yet (in closed loop it needs seeing.interaction)"


def in_words(verdict: Verdict) -> str:
    return f"{verdict.level}: {verdict.reason} {verdict.remedy}" if verdict.reason else verdict.level


def daemon_figures(status: Status, slopes: Slopes | None) -> dict[str, str]:
    counters, latency = status.counters, status.latency_us
    figures = {"state": f"{status.state} ({status.camera_note})" if status.camera_note else status.state}
    figures["verdict"] = in_words(verdict_of(status))
    if status.state != NO_CAMERA:
        figures["tilts"] = f"{status.valid} of {status.geometry.count} valid"
        if slopes is not None:
            reasons = Counter(describe_flags(flags) for flags in slopes.flags.tolist() if flags)
            flagged = "".join(f"; {count} {reason}" for reason, count in reasons.most_common(3))
            figures["tilts"] = f"{slopes.valid.sum()} of {len(slopes.flags)} valid{flagged}"
            figures["tip-tilt"] = "{:+.3f}, {:+.3f} arcsec".format(*slopes.tip_tilt)
        figures["light"] = f"{status.light:.0%} of full scale"
        figures["r0"] = _r0_in_words(status)
        figures["rate"] = f"{status.rate_hz:,.0f} frames/s"
        figures["latency"] = f"{latency.p50:.0f} µs median, {latency.p99:.0f} µs p99, from frame received to published"
    if status.calibration.file:
        figures["calibration"] = f"{status.calibration.file} ({', '.join(status.calibration.parts) or 'empty'})"
    figures["frames"] = (
        f"{counters.published:,} published, {counters.skipped:,} skipped, {counters.rejected:,} rejected"
    )
    if counters.repeated:
        figures["frames"] += f", {counters.repeated:,} repeated"
    reference = status.reference
    age = "none" if reference.age_s is None else f"number {reference.count}, {reference.age_s:.0f} s old"
    if reference.held:
        age += ", held"
    figures["reference"] = f"{age} ({reference.note})" if reference.note else age
    if any(status.lock_point) or status.travel:
        on_its_way = ", on its way to {:+.2f}, {:+.2f}".format(*status.travel.target) if status.travel else ""
        figures["lock point"] = "{:+.2f}, {:+.2f} arcsec".format(*status.lock_point) + on_its_way
    if status.work:
        figures["work"] = ", then ".join(f"{work.command} (asked {work.age_s:.0f} s ago)" for work in status.work)
    figures["backend"] = status.backend_detail
    return figures | ({"warning": " ".join(status.warnings)} if status.warnings else {})


class Display(Closing):
    def __init__(self, stderr: bool = False) -> None:
        self._console = Console(stderr=stderr)
        self._live = Live(console=self._console, auto_refresh=False) if self._console.is_terminal else None
        self._next = 0.0

    @property
    def due(self) -> bool:
        return time.monotonic() >= self._next

    def say(self, text: str) -> None:
        self._console.print(Text(text), soft_wrap=True)

    def show(self, figures: dict[str, str]) -> None:
        self._next = time.monotonic() + (0.25 if self._live else 1)
        if not self._live:
            self.say(" | ".join(f"{name}: {text}" for name, text in figures.items()))
            return
        table = Table.grid(padding=(0, 2))
        for name, text in figures.items():
            style = "" if name != "state" else "bold green" if text.startswith("tracking") else "bold yellow"
            table.add_row(Text(name, "dim"), Text(text, style))
        self._live.start()
        self._live.update(table, refresh=True)

    def close(self) -> None:
        if self._live:
            self._live.stop()
