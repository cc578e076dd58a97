"""Turn cells into numbers: in bulk with pandas, and one by one wherever pandas is in doubt."""

import csv
import io
import math
import re
import reprlib
from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from torchfclust.errors import InputError
from torchfclust.io.rows import Row

_MISSING_WORDS = ("", "NA", "NaN", "N/A", "#N/A", "null")
_MISSING = {case(word) for word in _MISSING_WORDS for case in (str, str.lower, str.upper)}
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.ASCII | re.IGNORECASE)


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def cell_error(row: int, column: int, cell: str, problem: str) -> InputError:
    """`row` and `column` count from 1."""
    return InputError(f"row {row}, column {column}: {reprlib.repr(cell)} {problem}")


def parse_values(rows: Sequence[Row], names: Sequence[str], skip: int) -> NDArray[np.float64]:
    """(rows, columns) numbers with NaN for missing, leaving out `skip` id columns (0 or 1)."""
    text = "".join(row.text if skip else f"\n{row.first}{row.text}" for row in rows)
    values = _parse_in_bulk(text)
    if values is None:
        return np.array([_parse_row(row, names, skip) for row in rows])
    return values.reshape(len(rows), len(names) - skip)


def _parse_in_bulk(text: str) -> NDArray[np.float64] | None:
    """Read all cells as one long column, which is fast however wide the table is."""
    if "," in text:
        return None
    column = pd.read_csv(
        io.BytesIO(f"value{text}\n".encode()),
        na_values=_MISSING,
        keep_default_na=False,
        skip_blank_lines=False,
        skipinitialspace=True,
        quoting=csv.QUOTE_NONE,
        low_memory=False,
    )["value"]
    # The type is inferred because, asked for floats, pandas turns True and False into 1 and 0.
    if column.dtype.kind not in "if" or np.isinf(column).any():
        return None
    return column.to_numpy(dtype=np.float64)


def _parse_row(row: Row, names: Sequence[str], skip: int) -> list[float]:
    values = []
    for index, cell in enumerate(row.cells[skip:], start=skip):
        if is_missing(cell):
            values.append(math.nan)
        elif is_number(cell) and math.isfinite(float(cell)):
            values.append(float(cell))
        else:
            infinite = is_number(cell) or cell.lower().lstrip("+-") in ("inf", "infinity")
            cause = "is infinite" if infinite else "is not a number"
            problem = (
                f"under {names[index]!r} {cause}; write a missing value as NA or leave it empty"
            )
            raise cell_error(row.number, index + 1, cell, problem)
    return values
