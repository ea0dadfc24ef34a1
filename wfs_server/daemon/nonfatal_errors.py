"""Keeps an error in work that the tilts do not need, such as the preview, from ending the daemon."""

import contextlib
import logging
import time
from collections.abc import Iterator

from wfs_server.findings import Finding, FindingKind

log = logging.getLogger(__name__)

_SHOWN_S = 10.0
"""An error is shown for so long after its last time, so that an operator sees even a single one."""


class NonfatalErrors:
    """Logs such errors, and remembers them for the status. Any thread may use it."""

    def __init__(self) -> None:
        self._errors: dict[str, tuple[float, str]] = {}

    @contextlib.contextmanager
    def catching(self, work: str) -> Iterator[None]:
        """Run a block that does the named `work`, and let no error leave it."""
        try:
            yield
        except Exception as error:
            if work not in self._recent():
                log.exception("%s failed", work)
            self._errors[work] = time.monotonic(), f"{type(error).__name__}: {error}"

    def _recent(self) -> dict[str, str]:
        since = time.monotonic() - _SHOWN_S
        return {work: error for work, (when, error) in self._errors.copy().items() if when > since}

    @property
    def findings(self) -> list[Finding]:
        """One finding that names all work that has failed lately, or none."""
        if not (recent := self._recent()):
            return []
        errors = "; ".join(f"{work} ({error:.200})" for work, error in recent.items())
        text = f"The daemon has failed at {errors}. The tilts go on. Report it, with the log."
        return [Finding(FindingKind.INTERNAL_ERROR, text)]
