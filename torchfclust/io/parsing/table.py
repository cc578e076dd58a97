"""A view of some cells as named columns, whatever the format and whichever way round."""

import reprlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from torchfclust.errors import InputError
from torchfclust.io.options import give
from torchfclust.io.parsing.cells import Cells
from torchfclust.io.parsing.numbers import Flags, Floats, Indices, is_number
from torchfclust.io.read_report import quoted

_PREVIEW_ROWS = 500
_PREVIEW_CELLS = 100_000


@dataclass(frozen=True)
class Table:
    """Rows and columns count from 0 within the view, and the header is row −1.

    Attributes:
        rows, columns: the indices of the cells in view. `rows` starts with any header.
        is_transposed: whether this table's rows are the cells' columns.
    """

    cells: Cells
    rows: Indices
    columns: Indices
    has_header: bool
    is_transposed: bool = False
    _columns_read: dict[int, list[str]] = field(default_factory=dict, init=False)

    def __len__(self) -> int:
        return len(self.rows) - self.has_header

    @property
    def width(self) -> int:
        return len(self.columns)

    @cached_property
    def names(self) -> list[str]:
        """The header or, without one, the columns' numbers in the file, which suggest no role."""
        return self.row(-1) if self.has_header else [str(at + 1) for at in self.columns]

    def row(self, row: int) -> list[str]:
        return self._line(self.rows[row + self.has_header], self.columns, not self.is_transposed)

    def column(self, column: int) -> list[str]:
        if column not in self._columns_read:
            cells = self._line(self.columns[column], self._body, self.is_transposed)
            self._columns_read[column] = cells
        return self._columns_read[column]

    @cached_property
    def preview(self) -> tuple[Floats, Flags]:
        """The first rows' values, and which cells are neither a number nor missing."""
        count = min(_PREVIEW_ROWS, max(20, _PREVIEW_CELLS // self.width))
        return self._parsed(self._body[:count], self.columns)

    @cached_property
    def is_text(self) -> Flags:
        """Which columns hold more words than numbers, in the preview."""
        values, is_word = self.preview
        return is_word.sum(0) > (~np.isnan(values)).sum(0)

    def numbers(self, columns: Sequence[int]) -> Floats:
        """(row, column), with NaN for missing. Any other cell is an error."""
        values, is_word = self._parsed(self._body, self.columns[list(columns)])
        if is_word.any() or np.isinf(values).any():
            is_bad = is_word | np.isinf(values)
            row, at = divmod(int(is_bad.argmax()), len(columns))
            raise self._not_a_number(row, columns[at], is_infinite=not is_word[row, at])
        return values

    def is_unique(self, column: int) -> bool:
        return len(set(self.column(column))) == len(self)

    def find(self, name: str) -> int:
        """A column by its name or, where no name is a number, by its number from 1."""
        for normalize in (str, str.casefold, _as_value):
            for at, own in enumerate(self.names):
                if normalize(own) == normalize(name):
                    return at
        numbers = [str(at + 1) for at in self.columns]
        if name in numbers and not any(map(is_number, self.names)):
            return numbers.index(name)
        raise InputError(f"there is no column {name!r}, only {quoted(self.names)}")

    def find_all(self, choices: Iterable[str]) -> list[int]:
        """Each choice is a name, or several with commas between, or a range FIRST:LAST."""
        found: list[int] = []
        for choice in choices:
            for part in [choice] if choice in self.names else map(str.strip, choice.split(",")):
                found += self._find_range(part)
        return list(dict.fromkeys(found))

    def with_rows(self, kept: Iterable[int]) -> "Table":
        body = self._body[np.fromiter(kept, np.intp)]
        if np.array_equal(body, self._body):
            return self
        return replace(self, rows=np.concatenate([self.rows[: int(self.has_header)], body]))

    def with_columns(self, kept: Sequence[int]) -> "Table":
        if list(kept) == list(range(self.width)):
            return self
        return replace(self, columns=self.columns[list(kept)])

    def transposed(self, *, has_header: bool) -> "Table":
        return Table(self.cells, self.columns, self.rows, has_header, not self.is_transposed)

    def row_name(self, row: int) -> str:
        """Such as "row 3", as a spreadsheet counts."""
        return self._name(self.rows[row + self.has_header], not self.is_transposed)

    def column_name(self, column: int) -> str:
        return self._name(self.columns[column], self.is_transposed)

    def title(self, column: int) -> str:
        """The column's name in quotes, or else its number."""
        name = self.names[column] if self.has_header else ""
        return repr(name) if name else self.column_name(column)

    def error(self, row: int, column: int, problem: str) -> InputError:
        place = sorted([self.row_name(row), self.column_name(column)], reverse=True)
        return InputError(f"{', '.join(place)}: {reprlib.repr(self.row(row)[column])} {problem}")

    @property
    def _body(self) -> Indices:
        return self.rows[int(self.has_header) :]

    def _line(self, at: int, along: Indices, is_row: bool) -> list[str]:
        if not is_row:
            return self.cells.column(at, along)
        cells = self.cells.row(at)
        return [cells[column] for column in along.tolist()]

    def _name(self, at: int, is_row: bool) -> str:
        return f"row {self.cells.row_number(at)}" if is_row else f"column {at + 1}"

    def _parsed(self, rows: Indices, columns: Indices) -> tuple[Floats, Flags]:
        if not self.is_transposed:
            return self.cells.numbers(rows, columns)
        values, is_word = self.cells.numbers(columns, rows)
        return values.T, is_word.T

    def _find_range(self, text: str) -> Iterable[int]:
        if ":" not in text or text in self.names:
            return [self.find(text)]
        # Times of day have colons of their own, so the range's is the middle one.
        pieces = text.split(":")
        first, last = ":".join(pieces[: len(pieces) // 2]), ":".join(pieces[len(pieces) // 2 :])
        start, stop = self.find(first) if first else 0, self.find(last) if last else self.width - 1
        return range(min(start, stop), max(start, stop) + 1)

    def _not_a_number(self, row: int, column: int, *, is_infinite: bool) -> InputError:
        under = f"under {self.title(column)} " * (self.has_header and not self.is_transposed)
        if is_infinite:
            problem = "is infinite; write a missing value as NA or leave it empty"
        elif is_number(self.row(row)[column]):
            mark = self.cells.notation.decimal
            problem = (
                f"does not have the decimal mark {mark!r} of the rest; correct it, "
                f"or give {give('decimal', ',' if mark == '.' else '.')}"
            )
        else:
            problem = f"is not a number; if it stands for no value, give {give('missing', 'WORD')}"
        return self.error(row, column, under + problem)


def _as_value(name: str) -> float | str:
    try:
        return float(name)
    except ValueError:
        return name
