"""What to warn of, from what the sensor has learnt."""

import statistics
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from wfs_server.errors import StandingPatternError
from wfs_server.findings import Finding, FindingKind
from wfs_server.plan import Plan
from wfs_server.sensor.pattern.learner import MIN_RESPONSE, PatternLearner
from wfs_server.sensor.pattern.residual import MAX_UNEXPLAINED
from wfs_server.sensor.reference.renewal import Renewal
from wfs_server.sensor.region import Region
from wfs_server.sensor.setup import Setup
from wfs_server.wording import listed

_MAX_DRIFT = 1.0
"""Px. A config from `calibrate geometry` is within a few tenths, and leaves its cells about one to spare."""


def _flagged_by_the_stop(plan: Plan) -> float:
    """Return the fraction of the windows, or of the shifts, that the edge of the field stop has flagged."""
    windows = 0 if plan.at_stop_edge is None else plan.at_stop_edge.mean()
    shifts = 0 if plan.beyond_stop is None else plan.beyond_stop[1:-1, 1:-1].mean()
    return float(max(windows, shifts))


def region_findings(region: Region, pattern: PatternLearner, renewal: Renewal) -> Iterator[Finding]:
    """Yield what is wrong with the field of `region`."""
    if region.stops and (flagged := _flagged_by_the_stop(region.plan)):
        what = "so no tilt is valid" if flagged == 1 else "so the tilts that reach it are flagged"
        text = (
            f"The window or its search covers the edge of the field stop, which stands still, {what}. "
            "Run `wfs-server calibrate geometry`, or make sensor.window and sensor.search smaller."
        )
        yield Finding(FindingKind.FIELD_STOP, text, {"flagged": flagged})
    unexplained = statistics.median(pattern.unexplained)
    stands = region.standing is not None and pattern.response < MIN_RESPONSE
    if stands:
        has_flat = region.calibration.flat is not None
        flat = "a new flat, with the Sun defocused or moving" if has_flat else "a dark and a flat"
        text = (
            "A pattern that stands still in every field, such as dirt, fringes or uneven pixels, "
            f"pulls the tilts toward zero, to about {pattern.response:.0%} of their size. Most of a large pull "
            f"is undone, and the tilts that it holds are flagged. Take {flat}: `calibrate flat`, or `process --flat`."
        )
        yield Finding(FindingKind.STANDING_PATTERN, text, {"response": pattern.response})
    elif isinstance(refusal := renewal.attempts.refusal, StandingPatternError):
        yield Finding(FindingKind.STANDING_PATTERN, f"No new reference is taken: {refusal}")
    if renewal.has_interference(region) or (not stands and (unexplained > MAX_UNEXPLAINED or region.is_withheld)):
        text = (
            "Something in the frames is not the scene, such as flicker, drifting fringes or a camera's row noise. "
            "It is kept out of the reference, but it may pull the tilts. Look at the raw frames in the monitor."
        )
        yield Finding(FindingKind.INTERFERENCE, text, {"unexplained": unexplained})


def merged(by_region: Sequence[list[Finding]]) -> list[Finding]:
    """Return one finding of each kind, which names its regions if the sensor has several."""
    if len(by_region) == 1:
        return by_region[0]
    firsts: dict[str, Finding] = {}
    numbers: dict[str, list[int]] = {}
    for number, findings in enumerate(by_region):
        for finding in findings:
            firsts.setdefault(finding.kind, finding)
            numbers.setdefault(finding.kind, []).append(number)
    return [replace(first, text=f"{first.text} Regions: {listed(numbers[kind])}.") for kind, first in firsts.items()]


def drift_findings(setup: Setup) -> list[Finding]:
    """Return a finding if the stops are not where the config has the lenslets."""
    if setup.stops is None or (largest := setup.stops.largest_drift) < _MAX_DRIFT:
        return []
    x, y = np.nan_to_num(setup.stops.drifts).mean(axis=1)
    text = (
        f"The lenslets have drifted: their field stops lie up to {largest:.1f} px from the config's centres, and on "
        f"average {x:+.1f} px in x and {y:+.1f} px in y. "
        "Align them again, or run `wfs-server calibrate geometry` and take a new flat."
    )
    return [Finding(FindingKind.LENSLET_DRIFT, text, {"largest_px": largest, "x_px": x, "y_px": y})]
