"""Small tables of numbers that a user supplies."""

import re
from pathlib import Path

import numpy as np

from wfs_server.config.reader import decode_text
from wfs_server.errors import InputError
from wfs_server.files.frames import FitsFrames


def _text_rows(path: Path, text: str) -> list[list[float]]:
    rows: list[list[float]] = []
    for number, line in enumerate(text.splitlines(), start=1):
        try:
            row = [float(word) for word in re.findall(r"[^\s,;]+", line.partition("#")[0])]
        except ValueError:
            if not rows and not re.match(r"\s*[-+.]?\d", line):
                continue  # a heading
            raise InputError(f"{path}: line {number} holds something that is not a number.") from None
        if ";" in line and "," in line:
            raise InputError(f"{path}: line {number} seems to have decimal commas. Write decimal points.")
        rows += [row] * bool(row)
    return rows


def read_pairs(path: Path) -> np.ndarray:
    """(n, 2) from a FITS image or a text file of the shape (n, 2) or (2, n). FITS of (2, 2) is all x, then all y."""
    try:
        content = path.read_bytes()
        is_fits = content.startswith((b"SIMPLE  =", b"\x1f\x8b"))
        rows = FitsFrames([path]).mean().T.tolist() if is_fits else _text_rows(path, decode_text(content))
    except (OSError, UnicodeDecodeError) as error:
        raise InputError(
            f"{path}: cannot read it: {getattr(error, 'strerror', 'it is neither FITS nor text')}."
        ) from None
    widths = {len(row) for row in rows}
    if len(widths) != 1 or 2 not in (*widths, len(rows)):
        raise InputError(f"{path}: it must hold x and y for each subaperture, as two columns or two rows.")
    return np.array(rows) if widths == {2} else np.array(rows).T
