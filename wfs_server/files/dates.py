"""When a header says that its first frame was taken, and how far apart its frames are."""

import contextlib
import math
import re
import warnings
from collections.abc import Mapping
from datetime import date, timedelta
from decimal import Decimal
from typing import Any, NamedTuple

from wfs_server.errors import InputError

SECOND = 10**9
_DAY = 86400 * SECOND
_EPOCH = date(1970, 1, 1)
_YEARS = range(1900, 2200)
"""Beyond these a date is a placeholder, and soon overflows 64 bits of ns."""
_CALENDAR_KEYS = ("DATE-BEG", "DATE_BEG", "DATE-OBS", "DATE_OBS", "DATEOBS", "OBS-DATE", "UTDATE", "T_OBS")
_UTC_CLOCK_KEYS = ("UT", "UTC", "UT-OBS", "UTC-OBS", "UTSTART", "UT-START", "UTTIME", "UT-TIME")
_CLOCK_KEYS = ("TIME-BEG", "TIME-OBS", "TIME_OBS", "TIMEOBS", "OBS-TIME", *_UTC_CLOCK_KEYS)
_UNIX_DAY = {"MJD-BEG": 40587, "MJD-OBS": 40587, "MJD_OBS": 40587, "MJD": 40587, "JD-OBS": 2440587.5, "JD": 2440587.5}
DATE_KEYS = frozenset((*_CALENDAR_KEYS, *_UNIX_DAY))
_RATE_KEYS = ("FRAMERAT", "FPS")
_AXIS_KEYS = ("CTYPE3", "CDELT3", "PC3_3", "CD3_3", "CUNIT3", "TIMEUNIT")
_KEYS = DATE_KEYS | {*_CLOCK_KEYS, *_RATE_KEYS, *_AXIS_KEYS, "TIMESYS", "CADENCE", "CADUNIT"}
_UTC_NAMES = ("UTC", "UT", "GMT", "Z")
_SCALES = {"TAI": "tai", "IAT": "tai", "GPS": "tai", "TT": "tt", "TDT": "tt", "ET": "tt"}
_SCALES |= {"TDB": "tdb", "TCG": "tcg", "TCB": "tcb"}
_GPS_BEHIND_TAI = 19 * SECOND
_UNITS = {"": 1.0, "s": 1.0, "sec": 1.0, "second": 1.0, "ms": 1e-3, "msec": 1e-3, "us": 1e-6, "min": 60.0, "h": 3600.0}
_UNITS |= {"ns": 1e-9, "minute": 60.0, "hour": 3600.0, "d": 86400.0, "day": 86400.0}
_UNITS |= dict.fromkeys(("a", "yr"), 365.25 * 86400)
_MONTHS = "JANUARY FEBRUARY MARCH APRIL MAY JUNE JULY AUGUST SEPTEMBER OCTOBER NOVEMBER DECEMBER"
_CLOCK = re.compile(
    r"(?<![\d:])(?P<h>\d\d?):(?P<m>\d\d)(?::(?P<s>\d\d?(?:[.,]\d*)?))?(?![\d:.])\s*(?P<half>[AP]M)?"
    r"[\s_]*\(?(?P<scale>[A-Z]+1?)?\)?\s*(?:(?P<sign>[-+])(?P<zone_h>\d\d?):?(?P<zone_m>\d\d)?(?!\d))?"
)


class Start(NamedTuple):
    ns: int | None
    """Unix UTC, or None if no card tells."""
    source: str
    assumption: str | None = None


def time_cards(cards: Mapping[str, Any]) -> dict[str, Any]:
    return {key: cards[key] for key in _KEYS & cards.keys() if str(cards[key]).strip()}


