"""Tells the files that this program writes from frames, by their content."""

import os
from pathlib import Path

from wfs_server.errors import InputError
from wfs_server.files.contents import open_bytes, reading

PLOT_MARK = "wfs-server process --plot"
"""The picture of a run names this as its maker."""

TILTS_CSV_START = b"frame,time_s,"
"""How the CSV of tilts begins."""

_TABLE_STARTS = (TILTS_CSV_START + b"zero_point,", b"input,output,status,time_utc,")
"""The headers of the CSV of tilts and of summary.csv."""
_PICTURE_STARTS = (b"\x89PNG", b"\xff\xd8\xff", b"<?xml")
"""PNG, JPEG and SVG, which name their maker before their pixels."""
_CARD_BYTES = 80
_HEAD_BYTES = 2 * 2880
"""Two FITS blocks, which is more than a recording's primary header."""
_PDF_TAIL_BYTES = 1 << 16
"""A PDF names its maker just before its index, which is last and takes a few kB."""


def _is_recording(head: bytes) -> bool:
    keys = [head[start : start + 8].rstrip() for start in range(0, len(head), _CARD_BYTES)]
    return b"END" in keys and b"WFSREC" in keys[: keys.index(b"END")]


def is_own_output(path: Path) -> bool:
    """Return whether `path` is a file of tilts, or a table or picture of `process`. A burst is frames, so it is not."""
    try:
        if not path.is_file():
            return False
        with reading(path), open_bytes(path) as file:
            head = file.read(_HEAD_BYTES)
            if head.startswith(b"%PDF"):
                file.seek(max(file.seek(0, os.SEEK_END) - _PDF_TAIL_BYTES, 0))
                return PLOT_MARK.encode() in file.read(_PDF_TAIL_BYTES)
    except (InputError, OSError):
        # It may be a damaged file of frames, which its reader must refuse aloud.
        return False
    if head.startswith(b"SIMPLE  ="):
        return _is_recording(head)
    if head.startswith(_PICTURE_STARTS):
        return PLOT_MARK.encode() in head
    return head.startswith(_TABLE_STARTS)
