"""Checks for settings. Each returns the value as a plain Python type, or names the fault."""

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

from torchfclust.errors import InputError


def positive_number(name: str, value: Any) -> float:
    if not _is_number(value) or value <= 0:
        raise InputError(f"{name} must be a positive number, not {value!r}")
    return float(value)


def non_negative_number(name: str, value: Any) -> float:
    if not _is_number(value) or value < 0:
        raise InputError(f"{name} must be a number of at least 0, not {value!r}")
    return float(value)


def fraction(name: str, value: Any, *, allow_one: bool = False) -> float:
    if not _is_number(value) or not (0 < value < 1 or (allow_one and value == 1)):
        top = "at most 1" if allow_one else "below 1"
        raise InputError(f"{name} must be a number above 0 and {top}, not {value!r}")
    return float(value)


def whole_number(name: str, value: Any, minimum: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise InputError(f"{name} must be a whole number of at least {minimum}, not {value!r}")
    return int(value)


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}")
    return str(value)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool):
        raise InputError(f"{name} must be true or false, not {value!r}")
    return value


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
