"""Looks at a frame now and then, off the frame loop, for faults that no single match shows."""

import numpy as np

from wfs_server.backends.measurement import UNLIT, Measurement
from wfs_server.findings import Finding, FindingKind
from wfs_server.sensor.region import Region
from wfs_server.sensor.supervisor.dirt import ResponseEstimator

MIN_RESPONSE = 0.9
"""Below this part of the true tilts it warns. Dirt of half the granulation's contrast leaves about so much."""


class FieldWatch:
    """Watches one region's frames for faults that no single match shows."""

    def __init__(self) -> None:
        self._subject: tuple[object, ...] = ()
        self._estimator: ResponseEstimator | None = None
        self._figure_moves = False
        self.response = 1.0
        """The part of a true shift that is measured, as far as the frames have shown."""

    def _follow(self, region: Region) -> None:
        """A renewal keeps the reference's grid and its outline, and so what has been learnt."""
        subject = region.corrections, region.reference and region.reference.lineage
        if len(subject) != len(self._subject) or any(a is not b for a, b in zip(subject, self._subject, strict=True)):
            self._subject, self._figure_moves, self.response = subject, False, 1.0
            self._estimator = ResponseEstimator(region.geometry.count, region.geometry.window)

    def doubts_the_outline(self, region: Region) -> bool:
        """Whether the cells have a dark surround that has not yet shown itself to be a stop or a figure's."""
        if region.reference is None or region.reference.outline is None or region.field_stop:
            return False
        self._follow(region)
        return not self._figure_moves

    def finds_a_stop(self, region: Region, frame: np.ndarray, measurement: Measurement) -> bool:
        """Whether `frame` settles that doubt for a field stop."""
        if not self.doubts_the_outline(region):
            return False
        assert region.reference and region.reference.outline  # noqa: PT018
        cells = region.cells(frame)
        usable = (measurement.flags & UNLIT == 0) & np.isfinite(cells).all(axis=(1, 2))
        outline = region.reference.outline
        verdict = outline.verdict(outline.motion(cells, region.geometry.remainders, usable))
        self._figure_moves = verdict == "figure"
        return verdict == "stop"

    def look_for_dirt(self, region: Region, frame: np.ndarray, measurement: Measurement) -> None:
        """`measurement` is that of `frame` under `region`."""
        self._follow(region)
        if region.reference is None or not measurement.valid_count:
            return
        assert self._estimator and region.plan.offsets is not None  # noqa: PT018
        numbers = self._estimator.numbers
        shifts = (measurement.shifts + region.plan.offsets)[:, numbers]
        self._estimator.add(region.cells(frame)[numbers], shifts, measurement.valid[numbers])
        self.response = self._estimator.response(region.reference.image)

    def findings(self, region: Region) -> list[Finding]:
        """Return what is wrong with the field of `region`."""
        self._follow(region)
        found = []
        if (beyond := region.plan.beyond_stop) is not None and beyond[1:-1, 1:-1].any():
            what = "so no tilt is valid" if beyond[1:-1, 1:-1].all() else "so the larger shifts are flagged"
            text = (
                f"The window or its search covers the edge of the field stop, which stands still, {what}. "
                "Run `wfs-server calibrate geometry`, or make sensor.window and sensor.search smaller."
            )
            found.append(Finding(FindingKind.FIELD_STOP, text, {"flagged_shifts": beyond[1:-1, 1:-1].mean()}))
        if self.response < MIN_RESPONSE:
            flat = "a flat" if region.calibration.flat is None else "a new flat, with the Sun defocused or moving"
            text = (
                "A pattern that stands still in every field, such as dirt, pulls the tilts toward zero: they read "
                f"about {self.response:.0%} of their size. Take {flat}: `calibrate flat`, or `process --flat`."
            )
            found.append(Finding(FindingKind.STANDING_PATTERN, text, {"response": self.response}))
        return found