def _days(text: str) -> set[date]:
    """Every day that the text could mean."""
    text = re.sub(r"\b(MON|TUE|WED|THU|FRI|SAT|SUN)[A-Z]*|(?<=\d)(ST|ND|RD|TH|T|Z)\b|\b(UTC?|GMT)\b", " ", text)
    parts = re.findall(r"\d+|[A-Z]+", re.sub(r"^\s*(\d{4})(\d\d)(\d\d)\s*$", r"\1-\2-\3", text))
    if len(parts) != 3:
        return set()
    named = [part for part in parts if part.isalpha()]
    months = [str(n) for n, month in enumerate(_MONTHS.split(), 1) if named and month.startswith(named[0])]
    days = set()
    for year, month, day in ((parts[y], parts[m], parts[d]) for y, m, d in ((0, 1, 2), (2, 1, 0), (2, 0, 1))):
        with contextlib.suppress(ValueError, OverflowError):
            # A two-digit year turns at 1969, as in POSIX.
            full = int(year) + (len(year) == 2) * (1900 if int(year) >= 69 else 2000)
            if full in _YEARS and len(day) <= 2:
                days.add(date(full, int(months[0] if month in named and len(months) == 1 else month), int(day)))
    return days


def _clock(text: str) -> tuple[int | None, str | None, str]:
    """The ns since midnight, any time scale that the text names, and the rest of the text."""
    # Where colons are not allowed, as in a file's name, a time is written without them.
    text = re.sub(r"^(\d{8})(?=\d{6})", r"\1T", text)
    text = re.sub(r"(?<=\d)([T_ ])(\d\d)[-_]?(\d\d)[-_]?(\d\d(\.\d+)?)(?=(Z|[-+]\d\d:?\d*)?$)", r" \2:\3:\4", text)
    if not (found := _CLOCK.search(text)):
        return None, None, text
    hours, minutes, seconds = int(found["h"]), int(found["m"]), Decimal((found["s"] or "0").replace(",", "."))
    if hours > 24 or minutes > 59 or seconds >= 61:
        return None, None, text
    if found["half"]:
        hours = hours % 12 + 12 * (found["half"] == "PM")
    minutes, scale = minutes + 60 * hours, found["scale"]
    if found["sign"]:
        minutes -= int(found["sign"] + "1") * (60 * int(found["zone_h"]) + int(found["zone_m"] or 0))
        scale = scale or "UTC"
    return int((60 * minutes + seconds) * SECOND), scale, f"{text[: found.start()]} {text[found.end() :]}"


def _in_utc(ns: int, source: str, scale: str) -> Start:
    """`ns` counts days of 86,400 s from 1970 on the calendar of `scale`."""
    if scale in _UTC_NAMES:
        return Start(ns, source)
    if scale not in _SCALES:
        return Start(ns, source, f"the time scale {scale} of {source} is taken to be UTC.")
    from astropy.time import Time
    from astropy.utils import iers

    days, rest = divmod(ns + _GPS_BEHIND_TAI * (scale == "GPS"), _DAY)
    # The leap seconds that astropy ships are enough, and it would otherwise fetch newer ones.
    with iers.conf.set_temp("auto_download", False), warnings.catch_warnings(action="ignore"):
        utc = Time(days + _UNIX_DAY["MJD"], rest / _DAY, format="mjd", scale=_SCALES[scale]).utc.ymdhms
    days = (date(utc["year"], utc["month"], utc["day"]) - _EPOCH) // timedelta(days=1)
    minutes = (days * 24 + int(utc["hour"])) * 60 + int(utc["minute"])
    return Start(minutes * 60 * SECOND + round(float(utc["second"]) * SECOND), f"{source} in {scale}")


def _number(value: Any) -> float:
    try:
        return math.nan if isinstance(value, bool) else float(str(value).replace(",", "."))
    except ValueError:
        return math.nan


def _separate_clock(cards: Mapping[str, Any]) -> tuple[int | None, str | None, str]:
    """Return the ns since midnight that a card of its own gives, any time scale that it names, and its key."""
    for key in (key for key in _CLOCK_KEYS if key in cards):
        text = str(cards[key]).strip().upper()
        clock, scale, _ = _clock(re.sub(r"^(\d\d)[- ]?(\d\d)[- ]?(\d\d)\b", r"\1:\2:\3", text))
        if clock is None and key in _UTC_CLOCK_KEYS and 0 <= _number(cards[key]) < 24:
            clock = round(_number(cards[key]) * 3600 * SECOND)
        if clock is not None:
            return clock, scale or ("UTC" if key in _UTC_CLOCK_KEYS else None), key
    return None, None, ""


