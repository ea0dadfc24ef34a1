"""One word for the state of the sensor, which the daemon decides and every display repeats."""

from collections import deque
from collections.abc import Sequence

from wfs_server.protocol.slopes import ACQUIRING, LOST, NO_CAMERA, NO_LIGHT, TRACKING
from wfs_server.protocol.status import Status, Verdict

GOOD, DEGRADED, STOPPED = LEVELS = "good", "degraded", "stopped"
NO_DAEMON = Verdict(level=STOPPED, reason="No daemon answers.", remedy="Start it with `wfs-server serve`.")
_JUST_BEGUN = Verdict(level=STOPPED, reason="Tracking has only just begun.", remedy="Wait a moment.")
_LEAST_VALID = 0.9
"""Of the tilts that are not masked. Poor seeing flags a few per cent."""
_MOST_LOST = 0.05
"""Of the camera's frames. A small host that is in good order loses one or two per cent."""
_STATUSES = 5
"""It goes by so many, which is a second, so that one poor frame changes nothing."""
_STOPPED_STATUSES = 3
"""So many in a row must be out of lock, as a loop rides out a shorter loss."""
_CALM_S = 2.0
"""A better verdict must have held for so long."""
_WHY_STOPPED = {
    NO_CAMERA: ("No frames come.", "Check the camera and its link."),
    NO_LIGHT: ("There is no light.", "Wait for the cloud to pass, or check the shutter and the exposure."),
    ACQUIRING: ("There is no reference yet.", "Check the focus, the scene and the geometry."),
    LOST: ("Lock is lost.", "Wait a moment, or take a new reference."),
}


def valid_fraction(status: Status) -> float:
    """Return the fraction of the unmasked tilts that are valid in the latest frame."""
    return min(status.valid / max(status.geometry.count - len(status.masked), 1), 1)


def _judged(recent: Sequence[Status]) -> Verdict:
    first, latest = recent[0], recent[-1]
    if all(status.state != TRACKING for status in recent[-_STOPPED_STATUSES:]):
        reason, remedy = _WHY_STOPPED.get(latest.state, (f"The state is {latest.state}.", ""))
        return Verdict(level=STOPPED, reason=reason, remedy=remedy)
    if latest.findings:
        kinds = ", ".join(finding.kind.replace("_", " ") for finding in latest.findings)
        return Verdict(level=DEGRADED, reason=f"Found: {kinds}.", remedy=latest.findings[0].text)
    if (valid := sum(map(valid_fraction, recent)) / len(recent)) < _LEAST_VALID:
        remedy = "See why the others are flagged, and mask any that lie outside the pupil."
        return Verdict(level=DEGRADED, reason=f"Only {valid:.0%} of the tilts are valid.", remedy=remedy)
    before, now = first.counters, latest.counters
    lost = now.skipped + now.rejected - before.skipped - before.rejected
    if (fraction := lost / max(lost + now.published - before.published, 1)) > _MOST_LOST:
        remedy = "Give the frame loop a core of its own, or lower the frame rate."
        return Verdict(level=DEGRADED, reason=f"{fraction:.0%} of the frames are lost.", remedy=remedy)
    return Verdict(level=GOOD)


def verdict_of(status: Status) -> Verdict:
    """Return the daemon's verdict. For one that sends none, it goes by this status alone."""
    return status.verdict or _judged([status])


class Judge:
    """Is given each status in turn. A worse verdict holds at once, and a better one once it has lasted."""

    def __init__(self) -> None:
        self.verdict: Verdict | None = None
        self._recent: deque[Status] = deque(maxlen=_STATUSES)
        self._confirmed_s = 0.0

    def add(self, status: Status) -> Verdict:
        """Take in a status, and return the verdict."""
        self._recent.append(status)
        new = _judged(list(self._recent))
        is_better = self.verdict is not None and LEVELS.index(new.level) < LEVELS.index(self.verdict.level)
        if self.verdict is None or not is_better or status.uptime_s - self._confirmed_s >= _CALM_S:
            self.verdict, self._confirmed_s = new, status.uptime_s
        elif self.verdict.level == STOPPED:
            self.verdict = _JUST_BEGUN
        return self.verdict
