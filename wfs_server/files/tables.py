"""x and y of subapertures or actuators, from a user's table. Its header says which is which, and in what unit."""

import itertools
import re
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Literal

import numpy as np

from wfs_server.config.matrix import image_of
from wfs_server.errors import InputError
from wfs_server.files.text_tables import Line, is_number, split_table

Unit = Literal["px", "arcsec", "m"]
_ARCSEC = {"arcsec": 1, "arcsecs": 1, "arcsecond": 1, "arcseconds": 1, "asec": 1, "as": 1, "mas": 1e-3, "arcmin": 60}
_ARCSEC |= {"deg": 3600, "rad": 206264.806, "mrad": 206.264806, "urad": 0.206264806, "μrad": 0.206264806}
_PIXELS = {"px", "pix", "pixel", "pixels"}
METRES = dict.fromkeys(("m", "metre", "metres", "meter", "meters"), 1.0) | {"cm": 1e-2, "mm": 1e-3, "nm": 1e-9}
METRES |= dict.fromkeys(("um", "μm", "micron", "microns"), 1e-6)
_OTHER_UNITS = {*METRES, "waves"}
_AXES = {
    0: re.compile(r"d?x0?|x(c|cen|pos|off|offset|cent(re|er|roid)|px|pix)|(c|s|tilt|offset|cent(re|er))x|col|column"),
    1: re.compile(r"d?y0?|y(c|cen|pos|off|offset|cent(re|er|roid)|px|pix)|(c|s|tilt|offset|cent(re|er))y|row"),
}
_INDEX = {"", "i", "n", "no", "nr", "id", "idx", "index", "number", "sub", "subap", "subaperture", "lenslet", "unnamed"}
_INDEX |= {"act", "actuator", "channel"}
_LAYOUT = "it must hold x and y for each point, as two columns or two rows."
_MAX_BYTES = 16 << 20


def _words(heading: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading).lower().replace("′′", " arcsec ").replace('"', " arcsec ")
    return re.findall(r"[^\W_]+", re.sub(r"\b([xy])(px|pix)\b", r"\1 \2", spaced))


def _columns_of(axis: int, headings: Sequence[str]) -> list[int]:
    found = [k for k, heading in enumerate(headings) if any(map(_AXES[axis].fullmatch, _words(heading)))]
    # Beside x and y, "row" and "column" are a lenslet's place in the lattice.
    return [k for k in found if not {"row", "col", "column"} & set(_words(headings[k]))] or found


def _factor(heading: str, unit: Unit, plate_scale: float | None) -> float:
    """From the unit that `heading` names, if it names one, to `unit`."""
    words = _words(heading)
    angle = next((_ARCSEC[word] for word in words if word in _ARCSEC), None)
    if unit == "arcsec" and angle:
        return float(angle)
    if unit == "m" and (length := next((METRES[word] for word in words if word in METRES), None)):
        return length
    if _PIXELS & set(words) and (unit == "px" or plate_scale):
        return 1.0 if unit == "px" else float(plate_scale or 0)
    if angle or (_PIXELS | _OTHER_UNITS) & set(words):
        raise InputError(f"the column {heading!r:.40} is not in {unit}.", "Convert it, and name it so.")
    return 1.0


def _numbers(rows: Sequence[Line], columns: Sequence[int], headings: Sequence[str]) -> np.ndarray:
    values = np.empty((len(rows), len(columns)))
    marks: dict[str, str] = {}
    for r, (line, cells) in enumerate(rows):
        for c, column in enumerate(columns):
            cell = cells[column] if column < len(cells) else ""
            name = f"line {line}, column {headings[column] if headings and headings[column] else column + 1}"
            if not is_number(cell) or not np.isfinite(value := float(cell.replace(",", "."))):
                raise InputError(f"{name} holds {cell!r:.40}, which is not a number.", "Correct it.")
            marks |= {mark: f"{name} holds {cell!r:.40}" for mark in ".," if mark in cell and mark not in marks}
            values[r, c] = value
    if len(marks) == 2:
        raise InputError(f"{marks[',']}, and {marks['.']}.", "Use one decimal mark, and none for thousands.")
    return values


def _in_order(pairs: np.ndarray, index: np.ndarray) -> np.ndarray:
    """By their own numbers. A table that has been sorted by something else would otherwise be misread."""
    if len(np.unique(index)) < len(index):
        raise InputError("its index column repeats a number.", "Give each one row.")
    return pairs[np.argsort(index)]


def _by_header(headings: list[str], rows: list[Line], unit: Unit, plate_scale: float | None) -> np.ndarray:
    width = max(len(row.cells) for row in rows)
    # R and pandas leave the row names without a heading.
    if all(len(row.cells) == len(headings) + 1 for row in rows) and _counts(row.cells[0] for row in rows):
        headings = ["", *headings]
    if width > len(headings):
        line = next(row.number for row in rows if len(row.cells) > len(headings))
        raise InputError(
            f"line {line} has more cells than the header.", "Between decimal commas, use tabs or semicolons."
        )
    x, y = (_columns_of(axis, headings) for axis in (0, 1))
    if len(x) > 1 or len(y) > 1 or x == y:
        names = ", ".join(headings[k] for k in sorted({*x, *y}))
        raise InputError(f"more than one pair of columns could be meant ({names}).", "Keep one x and one y.")
    pairs = _numbers(rows, x + y, headings) * [_factor(headings[k], unit, plate_scale) for k in x + y]
    for k, heading in enumerate(headings):
        numbered = any(row.cells[k:] and row.cells[k].isdecimal() for row in rows)
        if numbered and (_words(heading) or [""])[0] in _INDEX and k not in x + y:
            # This also refuses a row of totals.
            return _in_order(pairs, _numbers(rows, [k], headings)[:, 0])
    return pairs


