"""One recording on disk. It grows as small, whole AOT files, which become one when it ends.

An AOT file has several parts that grow with time, so no single file could be valid at every moment.
"""

import logging
from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path

from wfs_server.errors import InputError
from wfs_server.files.atomic import drafting
from wfs_server.protocol.slopes import Slopes
from wfs_server.protocol.status import SetupStatus
from wfs_server.telemetry.aot import AotLayout, AotWriter
from wfs_server.telemetry.rows import sections

log = logging.getLogger(__name__)


def time_name(t_ns: int) -> str:
    return datetime.fromtimestamp(t_ns / 1e9, UTC).strftime("%Y%m%dT%H%M%S.%f")


class Recording:
    def __init__(self, folder: Path, template: AotLayout, t_ns: int) -> None:
        self.path = folder / f"tilts-{time_name(t_ns)}.fits"
        self._template = template
        self._parts: list[tuple[Path, AotWriter]] = []

    def add(self, messages: Sequence[Slopes], previous: Slopes | None, setups: Sequence[SetupStatus | None]) -> None:
        """When this returns, `messages` are on disk in a file that opens."""
        path = self.path.with_suffix(f".part{len(self._parts):05d}.fits")
        with drafting(path) as draft, AotWriter(draft, self._template, len(messages)) as writer:
            writer.append(sections(messages, previous, setups))
        self._parts.append((path, writer))

    def join(self) -> None:
        """Replace the parts by one file. Without the room for that, they stay."""
        count = sum(part.count for _, part in self._parts)
        if not count:
            return
        try:
            with drafting(self.path) as draft, AotWriter(draft, self._template, count) as writer:
                for path, part in self._parts:
                    writer.append(part.read_back(path))
        except InputError as error:
            log.warning("%s Its %d parts stay as they are, and each opens on its own.", error, len(self._parts))
            return
        for path, _ in self._parts:
            path.unlink(missing_ok=True)
        log.info("wrote %s: %d frames", self.path, count)
