"""Assemble curves from a wide table: a header, then a row for each curve."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from torchfclust.data import Curves
from torchfclust.errors import InputError
from torchfclust.io import lookalikes
from torchfclust.io.cells import cell_error, parse_values
from torchfclust.io.header import Header, parse_header
from torchfclust.io.rows import Row

# Small blocks bound the text held in memory, and the slow search for a bad cell.
_CELLS_PER_BLOCK = 100_000


def read_wide(rows: Iterator[Row]) -> Curves:
    first_row = next(rows, None)
    if first_row is None:
        raise InputError("the file is empty")
    header = parse_header(first_row)
    if header.id_columns:
        # With neither an id nor a value, a row is a spreadsheet's blank line.
        rows = (row for row in rows if row.first or row.text.strip())

    ids, row_numbers, blocks = [], [], []
    while block := list(islice(rows, 1 + _CELLS_PER_BLOCK // len(header.cells))):
        blocks.append(parse_values(block, header.cells, skip=header.id_columns))
        if header.id_columns:
            ids += [row.first for row in block]
            row_numbers += [row.number for row in block]
    if not blocks:
        raise InputError(f"there are no curves below the header in row {header.row}")
    values = np.concatenate(blocks)
    blocks.clear()  # Curves makes a copy of its own, and two are enough.

    lookalikes.reject_missing_header(header, ids, values)
    if header.id_columns:
        lookalikes.reject_curves_in_columns(header, ids, values)
        lookalikes.reject_measurement_as_ids(header, ids)
        _require_one_row_per_id(header, ids, row_numbers)
        if len(ids) > 1:
            lookalikes.reject_summary_row(ids[-1], row_numbers[-1])
    return Curves(values, grid=header.grid, ids=ids or None, columns=header.points)


def _require_one_row_per_id(header: Header, ids: list[str], row_numbers: list[int]) -> None:
    seen: dict[str, int] = {}
    for name, row in zip(ids, row_numbers, strict=True):
        if not name:
            raise InputError(f"row {row}, column 1: the id is empty")
        if name == header.cells[0]:
            raise cell_error(row, 1, name, "repeats the header; remove the row")
        if name in seen:
            raise cell_error(
                row,
                1,
                name,
                f"repeats the id in row {seen[name]}; each curve needs one row and its own id, "
                "unlike in a long table or a column of class labels",
            )
        seen[name] = row
