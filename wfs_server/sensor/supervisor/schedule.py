"""When a piece of slow work is next due."""

import math
from collections.abc import Sequence

_FRACTION_OF_AGE = 1 / 8
"""A young schedule waits this fraction of its age. It so suits a file of a dozen frames as well as a day at 2 kHz."""
ROUTINE_S = 1.0
"""The longest time between two inspections. Each takes milliseconds, which can cost frames on a small host."""
BURST_GAP_S = 0.025
"""The longest time between two when something is new. It lets the air move on, which is what a look learns from."""
_BURST_S = 0.4
"""A burst lasts for the frames that propose a pattern and those that try it. No alarm comes meanwhile."""
ALARMING_CHANGE = 0.05
"""A change of the mean correlation, since the last inspection, that seeing seldom makes and a fault often does."""


class Schedule:
    """Is due often while its subject is new, and then ever less often, down to once in a given time."""

    def __init__(self) -> None:
        self._began: float | None = None
        self._done = -math.inf

    def is_due(self, now: float, longest_s: float) -> bool:
        """Tell whether the work should be done at `now`. It is also due if the clock has gone back."""
        if self._began is None:
            return True
        wait = min(_FRACTION_OF_AGE * (self._done - self._began), longest_s)
        return not self._done <= now < self._done + wait

    def mark_done(self, now: float) -> None:
        """Note that the work was done at `now`."""
        self._began = now if self._began is None else min(self._began, now)
        self._done = now


class Inspections:
    """Are due by routine, in a burst after a new reference, and at once when the match changes."""

    def __init__(self) -> None:
        self.in_burst = False
        self._schedule = Schedule()
        self._burst_from: float | None = None
        self._alarmed = False
        self._alarmed_at = -math.inf
        self._latest = 0.0
        """The regions' mean correlation at the latest observation."""
        self._inspected: float | None = None
        """The same at the last inspection."""

    def start_afresh(self) -> None:
        """Treat the subject as new."""
        self._schedule = Schedule()
        self.request_burst()

    def request_burst(self) -> None:
        """Look often for a moment, from the next inspection on."""
        self.in_burst = True
        self._burst_from = None

    def observe(self, correlations: Sequence[float | None], now: float) -> None:
        """Take in each region's mean correlation, which is None if it is not known."""
        if self._burst_from is not None and not 0 <= now - self._burst_from < _BURST_S:
            self.in_burst = False
        known = [correlation for correlation in correlations if correlation is not None]
        if not known:
            return
        self._latest = sum(known) / len(known)
        changed = self._inspected is not None and abs(self._latest - self._inspected) >= ALARMING_CHANGE
        self._alarmed = changed and not 0 <= now - self._alarmed_at < _BURST_S

    def is_due(self, now: float, routine: bool) -> bool:
        """Tell whether to inspect a frame at `now`. Without `routine`, only something new makes it due."""
        if self._alarmed or self._inspected is None:
            return True
        if self.in_burst:
            return self._schedule.is_due(now, BURST_GAP_S)
        return routine and self._schedule.is_due(now, ROUTINE_S)

    def mark_done(self, now: float) -> None:
        """Note that a frame was inspected at `now`."""
        # The first match after none, as with a first reference, is news that uses up no alarm.
        if self._alarmed and self._inspected:
            self._alarmed_at = now
        if self._alarmed:
            self.request_burst()
        if self.in_burst and self._burst_from is None:
            self._burst_from = now
        self._alarmed = False
        self._inspected = self._latest
        self._schedule.mark_done(now)
