"""The seeing's log: a CSV file for each UTC day, to which every row is added in one write."""

import contextlib
import fcntl
import os
import shutil
from collections.abc import Iterator
from datetime import UTC, date, datetime
from pathlib import Path

import numpy as np

from wfs_server.errors import InputError
from wfs_server.files.atomic import drafting
from wfs_server.seeing.seconds import COLUMNS, FIRST_COLUMNS, ROW, VERSION, closed_fraction

HEADER = ",".join(COLUMNS) + "\n"
_FIRST_HEADER = ",".join(FIRST_COLUMNS) + "\n"


def _line(row: np.ndarray) -> str:
    time, *figures = row.item()
    cells = ["" if np.isnan(figure) else f"{figure:.6g}" for figure in figures]
    return ",".join([f"{datetime.fromtimestamp(int(time), UTC):%Y-%m-%dT%H:%M:%SZ}", *cells]) + "\n"


def _day(time: float) -> date:
    return datetime.fromtimestamp(int(time), UTC).date()


def is_log(path: Path) -> bool:
    """Tell whether it is a seeing log of any version."""
    shared = _FIRST_HEADER.rstrip().encode()
    with contextlib.suppress(OSError), path.open("rb") as file:
        return file.read(len(shared)) == shared
    return False


def _row(line: str, is_first_version: bool) -> np.ndarray:
    time, *cells = line.split(",")
    figures = [float(cell or "nan") for cell in cells]
    row = np.array((datetime.fromisoformat(time).timestamp(), *figures, *[0, 1] * is_first_version), ROW)
    if is_first_version:
        row["sensor_lock"] = row["AO_LOCK"]
        row["AO_LOCK"] = closed_fraction(row)
    return row


def read_log(path: Path) -> np.ndarray:
    """Return its whole rows, in today's columns. A power cut can leave a part of one at the end."""
    header, *lines = path.read_text(encoding="ascii", errors="replace").split("\n")
    if lines and f"{header}\n" not in (HEADER, _FIRST_HEADER):
        raise InputError(
            f"{path}: its columns are not those of a seeing log up to version {VERSION}.", "Upgrade wfs-server."
        )
    rows = []
    for number, line in enumerate(lines[:-1], start=2):
        try:
            rows.append(_row(line, f"{header}\n" == _FIRST_HEADER))
        except ValueError:
            raise InputError(f"{path}: line {number} is not a row of a seeing log.", "Correct or remove it.") from None
    return np.array(rows, ROW)


def notes_on(row: np.ndarray) -> list[str]:
    """Return what a reader must know of a row that was logged."""
    if row["version"] == 1 and np.isfinite(row[FIRST_COLUMNS[-1]]):
        return ["Rows of version 1 have a wrong profile, theta0 and r0. Work them out again from a recording."]
    return []


class _DayFile:
    """It holds the file's lock, so that two logs cannot share it."""

    def __init__(self, path: Path) -> None:
        self.path, self._file = path, path.open("a+b", buffering=0)
        try:
            self._lock_and_load()
        except BaseException:
            self._file.close()
            raise

    def _lock_and_load(self) -> None:
        try:
            fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"{self.path}: another process is writing this log.", "Use another name.") from None
        content = self.path.read_bytes()
        if content.startswith(_FIRST_HEADER.encode()):
            return self._migrate()
        if not (is_log(self.path) or HEADER.encode().startswith(content)):
            raise InputError(f"{self.path} exists, and is not a seeing log.", "Use another name.")
        times = read_log(self.path)["time_utc"]
        self._file.truncate(content.rfind(b"\n") + 1)
        if b"\n" not in content:
            self._file.write(HEADER.encode())
        self._logged = np.zeros(86_400, bool)
        self._logged[times.astype(int) % len(self._logged)] = True
        self.day = _day(times[0]) if len(times) else None

    def _migrate(self) -> None:
        """Replace a file of the first version, whole or not at all, with one that has today's columns."""
        with drafting(self.path.resolve(), overwrite=True) as draft:
            draft.write_text(HEADER + "".join(map(_line, read_log(self.path))), encoding="ascii")
            shutil.copymode(self.path, draft)
        with self._file:
            self._file = self.path.open("a+b", buffering=0)
            self._lock_and_load()

    def add(self, row: np.ndarray) -> None:
        """A second that it has already is left as it is."""
        time = int(row["time_utc"])
        self.day = _day(time)
        if not self._logged[time % len(self._logged)]:
            self._logged[time % len(self._logged)] = True
            self._file.write(_line(row).encode())

    def close(self) -> None:
        os.fsync(self._file.fileno())
        self._file.close()


class Log:
    """`path` holds the latest day. Each earlier one has its date in its name, as in seeing-2026-05-01.csv."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._earlier: _DayFile | None = None
        with self._writing():
            self._latest = _DayFile(path)

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise InputError(f"{self.path}: cannot write the log: {error.strerror}.") from None

    def _file_of(self, day: date) -> _DayFile:
        path = self.path.with_stem(f"{self.path.stem}-{day}")
        if self._earlier and self._earlier.path != path:
            self._earlier.close()
            self._earlier = None
        self._earlier = self._earlier or _DayFile(path)
        return self._earlier

    def _rotate(self, ended: date) -> None:
        # The rows are copied before the file goes, and a row is never added twice. So no moment loses any.
        archive = self._file_of(ended)
        for row in read_log(self.path):
            archive.add(row)
        archive.close()
        self._earlier = None
        self.path.unlink()
        self._latest.close()
        self._latest = _DayFile(self.path)

    def add(self, row: np.ndarray) -> None:
        day, latest = _day(float(row["time_utc"])), self._latest.day
        with self._writing():
            if latest and day > latest:
                self._rotate(latest)
            (self._file_of(day) if latest and day < latest else self._latest).add(row)

    def close(self) -> None:
        for file in filter(None, (self._latest, self._earlier)):
            file.close()