def _counts(cells: Iterable[str]) -> bool:
    """Whether they are the numbers from 0 or from 1, in any order."""
    numbers = sorted(int(cell) if cell.isdecimal() and len(cell) < 9 else -1 for cell in cells)
    return numbers[0] in (0, 1) and numbers == list(range(numbers[0], numbers[0] + len(numbers)))


def _by_position(rows: list[Line]) -> np.ndarray:
    margin = min(next(k for k, cell in enumerate(row.cells) if cell) for row in rows)
    width = max(len(row.cells) for row in rows)
    if width - margin == 3 and len(rows) > 2 and _counts([row.cells[margin] for row in rows]):
        values = _numbers(rows, range(margin, width), ())
        return _in_order(values[:, 1:], values[:, 0])
    if 2 not in (width - margin, len(rows)):
        raise InputError(_LAYOUT)
    values = _numbers(rows, range(margin, width), ())
    return values if width - margin == 2 else values.T


def _from_text(content: bytes, unit: Unit, plate_scale: float | None) -> np.ndarray:
    above, rows = split_table(content)
    if not rows:
        raise InputError(_LAYOUT)
    if len(rows) == 1 and not above and any("," in cell for cell in rows[0].cells):
        raise InputError(
            "its one line could be two rows, or one with decimal commas.", "Write a header, or decimal points."
        )
    labels = [row.cells[0] for row in rows]
    if len(rows) == 2 and _columns_of(0, labels) and _columns_of(1, labels):
        count = max(len(row.cells) for row in rows)
        cells = [row.cells + [""] * (count - len(row.cells)) for row in rows]
        columns = [Line(rows[0].number, list(pair)) for pair in zip(*cells, strict=True)]
        return _by_header(labels, columns[1:], unit, plate_scale)
    width = max(len(row.cells) for row in rows)
    for place, headings in reversed(list(enumerate(above))):
        # A sentence may speak of x and y too, but has more words than the table has columns.
        if _columns_of(0, headings) and _columns_of(1, headings) and len(headings) <= width + 1:
            for units in above[place + 1 :]:
                headings = [" ".join(pair).strip() for pair in itertools.zip_longest(headings, units, fillvalue="")]
            return _by_header(headings, rows, unit, plate_scale)
    if above and len(above[-1]) == width and (_columns_of(0, above[-1]) or _columns_of(1, above[-1])):
        raise InputError(f"its header, {', '.join(above[-1]):.80}, names only one of x and y.", "Name both.")
    return _by_position(rows) * _factor(" ".join(above[-1]) if above else "", unit, plate_scale)


def _from_fits(path: Path, unit: Unit, plate_scale: float | None) -> np.ndarray:
    from astropy.io import fits

    with warnings.catch_warnings(action="ignore"), fits.open(path) as hdus:
        hdu = next(hdu for hdu in hdus if hdu.size)
        if hdu.is_image:
            values = image_of(path, hdus.index(hdu), hdus).reshape(-1, np.shape(hdu.data)[-1])
            rows = [Line(number, list(map(repr, row))) for number, row in enumerate(values.tolist(), start=1)]
            # As everywhere in the product, (2, 2) is all x, then all y.
            pairs = _by_position(rows).T if values.shape == (2, 2) else _by_position(rows)
            return pairs * _factor(str(hdu.header.get("BUNIT", "")), unit, plate_scale)
        headings = [f"{column.name} {column.unit or ''}".strip() for column in hdu.columns]
        columns = [hdu.data.field(k).tolist() for k in range(len(headings))]
        rows = [Line(number, list(map(str, row))) for number, row in enumerate(zip(*columns, strict=True), start=1)]
    if _columns_of(0, headings) and _columns_of(1, headings):
        return _by_header(headings, rows, unit, plate_scale)
    return _by_position(rows) * _factor(" ".join(headings), unit, plate_scale)


def read_pairs(path: Path, unit: Unit = "px", plate_scale: float | None = None) -> np.ndarray:
    """(n, 2) in `unit`, from text, a FITS table or a FITS image. `plate_scale`, arcsec/px, lets px stand for arcsec."""
    try:
        with Path(path).open("rb") as file:
            content = file.read(_MAX_BYTES + 1)
        if len(content) > _MAX_BYTES or content.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0", b"\x93NUMPY")):
            raise InputError("it is not a small table of text or FITS.", "Save it as CSV.")
        if content.startswith((b"SIMPLE  =", b"\x1f\x8b")):
            return _from_fits(path, unit, plate_scale)
        return _from_text(content, unit, plate_scale)
    except InputError as error:
        raise error.at(path) from None
    except (OSError, ValueError, TypeError, KeyError, EOFError, StopIteration) as error:
        cause = getattr(error, "strerror", None) or "it is damaged, or empty"
        raise InputError(f"{path}: cannot read it: {cause}.") from None
