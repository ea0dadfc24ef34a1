"""A table of text as people and spreadsheets save it, split into its headings and its rows of numbers."""

import csv
import re
import unicodedata
from collections.abc import Iterator
from typing import NamedTuple

from wfs_server.config.reader import decode_text

_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")
_MISSING = re.compile(r"n/?a|nan|none|null|[-+]?inf|[?]|#.*", re.IGNORECASE)
_FAILED_CELL = re.compile(r"\s*#(N/A|DIV/0!|[A-Z]+[!?]|#+)\s*[,;|\t]")
"""What a spreadsheet writes in place of a number. It starts a row, and no comment."""
_SPACED = re.compile(r"""("[^"]*"|'[^']*'|\S+)(\s+[(\[][^)\]]*[)\]])?""")
"""A cell between spaces, with any unit in brackets after it."""
_MARKS = "\t;|,"
"""In order of preference. The comma is last, as it may be a decimal mark."""
_QUOTED_CELL = re.compile(rf'(?:^|(?<=[{_MARKS}]))"(?:[^"]|"")*+"(?=[{_MARKS}\r]|$)', re.MULTILINE)
_SPACE = " "
_JOINT = "\0"
"""Stands for a line break within a cell. Any that the file itself holds becomes a space first."""
_LONGEST_LINE = 100_000
"""In characters. The csv module refuses a cell that is much longer."""
_LINES_TRIED = 200
"""Enough to show a table's delimiter, without splitting a long table once for each candidate."""


class Line(NamedTuple):
    number: int
    cells: list[str]


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell))


def _decoded(content: bytes) -> str:
    try:
        text = decode_text(content)
    except UnicodeDecodeError:
        # Numbers and our headings are the same in every legacy code page.
        text = content.decode("latin-1")
    return unicodedata.normalize("NFKC", text).translate({0x2212: "-", 0x2013: "-", 0x200B: "", 0xFEFF: "", 0x1A: ""})


def _own_delimiter(line: str) -> str:
    """The delimiter that a line suggests when it is taken alone."""
    unquoted = re.sub(r'"[^"]*"', "", line).strip(" ")
    delimiter = next((mark for mark in _MARKS if mark in unquoted), None)
    words = unquoted.split()
    if delimiter is None or (delimiter == "," and len(words) > 1 and all(is_number(w) and w[-1] != "," for w in words)):
        return _SPACE
    return delimiter


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == _SPACE:
        cells = [match[0] for match in _SPACED.finditer(line)]
    else:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    cells = [cell.strip().removeprefix("=").strip("\"' ") for cell in cells]
    if delimiter == "\t" and all(re.fullmatch(r"|\S+,", cell) for cell in cells[:-1]):
        cells = [cell.removesuffix(",") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _count_numbers(cells: list[str]) -> int:
    return sum(map(is_number, cells))


def _table_delimiter(lines: list[str]) -> str:
    """The delimiter that gives the most numeric cells."""
    return max(_MARKS + _SPACE, key=lambda mark: sum(_count_numbers(_cells(line, mark)) for line in lines))


def _split(line: str, delimiter: str) -> list[str]:
    """Splits at the table's `delimiter`, unless the line's own does as well, as in a header of another style."""
    own_delimiter = _own_delimiter(line)
    own = _cells(line, own_delimiter)
    if own_delimiter == delimiter or (delimiter != _SPACE and delimiter not in line):
        return own
    common = _cells(line, delimiter)
    # Every title has spaces, and may have a date between them.
    if delimiter == _SPACE and not (common and is_number(common[0])):
        return own
    return max(own, common, key=lambda cells: (_count_numbers(cells), len(cells)))


def _records(text: str) -> Iterator[tuple[int, str]]:
    """Yield each line with its number. A quoted cell that holds line breaks, as spreadsheets save it, stays on one."""

    def unbroken(cell: re.Match[str]) -> str:
        first, *others = cell[0].splitlines()
        # Two ditto marks look like quotes around a row, which must not vanish.
        holds_a_row = any(is_number(part.strip()) for line in others for part in re.split(f"[{_MARKS}]", line))
        return cell[0] if holds_a_row else _JOINT.join([first, *others])

    number = 1
    for line in _QUOTED_CELL.sub(unbroken, text).splitlines():
        yield number, line.replace(_JOINT, " ")
        number += 1 + line.count(_JOINT)


def _lines(content: bytes) -> Iterator[tuple[int, str, bool]]:
    """Each line's number, its text, and whether it is a comment."""
    for number, text in _records(_decoded(content).replace(_JOINT, " ")):
        # A mark at the start makes a comment. One that is a cell by itself heads a column of row numbers.
        comment = None if _FAILED_CELL.match(text) else re.match(r"\s*#(?![,;\t])", text)
        text = text[comment.end() :] if comment else re.sub(r"(?<=[^\s,;])\s*#(?![A-Z/]+[!?0]).*", "", text)
        yield number, text[:_LONGEST_LINE], bool(comment)


def split_table(content: bytes) -> tuple[list[list[str]], list[Line]]:
    """The lines above the numbers, comments too, as cells; and the lines from the first row of numbers on."""
    above: list[list[str]] = []
    rows: list[Line] = []
    lines = list(_lines(content))
    delimiter = _table_delimiter([text for _, text, comment in lines if not comment][:_LINES_TRIED])
    for number, text, comment in lines:
        cells = _split(text, delimiter)
        if not cells or all(re.fullmatch(r"[-=:]{3,}|`{3}\w*|", cell) for cell in cells):
            continue
        if not comment and (rows or _is_a_row(cells)):
            rows.append(Line(number, cells))
        elif not rows:
            above.append(cells)
    return above, rows


def _is_a_row(cells: list[str]) -> bool:
    """A title may hold a year. A row that has lost its values must not pass for a title, and vanish."""
    filled = [cell for cell in cells if cell]
    return sum(is_number(cell) or bool(_MISSING.fullmatch(cell)) for cell in filled) * 2 >= len(filled)
