"""A rectangle of cells, which gives any part of itself as text or as numbers when asked."""

import os
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from threading import Event
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from torchfclust.errors import InputError
from torchfclust.io.parsing.numbers import Flags, Floats, Indices, Notation
from torchfclust.io.parsing.records import HIDDEN_SEPARATOR, Records

# A block of this size stays in the processor's cache.
_CELLS_PER_BLOCK = 100_000
_MOST_THREADS = 4


@dataclass(frozen=True)
class TextCells:
    """Cells from rows of text. A row's length is checked only when the row is read.

    Attributes:
        width, least_width: a row needs `least_width` cells, and any beyond `width` must be empty.
        first: the row that sets the width, for messages.
    """

    records: Records
    notation: Notation
    width: int
    least_width: int
    first: int

    def row_number(self, row: int) -> int:
        return self.records.numbers[row]

    def row(self, row: int) -> list[str]:
        return self.records.shown(self._fitted(row).split(self.records.separator))

    def column(self, column: int, rows: Indices) -> list[str]:
        lines, separator = self.records.rows, self.records.separator
        if column == 0:  # spares copying the rest of each line
            chosen = map(lines.__getitem__, rows.tolist())
            return self.records.shown([line[: line.find(separator)] for line in chosen])
        try:
            cells = [lines[row].split(separator, column + 1)[column] for row in rows.tolist()]
        except IndexError:
            cells = [self._fitted(row).split(separator)[column] for row in rows.tolist()]
        return self.records.shown(cells)

    def numbers(self, rows: Indices, columns: Indices) -> tuple[Floats, Flags]:
        """The values, with NaN for all else, and which cells are neither a number nor missing."""
        values = np.empty((len(rows), len(columns)))
        is_word = np.zeros(values.shape, bool)
        is_wanted = np.isin(np.arange(self.width), columns)
        is_run = len(columns) and (np.diff(columns) == 1).all()
        chosen = slice(columns[0], columns[-1] + 1) if is_run else columns  # a slice is quicker
        step, has_words = 1 + _CELLS_PER_BLOCK // self.width, Event()

        def fill(first: int) -> None:
            block = slice(first, first + step)
            own_values, own_words = self._block(rows[block].tolist(), is_wanted, has_words)
            values[block] = own_values[:, chosen]
            if own_words.any():
                is_word[block] = own_words[:, chosen]

        # Arrow and NumPy release the GIL. `map` raises the error of the earliest block.
        blocks = range(0, len(rows), step)
        threads = min(_MOST_THREADS, os.cpu_count() or 1, 1 + len(blocks) // 10)
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(fill, blocks) if threads > 1 else map(fill, blocks))
        return values, is_word

    def _fitted(self, row: int) -> str:
        line, separator = self.records.rows[row], self.records.separator
        count = line.count(separator) + 1
        if count == self.width:
            return line
        cells = line[:-1].split(separator)
        surplus = "".join(cells[self.width :]).strip()
        if surplus or (count < self.least_width and "".join(cells).strip()):
            raise InputError(
                f"row {self.row_number(row)}, column {min(count, self.width) + 1}: the row has "
                f"{count} cells, but row {self.row_number(self.first)} has {self.width}"
            )
        return separator.join([*cells, *[""] * self.width][: self.width]) + "\n"

    def _cell_ends(self, lines: list[str]) -> tuple[bytes, Indices | None]:
        """The lines as bytes, and where each cell ends, or None if a line has the wrong width."""
        text = "".join(lines).encode()
        codes, newline = np.frombuffer(text, np.uint8), ord("\n")
        ends = np.flatnonzero((codes == ord(self.records.separator)) | (codes == newline))
        is_regular = len(ends) == len(lines) * self.width and (
            (codes[ends[self.width - 1 :: self.width]] == newline).all()
        )
        return text, ends if is_regular else None

    def _block(self, rows: list[int], is_wanted: Flags, has_words: Event) -> tuple[Floats, Flags]:
        """`numbers` as (row, width), valid in the wanted columns, parsed from one Arrow buffer."""
        text, ends = self._cell_ends([self.records.rows[row] for row in rows])
        if ends is None:
            text, ends = self._cell_ends(list(map(self._fitted, rows)))
        assert ends is not None
        offsets = np.zeros(len(ends) + 1, np.int32)
        np.subtract(ends, np.arange(len(ends), dtype=np.int32), offsets[1:], dtype=np.int32)
        # One pass drops the separators, restores those inside cells, and swaps decimal marks.
        separator = self.records.separator.encode()
        swapped = bytes.maketrans(b".,", b",.") if self.notation.decimal == "," else None
        mapping = bytes.maketrans(HIDDEN_SEPARATOR.encode(), separator).translate(swapped)
        packed = text.translate(mapping, separator + b"\n")
        cells = pa.StringArray.from_buffers(len(ends), pa.py_buffer(offsets), pa.py_buffer(packed))
        wanted = np.tile(is_wanted, len(rows))
        values, is_word = _parse(cells, wanted, self.notation, has_words)
        return values.reshape(len(rows), -1), is_word.reshape(len(rows), -1)


