"""The limit on a process's open files, at which it accepts no more clients and opens nothing."""

import errno
import os
import resource

from wfs_server.findings import Finding, FindingKind

_RESERVE = 4
"""A calibration or a camera's connection takes about so many files at once."""


def out_of_files() -> str:
    """Return the cause and its remedy."""
    limit = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    return (
        f"The limit of {limit:,} open files is reached, so no client can connect and no file opens. Close clients that "
        "are not needed, or raise the limit with `ulimit -n` or the unit's LimitNOFILE."
    )


def open_file_findings() -> list[Finding]:
    """Return a finding if hardly any more files can be opened."""
    opened = []
    try:
        for _ in range(_RESERVE):
            opened.append(os.open(os.devnull, os.O_RDONLY))
    except OSError as error:
        return [Finding(FindingKind.OUT_OF_FILES, out_of_files())] if error.errno == errno.EMFILE else []
    finally:
        for descriptor in opened:
            os.close(descriptor)
    return []