def start_of(cards: Mapping[str, Any]) -> Start:
    """Raises InputError if the only date could be read in two ways."""
    system = str(cards.get("TIMESYS", "UTC")).upper().partition("(")[0].strip()
    own_clock, own_scale, own_key = _separate_clock(cards)
    fallback, doubt = Start(None, "no date"), None
    for key in (key for key in _CALENDAR_KEYS if key in cards):
        clock, scale, rest = _clock(str(cards[key]).strip().upper())
        days, source = sorted(_days(rest)), key
        if not clock and own_clock is not None:
            clock, scale, source = own_clock, own_scale or scale, f"{key} and {own_key}"
        if len(days) > 1:
            doubt = doubt or f"{key} = '{cards[key]}' could be {' or '.join(map(str, days))}. Write it as YYYY-MM-DD."
        elif days and clock is not None:
            return _in_utc((days[0] - _EPOCH).days * _DAY + clock, source, scale or system)
        elif days:
            assumption = f"{key} gives a day and no time of day, so midnight is assumed."
            fallback = Start((days[0] - _EPOCH).days * _DAY, f"{key} with no time", assumption)
        elif fallback.ns is None:
            fallback = Start(None, "no date", f"{key} = '{cards[key]}' is not a date. Write it as YYYY-MM-DDThh:mm:ss.")
    for key, zero in _UNIX_DAY.items():
        if 0 < _number(cards.get(key)) - zero < (_YEARS.stop - 1970) * 365:
            ns = int((Decimal(repr(_number(cards[key]))) - Decimal(zero)) * _DAY)
            if ns % _DAY == 0 and own_clock is not None:
                return _in_utc(ns + own_clock, f"{key} and {own_key}", own_scale or system)
            if ns % _DAY or fallback.ns is None:
                return _in_utc(round(ns, -3), key, system)
    if doubt and fallback.ns is None:
        raise InputError(doubt)
    return fallback


def _seconds(value: Any, unit: Any) -> float:
    number, own_unit = re.findall(r"^(.*?)\s*([a-z]*)$", str(value).strip().lower(), re.DOTALL)[0]
    unit = own_unit or str(unit).strip().lower()
    return _number(number) * _UNITS.get(unit, _UNITS.get(unit.removesuffix("s"), math.nan))


def _axis_step(cards: Mapping[str, Any]) -> tuple[float, str]:
    """Seconds along the third axis by the FITS WCS rules, and their source: CDELT3 times PC3_3, or else CD3_3."""
    unit = cards.get("CUNIT3", cards.get("TIMEUNIT", ""))
    if "PC3_3" not in cards and _number(cards.get("CD3_3", 0)) != 0:
        return _seconds(cards["CD3_3"], unit), "CD3_3"
    factor = _number(cards.get("PC3_3", 1))
    if factor == 1:
        # A unit matrix with no CDELT3 is only a writer's default, and states no cadence.
        return _seconds(cards.get("CDELT3"), unit), "CDELT3"
    return factor * _seconds(cards.get("CDELT3", 1), unit), "PC3_3"


def cadence_of(cards: Mapping[str, Any]) -> tuple[float, str] | None:
    """Seconds between frames, and the card that says so."""
    steps = {"CADENCE": _seconds(cards.get("CADENCE"), cards.get("CADUNIT", ""))}
    if str(cards.get("CTYPE3")).strip().upper() in ("TIME", *_UTC_NAMES[:2], *_SCALES):
        step, source = _axis_step(cards)
        steps[source] = step
    steps |= {key: 1 / (_number(cards.get(key)) or math.nan) for key in _RATE_KEYS}
    return next(((step, key) for key, step in steps.items() if 0 < step <= _DAY / SECOND), None)
