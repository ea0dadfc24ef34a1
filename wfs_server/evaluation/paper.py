"""The figures of M. G. Löfdahl 2010, A&A 524, A90, from its tables."""

import csv
import functools
from pathlib import Path
from typing import Any

Row = dict[str, Any]
_KEYS = {
    "known_shifts": ("window", "noise", "bias", "mismatch", "subpixel", "shifts"),
    "seeing": ("window", "scale", "r0_cm", "noise", "mismatch"),
}
_TEXT = ("mismatch", "subpixel", "shifts")


@functools.cache
def _table(name: str) -> dict[tuple, Row]:
    with Path(__file__).with_name(f"paper_{name}.csv").open(encoding="utf-8") as file:
        rows = [
            {key: text if key in _TEXT else float(text) for key, text in row.items()} for row in csv.DictReader(file)
        ]
    return {tuple(row.pop(key) for key in _KEYS[name]): row for row in rows}


def beside_the_paper(name: str, row: Row) -> Row:
    """`row` with a `paper_` column for each of the paper's figures; they are None where it has none."""
    table = _table(name)
    figures = table.get(tuple(row[key] for key in _KEYS[name])) or dict.fromkeys(next(iter(table.values())))
    return row | {f"paper_{key}": value for key, value in figures.items()}
