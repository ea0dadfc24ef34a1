"""The daemon's figures for Prometheus."""

from collections.abc import Iterator, Mapping

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from wfs_server.findings import FindingKind
from wfs_server.monitor.observer import Observer
from wfs_server.protocol.slopes import STATES
from wfs_server.protocol.verdict import LEVELS


def _labelled(name: str, meaning: str, label: str, values: Mapping[str, float]) -> Metric:
    family = GaugeMetricFamily(name, meaning, labels=[label])
    for key, value in values.items():
        family.add_metric([key], value)
    return family


class Metrics(Collector):
    """With the daemon gone, the counters keep their last values and the gauges are left out."""

    def __init__(self, observer: Observer) -> None:
        self._observer = observer

    def collect(self) -> Iterator[Metric]:
        status, connected = self._observer.status, self._observer.connected
        yield GaugeMetricFamily("wfs_up", "Whether the daemon's status is arriving", connected)
        level = self._observer.verdict.level
        yield _labelled("wfs_verdict", "1 for the verdict", "level", {each: each == level for each in LEVELS})
        counters = {
            "wfs_frames": ("Frames measured and published", status and status.counters.published),
            "wfs_frames_skipped": ("Frames passed over, or never received", status and status.counters.skipped),
            "wfs_frames_rejected": ("Malformed or incomplete frames", status and status.counters.rejected),
            "wfs_frames_repeated": ("Frames that were the one before", status and status.counters.repeated),
            "wfs_references": ("Reference images taken", status and status.reference.count),
            "wfs_zero_points": ("Changes of the zero point", status and status.reference.zero_point),
        }
        for name, (meaning, count) in counters.items():
            yield CounterMetricFamily(name, meaning, count or 0)
        if not (status and connected):
            return
        regions = status.geometry.regions
        valid = status.valid / regions
        gauges = {
            "wfs_frame_rate_hertz": ("Published frames per second", status.rate_hz),
            "wfs_subapertures": ("Subapertures in the geometry", status.geometry.count // regions),
            "wfs_regions": ("Windows in each subaperture", regions),
            "wfs_valid_subapertures": ("Valid tilts in the latest frame, as a mean over the regions", valid),
            "wfs_light": ("The brightest lit window's level, as a fraction of full scale", status.light),
            "wfs_warnings": ("Warnings in the status", len(status.warnings)),
            "wfs_correlation": ("Mean correlation with the reference", status.correlation),
            "wfs_reference_held": ("1 while the reference is not renewed", float(status.reference.held)),
            "wfs_reference_age_seconds": ("Age of the reference", status.reference.age_s),
            "wfs_r0_meters": ("r0 at 500 nm. In closed loop it needs seeing.interaction", status.r0),
        }
        for name, (meaning, value) in gauges.items():
            if value is not None:
                yield GaugeMetricFamily(name, meaning, value)
        states = {state: state == status.state for state in STATES}
        yield _labelled("wfs_state", "1 for the daemon's state", "state", states)
        present = {finding.kind for finding in status.findings}
        kinds = {kind: kind in present for kind in sorted({*map(str, FindingKind), *present})}
        yield _labelled("wfs_finding", "1 while the status has a finding of this kind", "kind", kinds)
        latency = status.latency_us
        quantiles_us = {"0.5": latency.p50, "0.9": latency.p90, "0.99": latency.p99, "1": latency.max}
        # Only a summary may have quantiles. The status has no sum to go with them.
        summary = Metric("wfs_latency_seconds", "Frame received to tilts published", "summary")
        for quantile, micros in quantiles_us.items():
            summary.add_sample(summary.name, {"quantile": quantile}, micros / 1e6)
        yield summary
