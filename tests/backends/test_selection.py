"""The choice of backend and instruction set."""

from pathlib import Path

import pytest

from tests.backends.cases import make_case, stacked
from tests.stand_ins import config_of
from wfs_server.backends.combined import CombinedMeter
from wfs_server.backends.cpu import CpuBackend, instruction_sets
from wfs_server.backends.selection import choose_backend
from wfs_server.backends.selftest import verify
from wfs_server.errors import BackendError
from wfs_server.evaluation.timing import time_backends
from wfs_server.sensor.geometry import Geometry
from wfs_server.sensor.region import bare_plan

SKYLAKE = ["avx512bw", "avx2", "portable"]


@pytest.fixture
def choose(monkeypatch):
    def run(available, microseconds, name="cpu", simd="auto"):
        """A backend with no time fails its self-test."""

        def verify(backend, *_, **__):
            if (key := getattr(backend, "simd", backend.name)) not in microseconds:
                raise BackendError(f"{backend.description} failed its self-test")
            return microseconds[key] * 1e-6

        monkeypatch.setattr("wfs_server.backends.cpu.instruction_sets", lambda: available)
        monkeypatch.setattr("wfs_server.backends.selection.verify", verify)
        return choose_backend(name, stacked(*make_case("scene", 16, 2))[0], simd)

    return run


def test_the_widest_instructions_that_the_processor_has_come_first():
    flags = set(Path("/proc/cpuinfo").read_text().split())
    needs = {"avx512": "avx512_vnni", "avx512bw": "avx512bw", "avx2": "avx2"}
    assert instruction_sets() == [*(name for name, flag in needs.items() if flag in flags), "portable"]


@pytest.mark.parametrize("name", ["auto", "cpu"])
@pytest.mark.parametrize("narrow", [90, 110])
def test_the_instructions_do_not_depend_on_a_timing_so_that_two_runs_give_the_same_digits(choose, name, narrow):
    assert choose(SKYLAKE, {"avx512bw": 100, "avx2": narrow, "numpy": 9000}, name).backend.simd == "avx512bw"


def test_a_named_set_is_taken(choose):
    assert choose(SKYLAKE, {"avx512bw": 100, "avx2": 200}, simd="avx2").backend.simd == "avx2"


def test_a_backend_that_fails_its_self_test_is_passed_over_unless_it_is_named(choose):
    choice = choose(SKYLAKE, {"numpy": 9000}, "auto")
    assert choice.backend.name == "numpy"
    assert "cpu: cpu (AVX-512) failed its self-test" in choice.reason
    with pytest.raises(BackendError, match='backend = "cpu" cannot run'):
        choose(SKYLAKE, {"numpy": 9000})
    with pytest.raises(BackendError, match="no backend works"):
        choose(SKYLAKE, {}, "auto")


def test_a_set_that_the_processor_lacks_is_refused(choose):
    with pytest.raises(BackendError, match=r'cannot run sensor\.simd = "avx512bw"\. Use one of: auto, avx2, portable'):
        choose(["avx2", "portable"], {"avx2": 100}, "auto", "avx512bw")


@pytest.fixture
def plans(monkeypatch):
    """Those of the cpu backend's meters that were made ready for the frame loop."""
    found, make = [], CpuBackend.meter

    def meter(backend, plan):
        made = make(backend, plan)
        for_loop = made.for_loop
        made.for_loop = lambda *sizes: found.append(plan) or for_loop(*sizes)
        return made

    monkeypatch.setattr(CpuBackend, "meter", meter)
    return found


@pytest.mark.parametrize("sensor", [{"refine": False}, {"refine": True}, {"refine": True, "refine_window": 20}])
def test_the_choice_times_a_calibrated_frame_that_is_refined_as_configured(plans, monkeypatch, sensor):
    results, measure = [], CombinedMeter.measure
    monkeypatch.setattr(CombinedMeter, "measure", lambda *arguments: results.append(measure(*arguments)) or results[-1])
    config = config_of(sensor={"window": 16, "search": 3} | sensor, geometry={"count": 7})
    choose_backend("cpu", bare_plan(config, Geometry.from_config(config)))
    assert plans[-1].calibration
    assert (plans[-1].method.refine, plans[-1].refine_window) == (sensor["refine"], sensor.get("refine_window"))
    assert results[-1].valid.all()  # a flagged window would skip work


def test_the_time_of_a_frame_counts_every_region(monkeypatch):
    counts, measure = [], CombinedMeter.measure
    monkeypatch.setattr(CombinedMeter, "measure", lambda *given: counts.append(len((m := measure(*given)).flags)) or m)
    plan = stacked(*make_case("scene", 16, 3, count=7))[0]
    verify(CpuBackend(), plan, regions=3)
    assert counts[-9:] == [21] * 9


def test_bench_times_a_calibrated_sensor(plans, monkeypatch):
    monkeypatch.setattr("wfs_server.evaluation.timing.NAMES", ["cpu"])
    config = config_of(sensor={"window": 16, "search": 3}, geometry={"count": 7})
    assert time_backends(config, 0, lambda numbers: numbers[:3])["cpu"]["valid"] == 1
    assert plans[-1].calibration
    assert plans[-1].reference is not None
