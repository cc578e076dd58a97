"""Dates, times of day and durations, as numbers. Some can be read in two ways."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import date

import numpy as np
import pandas as pd

from torchfclust.io.parsing.numbers import Floats

_MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
_MONTH_NUMBERS = {
    month[:length]: number for number, month in enumerate(_MONTHS, 1) for length in (3, 4, None)
}
_MONTH = f"(?:{'|'.join(_MONTH_NUMBERS)})"
_CLOCK = r"(\d{1,3}):(\d\d)(?::(\d\d(?:\.\d+)?))?"
# R puts an X before a name that starts with a digit.
_DATE = re.compile(
    r"X?(\d{4}[-/.]\d\d?[-/.]\d\d?|\d{4}[-/]\d\d|\d\d?[-/.]\d\d?[-/.](?:\d{4}|\d\d)"
    rf"|\d\d?[-./ ]+{_MONTH}[-./, ]+(?:\d{{4}}|\d\d)|{_MONTH}[-. ]+(?:\d\d?[-, ]+)?\d{{4}})"
    r"(?:[T ,]+(\d\d?:\d\d.*))?",
    re.IGNORECASE,
)
_TIME = re.compile(rf"{_CLOCK} ?([ap]m)? ?(?:Z|UTC|GMT)?(?:([-+])(\d\d):?(\d\d)?)?", re.IGNORECASE)
_EPOCH = date(1970, 1, 1)

_DAY = 86_400
_UNITS = {
    "nanoseconds": (1e-9, "ns"),
    "microseconds": (1e-6, "[uµμ]s"),
    "milliseconds": (0.001, "ms|msecs?"),
    "seconds": (1, "s|secs?|seconds?"),
    "minutes": (60, "mins?|minutes?"),
    "hours": (3600, "h|hrs?|hours?"),
    "days": (_DAY, "d|days?"),
    "weeks": (7 * _DAY, "w|wks?|weeks?"),
    "months": (365.25 * _DAY / 12, "mos?|months?"),
    "years": (365.25 * _DAY, "y|yrs?|years?"),
}
_UNIT = "|".join(spellings for _, spellings in _UNITS.values()) + "|m"
_AMOUNT = r"(\d+(?:\.\d+)?)"
DURATION = re.compile(
    rf"{_AMOUNT}[ _]?({_UNIT})(?![a-z])|(?<![a-z])(hour|day|week|month|year)[ _.]?{_AMOUNT}",
    re.IGNORECASE,
)


def is_date(text: str) -> bool:
    return _DATE.fullmatch(text) is not None


def is_clock(text: str) -> bool:
    return re.fullmatch(_CLOCK, text) is not None


def month_number(text: str) -> int | None:
    return _MONTH_NUMBERS.get(text.lower().rstrip("."))


def as_days(texts: Sequence[str], order: str | None) -> list[Floats]:
    """Days since 1970, for each order of day and month under which all the dates exist."""
    parts = [found.groups("0:00") for found in map(_DATE.fullmatch, texts) if found]
    candidates = []
    for each in [order] if order else ["day-first", "month-first"]:
        with suppress(ValueError):
            days = {day: _day_number(day, each) for day in {day for day, _ in parts}}
            candidates.append(np.array([days[day] + _seconds(time) / _DAY for day, time in parts]))
    return candidates


def since_first(days: Floats) -> tuple[Floats, str]:
    """Rising dates as a grid from 0, and its unit. A calendar's months are equal steps."""
    dates = pd.to_datetime(np.round(days * _DAY * 1000), unit="ms")
    if (days % 1 == days[0] % 1).all() and (len(set(dates.day)) == 1 or dates.is_month_end.all()):
        months = np.array(12 * (dates.year - dates.year[0]) + dates.month - dates.month[0], float)
        return (months, "months") if (months % 12).any() else (months / 12, "years")
    seconds = np.array((dates - dates[0]).total_seconds())
    whole = (unit for unit in ("days", "hours", "minutes") if not (seconds % _UNITS[unit][0]).any())
    unit = next(whole, "seconds")
    return seconds / _UNITS[unit][0], unit


def from_clock(texts: Sequence[str]) -> tuple[Floats, str]:
    parts = [[float(part) for part in text.split(":")] for text in texts]
    if all(len(each) == 2 for each in parts):
        return np.array(parts) @ [60, 1], "minutes"
    return np.array([[*each, 0][:3] for each in parts]) @ [3600, 60, 1], "seconds"


def from_durations(texts: Sequence[str]) -> list[tuple[Floats, str]]:
    """Durations of mixed units, in the smallest: once with `m` as minutes, and once as months."""
    terms = [
        [(float(a or d), (b or c).lower()) for a, b, c, d in DURATION.findall(text)]
        for text in texts
    ]
    spellings = {unit for each in terms for _, unit in each}
    without_unit = [text for each, text in zip(terms, texts, strict=True) if not each]
    if len(spellings) < 2 or any(re.search("[1-9]", text) for text in without_unit):
        return []
    signs = [-1 if re.match(r"[-−]\d", text) else 1 for text in texts]
    candidates = []
    for m in ("minutes", "months"):
        units = {spelling: _unit(spelling) or m for spelling in spellings}
        shortest, smallest = min((_UNITS[unit][0], unit) for unit in units.values())
        scale = {own: round(_UNITS[unit][0] / shortest, 6) for own, unit in units.items()}
        totals = [sum(amount * scale[unit] for amount, unit in each) for each in terms]
        candidates.append((np.array(totals, float) * signs, smallest))
    return candidates


def _unit(spelling: str) -> str | None:
    return next((unit for unit, (_, own) in _UNITS.items() if re.fullmatch(own, spelling)), None)


def _day_number(text: str, order: str) -> int:
    """Raises ValueError if there is no such date."""
    parts = re.split(r"[-/., ]+", text)
    if len(parts[0]) == 4 and parts[0].isdigit():
        year, month, day = [*parts, "1"][:3]
    elif len(parts) == 2:
        month, year, day = *parts, "1"
    elif parts[0].isalpha() or (order == "month-first" and parts[1].isdigit()):
        month, day, year = parts
    else:
        day, month, year = parts
    century = 0 if len(year) == 4 else 1900 if int(year) >= 69 else 2000  # as POSIX has it
    return (date(century + int(year), month_number(month) or int(month), int(day)) - _EPOCH).days


def _seconds(time: str) -> float:
    """Seconds since midnight, in UTC if a zone is given."""
    found = _TIME.fullmatch(time)
    if found is None:
        raise ValueError(time)
    hours, minutes, seconds, half, sign, zone_hours, zone_minutes = found.groups("0")
    hour = int(hours) if half == "0" else int(hours) % 12 + 12 * (half.lower() == "pm")
    zone = (60 * int(zone_hours) + int(zone_minutes)) * (-1 if sign == "-" else 1)
    return 60 * (60 * hour + int(minutes) - zone) + float(seconds)
