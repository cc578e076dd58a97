"""How numbers and missing values are spelled, and their conversion in bulk by Arrow."""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from torchfclust.errors import InputError
from torchfclust.io.options import give
from torchfclust.io.read_report import ReadReport

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]
Indices = NDArray[np.intp]

UNKNOWN_WORDS = frozenset({"", "na", "nan", "n/a", "#n/a", "<na>", "null"})
_MISSING_WORDS = UNKNOWN_WORDS | {
    *("n.a.", "#na", "none", "nil", "missing", "nd", "n.d.", "nat", "#null!", "\\n"),
    *(".", "..", "?", "-", "--", "---", "–", "—"),
}
_GROUPING = "[, '’\u00a0\u202f\u2009]"
_GROUPED = rf"[1-9][0-9]{{0,2}}({_GROUPING}[0-9]{{3}})+"
_WITH_POINT = rf"[-+−]?(({_GROUPED}|[0-9]+)(\.[0-9]*)?|\.[0-9]+)([eE][-+−]?[0-9]+)?"
_NUMBER = re.compile(_WITH_POINT)
_SWAP_MARKS = str.maketrans(".,", ",.")


@contextmanager
def plain_allocator() -> Iterator[None]:
    """Use malloc: Arrow's allocator permanently reserves 1 GB, which counts against memory caps."""
    before = pa.default_memory_pool()
    pa.set_memory_pool(pa.system_memory_pool())
    try:
        yield
    finally:
        pa.set_memory_pool(before)


def is_number(cell: str) -> bool:
    """Whether it is a number, with either decimal mark."""
    return bool(_NUMBER.fullmatch(cell) or _NUMBER.fullmatch(_with_point(cell, ",")))


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING_WORDS


def is_text(cell: str) -> bool:
    return not (is_number(cell) or is_missing(cell))


def _with_point(cell: str, decimal: str) -> str:
    return cell if decimal == "." else cell.translate(_SWAP_MARKS)


@dataclass(frozen=True)
class Notation:
    """A table's decimal mark, and the user's own words for missing."""

    decimal: str = "."
    missing: tuple[str, ...] = ()

    def parse(self, cells: Sequence[str]) -> tuple[Floats, Flags]:
        """The values, with NaN for all else, and which cells are neither a number nor missing."""
        respelled = [_with_point(cell, self.decimal) for cell in cells]
        return self.parse_with_point(pa.array(respelled, pa.string()))

    def parse_with_point(self, cells: pa.Array) -> tuple[Floats, Flags]:
        """The same, for cells in which any decimal comma has changed places with the point."""
        cells = pc.utf8_trim_whitespace(cells)
        cells = pc.if_else(pc.is_in(pc.utf8_lower(cells), self._words), None, cells)
        try:
            values = cells.cast(pa.float64())
        except pa.ArrowInvalid:
            numbers = pc.if_else(pc.match_substring_regex(cells, f"^{_WITH_POINT}$"), cells, None)
            ungrouped = pc.replace_substring_regex(numbers, _GROUPING, "")
            values = pc.replace_substring(ungrouped, "−", "-").cast(pa.float64())
        is_word = pc.and_(cells.is_valid(), values.is_null())
        return np.array(values), np.array(is_word)

    @cached_property
    def _words(self) -> pa.Array:
        # A numeric code such as -999 is left out: `measurements` compares it by value.
        words = {*_MISSING_WORDS, *(word.lower() for word in self.missing if not is_number(word))}
        return pa.array([_with_point(word, self.decimal) for word in words])


def decimal_mark(cells: Iterable[str], separator: str, report: ReadReport) -> str:
    """The decimal mark that a sample of a table's cells is consistent with."""
    numbers = [cell for cell in cells if is_number(cell)]
    marked = [cell for cell in numbers if "." in cell or "," in cell]
    points = sum(not _NUMBER.fullmatch(_with_point(cell, ",")) for cell in marked)
    commas = sum(not _NUMBER.fullmatch(cell) for cell in marked)
    if points or commas or not marked:
        return "," if commas > points else "."
    # Every marked number is like 1,234 or 1.234.
    example = max(marked, key=lambda cell: "," in cell)
    mark = "," if "," in example else "."
    if mark == "." and separator != ";":
        return "."
    doubt = f"the mark in {example!r} may be a decimal mark or a thousands separator"
    if separator != "," and len(marked) < len(numbers):
        raise InputError(f"{doubt}; give {give('decimal', ',')} or {give('decimal', '.')}")
    chosen, other = (".", ",") if separator == "," or mark == "." else (",", ".")
    report.notice(f"{doubt}; the decimal mark is taken as {chosen!r}, not {give('decimal', other)}")
    return chosen
