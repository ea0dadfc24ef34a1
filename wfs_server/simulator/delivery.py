"""Which frames are dropped on their way from the camera, and which are late."""

from typing import NamedTuple

from wfs_server.config.simulator import FaultKeys
from wfs_server.simulator.faults import Cadence


class Fate(NamedTuple):
    dropped: bool
    late_s: float


class Delivery:
    """Repeats in lockstep are counted apart, so that the host's speed does not decide which new frames are hit."""

    def __init__(self) -> None:
        self._cadences = {repeat: (Cadence(), Cadence()) for repeat in (False, True)}
        self._last_was_dropped = False

    def fate(self, faults: FaultKeys, repeat: bool) -> Fate:
        """Decide for the next frame. The repeat of a dropped one always comes, so that no one waits for ever."""
        drops, delays = self._cadences[repeat]
        spared = repeat and self._last_was_dropped
        dropped = drops.picks(faults.dropped_frames) and not spared
        late = not dropped and delays.picks(faults.late_frames)
        self._last_was_dropped = dropped
        return Fate(dropped, faults.late_s * late)
