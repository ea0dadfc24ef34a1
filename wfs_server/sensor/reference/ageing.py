"""How well a reference has matched since it came into use, and when its successor is due."""

import math
from dataclasses import dataclass

from wfs_server.config.models import ReferenceConfig
from wfs_server.sensor.supervisor.life_cycle import SCENE_STABLE_S

TRIAL_FRAMES = 4
"""A candidate is tried on so many frames, in which a moving pattern is seldom in the same place."""
_TRIAL_GAP_S = 0.045
"""They are this far apart, so that the air has changed and mains flicker is in another phase."""
_SMOOTHING_S = 0.07
"""The correlation is smoothed over this time, so that one bad moment of seeing does not count as an aged reference."""


@dataclass
class Ageing:
    """Follows one reference. Its times are seconds on the supervisor's clock."""

    taken: float | None
    """When the reference came into use, or None until the clock has been read."""
    gap_s: float = 0.0
    """The time between two frames that are observed."""
    is_requested: bool = False
    """Whether the reference may be a poor one, however well it matches."""
    lost_s: float = 0.0
    correlation: float = 0.0
    best_correlation: float = 0.0

    def add(self, correlation: float, elapsed: float) -> None:
        """Take in the mean correlation of the last `elapsed` seconds."""
        weight = -math.expm1(-elapsed / _SMOOTHING_S) if self.best_correlation else 1.0
        self.correlation += weight * (correlation - self.correlation)
        self.best_correlation = max(self.best_correlation, self.correlation)

    def has_fallen(self, settings: ReferenceConfig) -> bool:
        return self.correlation < self.best_correlation - settings.correlation_drop

    def is_degraded(self, settings: ReferenceConfig) -> bool:
        return self.lost_s > 0 or self.has_fallen(settings)

    def trial_pace(self, settings: ReferenceConfig) -> tuple[int, float]:
        """Return how many later frames a trial takes and the seconds between them, to fit the config's own times."""
        allowed_s = settings.lost_s if self.lost_s else settings.interval_s or math.inf
        budget_s = min(allowed_s, SCENE_STABLE_S)
        spare_s = max(budget_s / TRIAL_FRAMES - self.gap_s, 0)
        spacing = min(spare_s, _TRIAL_GAP_S)
        frames = int(budget_s / max(self.gap_s, spacing, 1e-9))
        return min(frames, TRIAL_FRAMES), spacing

    def time_left(self, settings: ReferenceConfig, now: float) -> float:
        """Return the seconds until a new reference is due."""
        if self.lost_s:
            return settings.lost_s - self.lost_s
        if self.is_requested or self.has_fallen(settings):
            return 0.0
        return self.taken + settings.interval_s - now if self.taken is not None and settings.interval_s else math.inf

    def is_due_soon(self, settings: ReferenceConfig, now: float) -> bool:
        """Tell whether a trial must begin, to end by the time that a new reference is due."""
        frames, spacing = self.trial_pace(settings)
        return self.time_left(settings, now) <= frames * (self.gap_s + spacing)