def _parse(
    cells: pa.Array, is_wanted: Flags, notation: Notation, has_words: Event
) -> tuple[Floats, Flags]:
    """Plain numbers are converted in one fast cast, and only the other cells by `notation`."""
    _, offset_buffer, text = cells.buffers()
    offsets, codes = np.frombuffer(offset_buffer, np.int32), np.frombuffer(text, np.uint8)
    is_filled = offsets[1:] > offsets[:-1]
    is_given = is_wanted & is_filled
    values, is_plain = np.empty(len(cells)), np.zeros(len(cells), bool)
    for guess in _guesses(codes, offsets, is_given, has_words):
        validity = pa.py_buffer(np.packbits(guess, bitorder="little"))
        plain = pa.StringArray.from_buffers(len(cells), offset_buffer, text, validity)
        with suppress(pa.ArrowInvalid):
            values = np.frombuffer(plain.cast(pa.float64()).buffers()[1], np.float64, len(cells))
            is_plain = guess
            break
    is_word = np.zeros(len(cells), bool)
    if (is_wanted & ~is_plain).any():
        values = np.where(is_filled, values, np.nan)
        if len(others := np.flatnonzero(is_given & ~is_plain)):
            values[others], is_word[others] = notation.parse_with_point(cells.take(others))
    return values, is_word


def _guesses(
    codes: NDArray[np.uint8], offsets: NDArray[np.int32], is_given: Flags, has_words: Event
) -> Iterator[Flags]:
    """Masks of the cells that may be plain numbers, to be tried in turn: all cells, those that end
    in a digit, and those that also start as a number does.

    Once the first has failed, `has_words` spares the other blocks from trying it.
    """
    if not len(codes):
        return
    if not has_words.is_set():
        yield is_given
        has_words.set()
    guess = is_given & (codes.take(offsets[1:] - 1, mode="clip") - ord("0") < 10)
    yield guess
    yield guess & (codes.take(offsets[:-1], mode="clip") - ord("-") <= ord("9") - ord("-"))


@dataclass(frozen=True)
class FrameCells:
    """Typed columns, from a binary format. Row 0 is their names."""

    frame: pd.DataFrame
    notation: Notation

    def row_number(self, row: int) -> int:
        return row

    def row(self, row: int) -> list[str]:
        cells = self.frame.iloc[[row - 1]].astype(object).iloc[0] if row else self.frame.columns
        return list(map(as_text, cells))

    def column(self, column: int, rows: Indices) -> list[str]:
        cells = [self.frame.columns[column], *self.frame.iloc[:, column].tolist()]
        return [as_text(cells[row]) for row in rows.tolist()]

    def numbers(self, rows: Indices, columns: Indices) -> tuple[Floats, Flags]:
        values = np.empty((len(rows), len(columns)))
        is_word = np.zeros(values.shape, bool)
        is_typed = np.array([dtype.kind in "iuf" for dtype in self.frame.dtypes])[columns]
        typed = self.frame.iloc[rows - 1, columns[is_typed]]
        values[:, is_typed] = typed.to_numpy(np.float64, na_value=np.nan)
        for at in np.flatnonzero(~is_typed):
            values[:, at], is_word[:, at] = self.notation.parse(self.column(columns[at], rows))
        for at in np.flatnonzero(rows == 0):
            values[at], is_word[at] = self.notation.parse(np.array(self.row(0))[columns].tolist())
        return values, is_word


Cells = TextCells | FrameCells


def as_text(value: Any) -> str:
    """A typed value as it would stand in a CSV file."""
    if isinstance(value, bytes):
        return value.decode(errors="replace").strip()
    if pd.isna(value) is True:
        return ""
    return repr(float(value)).removesuffix(".0") if isinstance(value, float) else str(value).strip()
