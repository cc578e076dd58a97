"""Split a CSV file into rows of equal width, without interpreting any cell."""

import csv
import re
from collections.abc import Generator
from pathlib import Path
from typing import NamedTuple

from torchfclust.errors import InputError

_QUOTED_FIRST_CELL = re.compile(r'"([^"]*)",')
_OTHER_SEPARATORS = {";": "semicolons", "\t": "tabs", "|": "vertical bars"}
_UTF16_MARKS = ("\udcff\udcfe", "\udcfe\udcff")


class Row(NamedTuple):
    """A line of the file. Cells stay in one string, as a list of them would be slow to build."""

    number: int
    first: str
    text: str  # the cells after the first, each led by a newline

    @property
    def cells(self) -> list[str]:
        return [cell.strip() for cell in (self.first + self.text).split("\n")]


def read_rows(path: Path) -> Generator[Row, None, None]:
    """Every row that is not blank, starting with the header."""
    header, header_width = None, 0
    # Undecodable bytes are let through so that the error can name their row.
    with path.open(encoding="utf-8-sig", errors="surrogateescape") as file:
        for number, line in enumerate(file, start=1):
            _require_utf8_text(line, number)
            if line.isspace():
                continue
            row = _split(line.removesuffix("\n"), number)
            width = 1 + row.text.count("\n")
            if header is None:
                _require_commas(row)
                header, header_width = row, width
            elif width != header_width:
                raise InputError(
                    f"row {number}, column {min(width, header_width) + 1}: the row has {width} "
                    f"cells, but the header in row {header.number} has {header_width}"
                )
            yield row


def _require_utf8_text(line: str, number: int) -> None:
    if line.startswith(_UTF16_MARKS):
        raise InputError("the file is UTF-16 or UTF-32; save it as UTF-8")
    if "\0" in line:
        raise InputError(f"row {number} holds binary data or UTF-16; save the table as UTF-8 CSV")
    if line.isascii():
        return
    try:
        line.encode()
    except UnicodeEncodeError as error:
        column = line.count(",", 0, error.start) + 1
        raise InputError(
            f"row {number}, column {column}: the text is not UTF-8; save the table as UTF-8 CSV"
        ) from None


def _require_commas(header: Row) -> None:
    cells = header.cells
    for separator, name in _OTHER_SEPARATORS.items():
        # Decimal commas split such a header too, but leave a separator in nearly every piece.
        if sum(separator in cell for cell in cells) > len(cells) / 2:
            raise InputError(f"row {header.number} is separated by {name}; use commas")
    if len(cells) == 1:
        raise InputError(
            f"row {header.number} has only one column; "
            "the file must start with a header row, separated by commas"
        )


def _split(line: str, number: int) -> Row:
    if '"' not in line:
        first, comma, rest = line.partition(",")
        return Row(number, first.strip(), (comma + rest).replace(",", "\n"))
    # R quotes the id alone, which need not send the numbers through the csv module.
    quoted = _QUOTED_FIRST_CELL.match(line)
    if quoted and '"' not in (rest := line[quoted.end() - 1 :]):
        return Row(number, quoted[1].strip(), rest.replace(",", "\n"))
    try:
        cells = next(csv.reader([line + "\n"], skipinitialspace=True))
    except csv.Error as error:
        raise InputError(f"row {number} is not valid CSV: {error}") from None
    if "\n" in cells[-1]:
        raise InputError(f"row {number}, column {len(cells)}: a quote is not closed on its line")
    return Row(number, cells[0].strip(), "\n".join(["", *cells[1:]]))
