"""When a piece of slow work is next due."""

import math

_SHARE_OF_AGE = 1 / 8
"""A young schedule waits this part of its age. It so suits a file of a dozen frames as well as a day at 2 kHz."""


class Schedule:
    """Is due often while its subject is new, and then ever less often, down to once in a given time."""

    def __init__(self) -> None:
        self._began: float | None = None
        self._done = -math.inf

    def is_due(self, now: float, longest_s: float) -> bool:
        """Tell whether the work should be done at `now`. It is also due if the clock has gone back."""
        if self._began is None:
            return True
        wait = min(_SHARE_OF_AGE * (self._done - self._began), longest_s)
        return not self._done <= now < self._done + wait

    def mark_done(self, now: float) -> None:
        """Note that the work was done at `now`."""
        self._began = now if self._began is None else min(self._began, now)
        self._done = now
