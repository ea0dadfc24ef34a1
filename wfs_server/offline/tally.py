"""Gathers the summary of a run, in memory that does not grow with its length."""

from collections.abc import Sequence

import numpy as np

from wfs_server.errors import UnusableFrameError
from wfs_server.findings import Finding, FindingKind, texts_of
from wfs_server.flags import Flag
from wfs_server.measurement import Measurement
from wfs_server.offline.measuring import Measured
from wfs_server.offline.summary import RegionSummary, Summary
from wfs_server.seeing.running import WholeRunR0
from wfs_server.sensor.data_range import DataRange
from wfs_server.sensor.sensor import Sensor
from wfs_server.wording import listed, plural


class Tally:
    """Give `add_frame` each of the `length` frames, and `add_batch` their measurements in batches."""

    def __init__(self, sensor: Sensor, length: int) -> None:
        self._sensor, self._length = sensor, length
        self._range = DataRange()
        rows = sensor.geometry.origins[:, 1] - sensor.geometry.search
        self._skips_edge_rows = rows.min() > 0 and rows.max() + sensor.geometry.cell < sensor.config.camera.shape[0]
        """Whether no cell holds the first or the last row, where a camera may write its counters."""
        self._seeing = WholeRunR0(sensor.config)
        self._findings: dict[str, Finding] = {}
        """By kind: the latest that the supervisor has had, which has the most frames behind it."""
        self._jumps = self._first_jump = 0
        self._start_ns = self._end_ns = 0
        self._zero_point_ids: dict[int, object] = {}
        """By region: what stands for the zero point of its latest valid tilt."""
        self._jumped: set[int] = set()
        self._settled: object = None
        self.flagged = np.zeros(sensor.geometry.count, int)
        """(R·n,): in how many frames each window has any flag."""
        self.by_flag = {flag: np.zeros(sensor.geometry.count, int) for flag in Flag}
        self.best: Measured | None = None
        """The first frame with the most valid, or else the most lit, subapertures."""

    def add_frame(self, measured: Measured) -> None:
        frame, measurement, message = measured
        self._range.add(frame[1:-1] if self._skips_edge_rows else frame)
        if message.seq == 0:
            self._start_ns = self._end_ns = message.t_camera_ns
        # A camera's clock may step back, so the first frame need not be the earliest.
        self._start_ns = min(self._start_ns, message.t_camera_ns)
        self._end_ns = max(self._end_ns, message.t_camera_ns)
        if self.best is None or _merit(measurement) > _merit(self.best.measurement):
            self.best = measured
        # Once every region has had a valid tilt with this setup, none can jump.
        if self._sensor.setup is not self._settled and (jumped := self._new_zero_points(measurement)):
            self._jumps, self._first_jump = self._jumps + 1, self._first_jump or message.frame
            self._jumped |= jumped
        for finding in self._sensor.supervisor.findings:
            self._findings[finding.kind] = finding

    def _new_zero_points(self, measurement: Measurement) -> set[int]:
        """The regions whose tilts jump here. A region's first reference, however late, is no jump."""
        regions, jumped = self._sensor.setup.regions, set()
        locked = measurement.valid.reshape(len(regions), -1).any(axis=1)
        self._settled = self._sensor.setup if locked.all() else None
        for number in np.flatnonzero(locked).tolist():
            if reference := regions[number].reference:
                if self._zero_point_ids.get(number, reference.zero_point_id) is not reference.zero_point_id:
                    jumped.add(number)
                self._zero_point_ids[number] = reference.zero_point_id
        return jumped

    def add_batch(self, measurements: Sequence[Measurement]) -> None:
        flags = np.array([measurement.flags for measurement in measurements])
        self.flagged += np.count_nonzero(flags, axis=0)
        for flag in Flag(int(np.bitwise_or.reduce(flags, axis=None))):
            self.by_flag[flag] += np.count_nonzero(flags & flag.value, axis=0)
        self._seeing.add(measurements)

    def _jump_findings(self) -> list[Finding]:
        if not self._jumps:
            return []
        times = "once, at" if self._jumps == 1 else f"{self._jumps} times, first at"
        where = ""
        if len(self._sensor.setup.regions) > 1:
            where = f" in {plural(len(self._jumped), 'region')} {listed(sorted(self._jumped))}"
        text = (
            f"Lock was lost{where} and a new zero point taken {times} frame {self._first_jump}, so the tilts jump "
            "there. Compare only tilts with the same zero point, or set reference.renew = false."
        )
        return [Finding(FindingKind.ZERO_POINT_JUMP, text, {"jumps": self._jumps, "first_frame": self._first_jump})]

    def _reference_findings(self) -> list[Finding]:
        """Say why the best frame gave no reference: to the whole sensor, or else to each region that has none."""
        if self.best is None:
            return []
        setup, found = self._sensor.setup, []
        unreferenced = {f" to region {r}": [r] for r, region in enumerate(setup.regions) if not region.reference}
        for whom, numbers in unreferenced.items() if setup.referenced else [("", None)]:
            try:
                setup.with_new_reference([self.best.frame], numbers)
            except UnusableFrameError as error:
                text = f"No frame could give a reference{whom}. In frame {self.best.message.frame}, {error}"
                found.append(Finding(FindingKind.NO_REFERENCE, text))
        return found

    def _regions(self) -> list[RegionSummary]:
        regions, tilts = self._sensor.setup.regions, self._length * self._sensor.setup.subapertures
        flagged = self.flagged.reshape(len(regions), -1).sum(axis=1).tolist()
        return [
            RegionSummary(offset=list(offset), valid=(tilts - count) / tilts, referenced=region.reference is not None)
            for offset, count, region in zip(self._sensor.config.sensor.regions, flagged, regions, strict=True)
            if len(regions) > 1
        ]

    def summary(self, of_the_files: Sequence[Finding], notes: Sequence[str]) -> Summary:
        """Return the summary, with what reading the files has found and has left out."""
        config = self._sensor.config
        tilts = self._length * len(self.flagged)
        of_the_range = {each.kind: each for each in self._range.findings(config.camera, config.flags.dark_level)}
        findings = [
            *of_the_files,
            *of_the_range.values(),
            *(finding for kind, finding in self._findings.items() if kind not in of_the_range),
            *self._jump_findings(),
            *self._reference_findings(),
        ]
        return Summary(
            frames=self._length,
            subapertures=len(self.flagged),
            regions=self._regions(),
            valid=(tilts - int(self.flagged.sum())) / tilts,
            flags={str(flag.name): int(counts.sum()) for flag, counts in self.by_flag.items()},
            range=self._range.limits,
            full_scale=int(self._sensor.setup.clip_level or self._range.full_scale(config.camera)),
            r0=self._seeing.r0,
            start_ns=self._start_ns,
            end_ns=self._end_ns,
            warnings=texts_of(findings),
            findings=[finding.as_map() for finding in findings],
            notes=list(notes),
        )


def _merit(measurement: Measurement) -> tuple[int, int]:
    return measurement.valid_count, measurement.lit_count
