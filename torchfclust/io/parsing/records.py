"""Lines of text as rows of cells: the separator, and quotes."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain
from typing import TypeVar

from torchfclust.errors import InputError
from torchfclust.io.options import WHITESPACE
from torchfclust.io.parsing.numbers import is_text

# Placeholders for a separator and a line break inside a cell, so that rows can be split naively.
HIDDEN_SEPARATOR, _HIDDEN_BREAK = "\x01", "\x02"

_DECLARED = re.compile(r'"?sep=([^\w\s]|\t)"?\W*', re.IGNORECASE)
_QUOTED = re.compile(r'"[^"]*"')
_WORD = re.compile(r'"([^"]*)"|(\S+)')
_SAMPLE_LINES = 40
_SAMPLE_CELLS = 30

T = TypeVar("T")


@dataclass
class Records:
    """Rows that are not blank. Each stays one string, as lists of cells are slow to build.

    Attributes:
        rows: unquoted, and ended by a newline.
        numbers: each row's place in the file, from 1.
        initials: each row's first character. A search of these is far quicker than one of the rows.
        hides_separators: whether any cell has the separator inside it.
    """

    separator: str
    rows: list[str] = field(default_factory=list)
    numbers: list[int] = field(default_factory=list)
    initials: list[str] = field(default_factory=list)
    hides_separators: bool = False

    def add(self, cells: Iterable[str], number: int) -> None:
        self.rows.append(self.joined(cells) + "\n")
        self.numbers.append(number)
        self.initials.append(self.rows[-1][0])

    def starting_with(self, marks: str) -> list[int]:
        """The rows whose first character is one of the marks."""
        found = re.finditer(f"[{re.escape(marks)}]", "".join(self.initials))
        return [mark.start() for mark in found]

    def joined(self, cells: Iterable[str]) -> str:
        hidden = (cell.replace(self.separator, HIDDEN_SEPARATOR) for cell in cells)
        line = self.separator.join(hidden).replace("\n", _HIDDEN_BREAK)
        self.hides_separators |= HIDDEN_SEPARATOR in line
        return line

    def cells(self, row: int) -> list[str]:
        return self.shown(self.rows[row].split(self.separator))

    def shown(self, cells: list[str]) -> list[str]:
        """The cells as they were written: placeholders restored, and padding stripped."""
        text = "".join(cells)
        if HIDDEN_SEPARATOR in text or _HIDDEN_BREAK in text:
            unhidden = str.maketrans(HIDDEN_SEPARATOR + _HIDDEN_BREAK, self.separator + "\n")
            cells = [cell.translate(unhidden) for cell in cells]
        return list(map(str.strip, cells))


def split_lines(lines: list[str], separator: str | None, skip: int) -> Records:
    if skip < len(lines) and (declared := _DECLARED.fullmatch(lines[skip])):
        separator, skip = separator or declared[1], skip + 1
    separator = separator or _likeliest_separator(lines[skip:])
    records, numbered = Records(separator), enumerate(lines[skip:], start=skip + 1)
    for number, line in numbered:
        if line.isspace():
            continue
        if separator == WHITESPACE:
            line = _single_spaced(line, records)
        elif '"' in line and not line.startswith("#"):
            line = _unquoted(line, number, (later for _, later in numbered), records)
        records.rows.append(line)
        records.numbers.append(number)
        records.initials.append(line[0])
    return records


def spread(items: Sequence[T], most: int) -> Sequence[T]:
    """At most `most` items, evenly spaced."""
    # The step is odd, since an even one could hit only the blank lines of a double-spaced file.
    return items[:: -(-len(items) // most) | 1]


def commonest(counts: Iterable[int]) -> int:
    """The mode, with ties going to the largest."""
    tally = Counter(counts)
    return max(tally, key=lambda count: (tally[count], count))


def _likeliest_separator(lines: list[str]) -> str:
    """The one that gives rows of equal length, with numbers in them."""
    filled = [line for line in spread(lines, 2000) if not line.isspace()] or lines
    filled = [line for line in filled if not line.startswith("#")] or filled
    sample = [_QUOTED.sub("0", line) for line in spread(filled, _SAMPLE_LINES)]
    best, best_score, best_numeric = ",", 0.0, 0.0
    for separator in ("\t", ";", ",", "|", WHITESPACE):
        rows = [line.split(None if separator == WHITESPACE else separator) for line in sample]
        widths = [len(row) for row in rows if len(row) > 1]
        if not widths:
            continue
        cells = [cell.strip() for row in rows if len(row) > 1 for cell in row[:_SAMPLE_CELLS]]
        numeric = (1 - sum(map(is_text, cells)) / len(cells)) * len(widths) / len(rows)
        score = numeric + widths.count(commonest(widths)) / len(rows)
        # Names contain spaces too, so spaces win only if splitting at them yields more numbers.
        is_eligible = separator != WHITESPACE or not best_score or numeric > best_numeric
        if is_eligible and score > best_score:
            best, best_score, best_numeric = separator, score, numeric
    return best


def _single_spaced(line: str, records: Records) -> str:
    line = line.replace("# ", "#", 1) if line.startswith("#") else line
    if '"' in line:
        return records.joined(inside or bare for inside, bare in _WORD.findall(line)) + "\n"
    return " ".join(line.split()) + "\n"


def _unquoted(line: str, number: int, later: Iterator[str], records: Records) -> str:
    def split(lines: Iterable[str], strict: bool = False) -> list[str]:
        marks = records.separator
        return next(csv.reader(lines, delimiter=marks, skipinitialspace=True, strict=strict))

    # R quotes only the names, so the slow csv module gets the line only up to its last quote.
    end = line.find(records.separator, line.rfind('"'))
    quoted, rest = (line[:-1], "\n") if end < 0 else (line[:end], line[end:])
    try:
        cells = split([quoted + "\n"])
    except csv.Error as error:
        raise InputError(f"row {number} is not valid CSV: {error}") from None
    if "\n" not in cells[-1]:
        return records.joined(cells) + rest
    try:
        return records.joined(split(chain([line], later), strict=True)) + "\n"
    except csv.Error:
        raise InputError(f"row {number}, column {len(cells)}: a quote is not closed") from None
