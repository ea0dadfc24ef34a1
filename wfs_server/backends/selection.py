"""Opening a backend by name, and choosing one for "auto"."""

from dataclasses import dataclass, replace

from wfs_server.algorithms.search import Method
from wfs_server.backends.cpu import CpuBackend, Pool
from wfs_server.backends.cuda import CudaBackend
from wfs_server.backends.cuda_device import rule_out_cheaply
from wfs_server.backends.interface import Backend
from wfs_server.backends.numpy import NumpyBackend
from wfs_server.backends.selftest import WINDOWS, verify
from wfs_server.errors import BackendError
from wfs_server.plan import Plan

NAMES = ("cuda", "cpu", "numpy")


@dataclass(frozen=True, kw_only=True)
class Choice:
    backend: Backend
    reason: str


def open_backend(name: str, method: Method, simd: str = "auto", pool: Pool | None = None) -> Backend:
    """The backend of that name, or BackendError with what is missing."""
    if name == "numpy":
        return NumpyBackend()
    if not method.differences:
        raise BackendError(f"the {name} backend has no {method.mismatch.upper()}.", 'Use backend = "numpy" or "auto".')
    if name == "cuda":
        return CudaBackend(pool)
    return CpuBackend(simd, pool)


def _seconds_per_frame(backend: Backend, plan: Plan, regions: int) -> float:
    if backend.name != "numpy":
        return verify(backend, plan, regions=regions)
    # A whole frame can take numpy seconds, and its time grows in step with the count.
    sample = replace(plan, origins=plan.origins[:WINDOWS])
    return verify(backend, sample, repeats=1) * regions * len(plan.origins) / len(sample.origins)


def choose_backend(name: str, plan: Plan, simd: str = "auto", pool: Pool | None = None, regions: int = 1) -> Choice:
    """The named backend once it has passed its self-test. For "auto", the fastest that passes.

    `plan` is that of one of the `regions`.
    """
    passed: list[tuple[float, Backend]] = []
    notes = []
    for candidate in NAMES if name == "auto" else (name,):
        try:
            if name == "auto" and candidate == "cuda":
                rule_out_cheaply()
            backend = open_backend(candidate, plan.method, simd, pool)
            seconds = _seconds_per_frame(backend, plan, regions)
        except BackendError as error:
            if name != "auto" or (candidate == "cpu" and simd != "auto" and plan.method.differences):
                raise error.at(f'backend = "{candidate}" cannot run') from error
            notes.append(f"{candidate}: {error.problem.removesuffix('.')}")
        else:
            passed.append((seconds, backend))
            notes.append(f"{candidate}: agrees with the oracle, {seconds * 1e6:,.0f} µs per frame")
    if not passed:
        raise BackendError(f"no backend works ({'; '.join(notes)}).")
    why = "the fastest that passed the self-test" if name == "auto" else "named in the config"
    return Choice(backend=min(passed, key=lambda entry: entry[0])[1], reason=f"{why} ({'; '.join(notes)})")
