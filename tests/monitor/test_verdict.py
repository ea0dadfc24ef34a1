"""The verdict and the day's figures, on statuses that the test writes."""

import numpy as np
import pytest

from wfs_server.monitor.day import Day
from wfs_server.protocol.status import Counters, EventStatus, FindingStatus, GeometryStatus, Latency, Status
from wfs_server.protocol.verdict import Judge


def status_at(number, lost=0.0, **changes):
    counters = Counters(published=400 * number, skipped=round(400 * number * lost), rejected=0, missed=0)
    usual = {"state": "tracking", "valid": 85, "masked": [], "r0": 0.1, "rate_hz": 2000, "latency_us": Latency(p99=90)}
    usual |= {
        "geometry": GeometryStatus.model_construct(count=85),
        "uptime_s": number / 5,
        "t_ns": number * 200_000_000,
    }
    return Status.model_construct(counters=counters, **usual | changes)


@pytest.mark.parametrize(
    ("changes", "level", "words"),
    [
        ({}, "good", ""),
        ({"valid": 30}, "degraded", "35% of the tilts"),
        ({"valid": 30, "masked": list(range(55))}, "good", ""),
        ({"lost": 0.25}, "degraded", "20% of the frames"),
        ({"findings": [FindingStatus(kind="no_dark", text="Take one.")]}, "degraded", "no dark"),
        *(({"state": state, "valid": 0}, "stopped", "") for state in ("lost", "no_light", "acquiring", "no_camera")),
    ],
)
def test_each_cause_has_its_verdict_and_a_remedy(changes, level, words):
    judge = Judge()
    verdict = [judge.add(status_at(number, **changes)) for number in range(10)][-1]
    assert verdict.level == level
    assert words in verdict.reason
    assert bool(verdict.reason) == bool(verdict.remedy) == (level != "good")


@pytest.mark.parametrize("seed", range(5))
def test_a_figure_that_hovers_at_its_limit_does_not_make_it_flicker(seed):
    judge, valid = Judge(), np.random.default_rng(seed).integers(72, 82, 300).tolist()
    levels = np.array([judge.add(status_at(number, valid=count)).level for number, count in enumerate(valid)])
    starts = np.flatnonzero(levels[1:] != levels[:-1]) + 1
    spells = np.diff(starts)[levels[starts[:-1]] == "degraded"]
    assert spells.min(initial=10) >= 10
    assert [judge.add(status_at(300 + number)).level for number in range(16)][-1] == "good"


def test_a_sensor_that_tracks_again_is_not_said_to_have_no_frames():
    judge = Judge()
    assert judge.add(status_at(0, state="no_camera", valid=0)).reason == "No frames come."
    verdicts = [judge.add(status_at(number)) for number in range(1, 12)]
    assert {verdict.reason for verdict in verdicts} == {"Tracking has only just begun.", ""}
    assert (verdicts[0].level, verdicts[-1].level) == ("stopped", "good")


@pytest.mark.slow
def test_the_day_keeps_each_minutes_mean_and_each_event_once_up_to_a_bound():
    day, events = Day(), []
    for number in range(3 * 2880):
        events = [*events[-2:], EventStatus(t_ns=number * 200_000_000, kind="state", text=f"{number:05}")]
        day.add(status_at(number, valid=85 * (number % 2), events=events), 30.0 * number)
    shown = day.snapshot(30.0 * number)
    assert len(shown["events"]) == 2000
    assert len(shown["history"]) == 1440
    assert {row[1:] for row in shown["history"]} == {(0.1, 0.5, 0, 90)}
    assert [text for _, _, text in shown["events"][-3:]] == ["08637", "08638", "08639"]
