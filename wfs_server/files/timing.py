"""A number and a time for each frame of a run of files, and what had to be assumed for them."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from wfs_server.errors import InputError
from wfs_server.files.contents import Contents, Stack, reading
from wfs_server.files.dates import SECOND, Start, cadence_of, start_of
from wfs_server.wording import and_more

_DEFAULT_CADENCE_S = 1.0
"""Between frames, when neither the file nor the config tells."""


@dataclass(frozen=True, kw_only=True)
class Timing:
    stamps: Iterator[tuple[int, int]]
    """Each frame's number and Unix UTC ns, in the order of the frames."""
    source: str
    """For the TIMESRC card."""
    warnings: list[str]


class _Run(NamedTuple):
    """Stacks that share one date: the later ones repeat it or have none."""

    start: Start
    stacks: list[tuple[Path, Stack]]


def by_file(remarks: Sequence[tuple[Path, str]]) -> list[str]:
    """One sentence for each remark, however many files it holds for."""
    paths: dict[str, dict[Path, None]] = {}
    for path, remark in remarks:
        paths.setdefault(remark, {})[path] = None
    return [f"{and_more(next(iter(some)), len(some))}: {remark}" for remark, some in paths.items()]


def stack_start(path: Path, stack: Stack) -> Start:
    if stack.stamps:
        with reading(path):
            return Start(next(stack.stamps.read())[1], stack.stamps.source, stack.stamps.assumption)
    try:
        return start_of(stack.cards)
    except InputError as error:
        raise error.at(path) from None


def _runs(files: Sequence[Contents], remarks: list[tuple[Path, str]]) -> list[_Run]:
    runs: list[_Run] = []
    unreadable = False
    for path, stack in ((file.path, stack) for file in files for stack in file.stacks):
        start = stack_start(path, stack)
        # Each file's unreadable date is another text, and one example is enough.
        if start.assumption and not (unreadable and start.ns is None):
            remarks.append((path, start.assumption))
            unreadable |= start.ns is None
        last_path, last = runs[-1].stacks[-1] if runs else (None, stack)
        if not runs or stack.stamps or last.stamps or start.ns not in (None, runs[-1].start.ns):
            runs.append(_Run(start, []))
        if start.ns is None:
            dated = any(run.start.ns is not None for run in (runs[0], runs[-1]))
            guess = "its frames are taken to follow those before" if dated else "the times count from 0 (1970)"
            remarks.append((path, f"there is no date, so {guess}."))
        elif runs[-1].stacks and path != last_path:
            remarks.append((path, "it has the same date as the file before, so its frames are taken to follow on."))
        runs[-1].stacks.append((path, stack))
    return runs


def _stamps(plan: list[tuple[Path, Stack, int, float]]) -> Iterator[tuple[int, int]]:
    number = -1
    for path, stack, start, step in plan:
        even = ((None, start + round(index * step)) for index in range(stack.length))
        with reading(path):
            for own, ns in stack.stamps.read() if stack.stamps else even:
                number = number + 1 if own is None else own
                yield number, ns


def time_frames(files: Sequence[Contents], rate: float) -> Timing:
    remarks: list[tuple[Path, str]] = []
    runs = _runs(files, remarks)
    plan = []
    sources: dict[str, None] = {}
    default = (1 / rate, "camera.frame_rate") if rate > 0 else (_DEFAULT_CADENCE_S, "no cadence")
    last: int | None = None
    for run, following in itertools.zip_longest(runs, runs[1:]):
        length, now = sum(stack.length for _, stack in run.stacks), run.start.ns
        sources[run.start.source] = None
        room = following.start.ns - now if following and following.start.ns and now else 0
        for path, stack in run.stacks:
            stated = cadence_of(stack.cards)
            seconds, source = stated or default
            guess = f"{seconds:g} s apart" + (", by camera.frame_rate" if rate > 0 else ". Set camera.frame_rate")
            if not stated and 0 < room <= (length - 1) * seconds * SECOND:
                seconds, source, guess = room / length / SECOND, "even steps", "evenly spaced up to the next date"
            if not stack.stamps and (length > 1 or run.start.ns is None):
                sources[source] = None
                if not stated:
                    remarks.append((path, f"there is no usable CADENCE, so the frames are taken to be {guess}."))
            step = seconds * SECOND
            if now is None:
                now = 0 if last is None else last + round(step)
            if last is not None and now <= last:
                remarks.append((path, "it starts before the frames ahead of it end, so the times go back."))
            plan.append((path, stack, now, step))
            last, now = now + round((stack.length - 1) * step), now + round(stack.length * step)
            if stack.stamps:
                last = max(ns for _, ns in _stamps(plan[-1:]))
            if last >= 1 << 63:
                raise InputError(
                    f"{path}: its frames would end centuries from now.", "Correct its date or its CADENCE."
                )
    return Timing(stamps=_stamps(plan), source=", ".join(list(sources)[:3]), warnings=by_file(remarks))
