"""Where along a curve some names lie: numbers, `t_10`, `30min`, times of day or dates."""

import re
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from torchfclust.io.parsing import names, times
from torchfclust.io.parsing.numbers import Floats, Notation, is_number
from torchfclust.io.parsing.shape import is_monotone

_WEEKDAY = re.compile(r"(mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?", re.IGNORECASE)


class Positions(NamedTuple):
    """`kind` is number, date, clock, duration, series or month."""

    values: Floats
    kind: str
    unit: str = ""
    is_ambiguous: bool = False  # the dates are as valid with the month first as the day


@lru_cache(maxsize=4096)
def pattern(name: str) -> str | None:
    """Such as "t_#" or "date": shared by the points of one grid, and None for a plain word."""
    if is_number(name):
        return "#"
    if times.is_date(name):
        return "date"
    if times.month_number(name):
        return "month"
    if _WEEKDAY.fullmatch(name):
        return "weekday"
    if not names.is_numbered(name) or names.names_index(name):
        return None
    return re.sub(r"-?#( ?#)*", "#", names.DIGITS.sub("#", times.DURATION.sub("#", name)))


def could_be_a_time(name: str) -> bool:
    """Such as `d0`, `2wk`, `day_3` or `feb01`, and not `PM25`."""
    stem = names.DIGITS.split(name)[0].strip("-_. ")
    return len(stem) < 2 or names.starts_as_axis(name) or times.month_number(stem) is not None


def positions(texts: Sequence[str], decimal: str, dates: str | None) -> Positions | None:
    """The position that each text names, or None unless they are all of one kind."""
    if all(map(is_number, texts)):
        # A spreadsheet leaves a header as it was typed, whatever mark the values get.
        tries = (Notation(mark).parse(texts)[0] for mark in (decimal, ".", ","))
        return next((Positions(each, "number") for each in tries if np.isfinite(each).all()), None)
    kind = pattern(texts[0])
    if kind in (None, "weekday") or any(pattern(text) != kind for text in texts):
        return None
    if kind == "date":
        days = times.as_days(texts, dates)
        if not (days := list(filter(is_monotone, days)) or days):
            return None
        return Positions(days[0], "date", "days since 1970", (days[0] != days[-1]).any())
    if kind == "month":
        return Positions(np.array(list(map(times.month_number, texts)), float), "month", "months")
    if all(map(times.is_clock, texts)):
        values, unit = times.from_clock(texts)
        return Positions(values, "clock", unit)
    durations = [Positions(each, "duration", unit) for each, unit in times.from_durations(texts)]
    if durations:
        return next((each for each in durations if is_monotone(each.values)), durations[0])
    return _series(texts)


def _series(texts: Sequence[str]) -> Positions | None:
    """Positions from names that differ only in one number. A zero may lack the unit."""
    found = [re.findall(rf"-?{names.DIGITS.pattern}", text) for text in texts]
    stems = {
        names.DIGITS.sub("", text).replace("-", "") for text in texts if re.search("[1-9]", text)
    }
    if len(stems) > 1 or len(set(map(len, found))) > 1:
        return None
    numbers = np.array(found, float)
    varying = numbers[:, np.ptp(numbers, axis=0) > 0] if len(texts) > 1 else numbers
    if varying.shape[1] != 1:
        return None
    values = varying[:, 0]
    has_hyphens = np.signbit(values).all() and not texts[0].startswith("-")
    return Positions(-values if has_hyphens else values, "series")
