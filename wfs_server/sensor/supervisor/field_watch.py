"""Looks at one region's frames now and then, off the frame loop, for faults that no single match shows."""

from dataclasses import replace

import numpy as np

from wfs_server.backends.measurement import UNLIT, Measurement
from wfs_server.findings import Finding, FindingKind
from wfs_server.sensor.region import Region
from wfs_server.sensor.supervisor.standing import PatternLearner

MIN_RESPONSE = 0.9
"""Below this part of the true tilts it warns. Dirt of a third of the granulation's contrast leaves about so much."""
_STRONG = 0.75
"""Below this part, the pulls are large enough to smear a reference."""


class FieldWatch:
    """Watches one region's frames for a field stop in its cells, and for a pattern that stands still."""

    def __init__(self) -> None:
        self.learner = PatternLearner()
        self._strong_pattern = False
        self._moving_figure: object = None
        """The lineage of the reference whose outline has been seen to move."""

    @property
    def response(self) -> float:
        """The part of a true shift that is measured, as far as the frames have shown."""
        return self.learner.response

    def doubts_the_outline(self, region: Region) -> bool:
        """Tell whether the cells have a dark surround that has not yet shown itself to be a stop or a figure's."""
        if region.reference is None or region.reference.outline is None or region.field_stop:
            return False
        return region.reference.lineage is not self._moving_figure

    def with_outline_checked(self, region: Region, frame: np.ndarray, measurement: Measurement) -> Region:
        """Return `region`, with its stop seen if `frame` settles that doubt for a field stop."""
        if not (region.reference and region.reference.outline and self.doubts_the_outline(region)):
            return region
        cells = region.cells(frame)
        usable = (measurement.flags & UNLIT == 0) & np.isfinite(cells).all(axis=(1, 2))
        outline = region.reference.outline
        verdict = outline.verdict(outline.motion(cells, region.geometry.remainders, usable))
        if verdict == "figure":
            self._moving_figure = region.reference.lineage
        return replace(region, stop_seen=True) if verdict == "stop" else region

    def with_pattern_learnt(self, region: Region, frame: np.ndarray) -> Region:
        """Return `region`, with what `frame` adds to the knowledge of what stands still in its windows."""
        pattern = self.learner.learn(region, frame)
        return region if pattern is region.standing else replace(region, standing=pattern)

    def spoils_the_reference(self) -> bool:
        """Tell, once, that a strong pattern has come or gone. The reference was summed on shifts that it had pulled."""
        before = self._strong_pattern
        self._strong_pattern = self.response < (MIN_RESPONSE if before else _STRONG)
        return self._strong_pattern != before

    def findings(self, region: Region) -> list[Finding]:
        """Return what is wrong with the field of `region`."""
        found = []
        flagged = float(region.at_the_stop.mean())
        if region.plan.beyond_stop is not None:
            flagged = max(flagged, region.plan.beyond_stop[1:-1, 1:-1].mean())
        if flagged:
            what = "so no tilt is valid" if flagged == 1 else "so the tilts that reach it are flagged"
            text = (
                f"The window or its search covers the edge of the field stop, which stands still, {what}. "
                "Run `wfs-server calibrate geometry`, or make sensor.window and sensor.search smaller."
            )
            found.append(Finding(FindingKind.FIELD_STOP, text, {"flagged": flagged}))
        if region.standing is not None and self.response < MIN_RESPONSE:
            flat = (
                "a dark and a flat"
                if region.calibration.flat is None
                else "a new flat, with the Sun defocused or moving"
            )
            text = (
                "A pattern that stands still in every field, such as dirt, fringes or uneven pixels, "
                f"pulls the tilts toward zero: they read about {self.response:.0%} of their size, and those that it "
                f"holds are flagged. Take {flat}: `calibrate flat`, or `process --flat`."
            )
            found.append(Finding(FindingKind.STANDING_PATTERN, text, {"response": self.response}))
        return found
