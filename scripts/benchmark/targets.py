"""A measured figure beside the one that is aimed for."""

from typing import NamedTuple

from scripts.benchmark.page import cell


class Verdict(NamedTuple):
    """A row of the table of targets."""

    measure: str
    target: str
    result: str


def at_least(measure: str, value: float | None, bound: float, doubt: str | None = None) -> Verdict:
    """`doubt` is a reason why the value decides nothing."""
    is_met = value is not None and value >= bound
    return Verdict(measure, f"at least {bound:g}", _result(value, is_met, doubt))


def at_most(measure: str, value: float | None, bound: float, doubt: str | None = None) -> Verdict:
    is_met = value is not None and value <= bound
    return Verdict(measure, f"at most {bound:g}", _result(value, is_met, doubt))


def _result(value: float | None, is_met: bool, doubt: str | None) -> str:
    if value is None:
        return "not measured"
    if doubt:
        return f"{cell(value)}, undecided: {doubt}"
    return f"{cell(value)}, {'met' if is_met else '**missed**'}"
