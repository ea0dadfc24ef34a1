"""The folder that `process --each` fills: the names of its outputs, their drafts, and the table."""

import contextlib
import csv
import fcntl
import hashlib
import io
import os
import shutil
import uuid
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

from wfs_server.errors import InputError
from wfs_server.files.atomic import publish
from wfs_server.offline.summary import Summary

TABLE = "summary.csv"
_COLUMNS = ("input", "output", "status", "time_utc", "duration_s", "frames", "valid", "r0_m", "warnings", "error")
_DRAFTS = ".wfs-drafts-"
_STEM_BYTES = 180
"""A name may have 255 bytes, and that of its draft is longer."""
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_FORMULA_STARTS = ("=", "+", "-", "@")
"""A spreadsheet computes a cell that starts with one of these."""


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """What became of one input."""

    input: Path
    output: Path | None = None
    summary: Summary | None = None
    error: str | None = None
    skipped: bool = False
    """An earlier run made the output."""

    def as_json(self) -> dict[str, Any]:
        names = {"input": str(self.input), "output": self.output and str(self.output)}
        return names | {"skipped": self.skipped, "error": self.error} | (self.summary.as_json() if self.summary else {})

    def row(self) -> dict[str, Any]:
        row = {"input": self.input, "status": "failed" if self.error else "ok", "error": self.error}
        if not (summary := self.summary) or not self.output:
            return row
        start = _EPOCH + timedelta(microseconds=summary.start_ns // 1000)
        return row | {
            "output": self.output.name,
            "time_utc": start.strftime("%Y-%m-%dT%H:%M:%S.%fZ") if summary.start_ns else None,
            "duration_s": (summary.end_ns - summary.start_ns) / 1e9,
            "frames": summary.frames,
            "valid": summary.valid,
            "r0_m": summary.r0,
            "warnings": " ".join([*summary.notes, *summary.warnings]),
        }


def _names(path: Path) -> list[str]:
    """What its output may be called, from the plainest to one that only this path has."""
    stem = (path.with_suffix("") if path.suffix.lower() in (".gz", ".fz") else path).stem
    plain, placed = (
        os.fsencode(name)[-_STEM_BYTES:].decode(errors="ignore").lstrip(".")
        for name in (stem, f"{path.parent.name}-{stem}")
    )
    return [f"{plain}.fits", f"{placed}.fits", f"{placed}-{hashlib.sha256(bytes(path)).hexdigest()[:12]}.fits"]


def output_names(inputs: Iterable[Path], earlier: Mapping[Path, str]) -> dict[Path, str]:
    """`earlier` has the names that other runs gave. An input keeps its own, and takes no other's in any case."""
    names = dict(earlier)
    choices = {path: _names(path) for path in inputs if path not in names}
    for choice in range(3):
        wanted = {path: options[choice] for path, options in choices.items() if path not in names}
        claims = Counter(name.casefold() for name in (*names.values(), *wanted.values()))
        names |= {path: name for path, name in wanted.items() if claims[name.casefold()] == 1 or choice == 2}
    return names


@contextlib.contextmanager
def drafts_in(folder: Path) -> Iterator[Path]:
    """Hold `folder` against other runs, and give a hidden one inside it that goes with all that is left there."""
    handle = os.open(folder, os.O_RDONLY)
    drafts = folder / f"{_DRAFTS}{uuid.uuid4().hex[:8]}"
    try:
        try:
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(
                f"another run is writing to {folder}.", "Wait for it, or choose another --output."
            ) from None
        except OSError:
            pass  # Some network file systems have no locks. Drafts there may be those of a run that is alive.
        else:
            for abandoned in folder.glob(f"{_DRAFTS}*"):
                shutil.rmtree(abandoned, ignore_errors=True)
        drafts.mkdir()
        yield drafts
    except OSError as error:
        raise InputError(f"{folder}: cannot write there: {error.strerror or error}.") from None
    finally:
        shutil.rmtree(drafts, ignore_errors=True)
        os.close(handle)


def check_table(path: Path, overwrite: bool) -> None:
    """Each run replaces the table, but not some other file of that name."""
    if path.is_dir():
        raise InputError(f"{path} is a folder, where the table should go.", "Choose another --output.")
    if path.exists() and not overwrite:
        with path.open(errors="replace") as file:
            if file.readline(1000).strip() != ",".join(_COLUMNS):
                raise InputError(
                    f"{path} is not a table of `process`.", "Choose another --output, or pass --overwrite."
                )


def _spreadsheet_safe(column: str, value: object) -> object:
    """Return a cell's value in a form that no spreadsheet takes for a formula, and in which a name still opens."""
    if not isinstance(value, str | Path):
        return value
    text = str(value)
    # A spreadsheet may strip white space before it looks.
    if text.startswith(_FORMULA_STARTS) or text[:1].isspace():
        return f"./{text}" if column in ("input", "output") else f"'{text}"
    return text


def _line(cells: Iterable[object]) -> str:
    """Return one row of the table, ended by a line feed."""
    # The writer quotes only the line breaks that its own terminator holds, so it is given both.
    csv.writer(line := io.StringIO(), lineterminator="\r\n").writerow(cells)
    return line.getvalue().removesuffix("\r\n") + "\n"


def write_table(path: Path, outcomes: Sequence[Outcome], drafts: Path) -> None:
    with (drafts / path.name).open("w", newline="", encoding="utf-8", errors="backslashreplace") as file:
        file.write(_line(_COLUMNS))
        for row in map(Outcome.row, outcomes):
            file.write(_line(_spreadsheet_safe(column, row.get(column)) for column in _COLUMNS))
    publish(drafts / path.name, path, overwrite=True)
