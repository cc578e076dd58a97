"""Excel workbooks and Parquet files."""

import io
import warnings
from typing import Any

import numpy as np
import pandas as pd

from torchfclust.errors import InputError
from torchfclust.io.options import Options, give
from torchfclust.io.parsing.cells import FrameCells, as_text
from torchfclust.io.parsing.numbers import Notation, is_number
from torchfclust.io.parsing.records import Records
from torchfclust.io.parsing.table import Table
from torchfclust.io.read_report import ReadReport, quoted

Sheet = list[tuple[Any, ...]]

_PREVIEW_ROWS = 50


def read_sheet(content: bytes, options: Options, report: ReadReport) -> tuple[Records, bool]:
    """The rows, and whether any fraction is stored as a number, which fixes the decimal mark."""
    with warnings.catch_warnings(action="ignore"):  # about styles that openpyxl lacks
        book = _workbook(content, results=True)
        name = _chosen_sheet(book, options.sheet, report)
        rows = _values(book[name])
        if any(None in row for row in rows):
            _require_results(rows, _values(_workbook(content, results=False)[name]))
    report.fact(f"sheet {name!r} of a workbook")
    records, width = Records("\t"), max(map(len, rows), default=0)
    for number, row in enumerate(rows[options.skip :], start=options.skip + 1):
        texts = [as_text(cell).removesuffix(" 00:00:00") for cell in row]
        if any(texts):
            records.add(texts + [""] * (width - len(row)), number)
    return records, any(isinstance(cell, float) and cell % 1 for row in rows[1:] for cell in row)


def read_parquet(content: bytes, options: Options) -> Table:
    frame = pd.read_parquet(io.BytesIO(content))
    if frame.index.names != [None] or not frame.index.equals(pd.RangeIndex(len(frame))):
        names = [name or "" for name in frame.index.names]
        frame = frame.reset_index(names=names, allow_duplicates=True)
    lists = [name for name, cells in frame.head(1).items() if np.ndim([*cells, 0][0])]
    if len(lists) == 1:  # a whole curve in each cell
        frame = pd.concat(
            [frame.drop(columns=lists), pd.DataFrame(map(list, frame[lists[0]]))], axis=1
        )
    return frame_table(frame, options, has_header=options.header is not False)


def frame_table(frame: pd.DataFrame, options: Options, *, has_header: bool) -> Table:
    if frame.empty:
        raise InputError(f"there are no values: the table has shape {frame.shape}")
    cells = FrameCells(frame, Notation(options.decimal or ".", options.missing))
    rows = np.arange(0 if has_header else 1, len(frame) + 1)
    return Table(cells, rows, np.arange(frame.shape[1]), has_header)


def _workbook(content: bytes, *, results: bool) -> Any:
    import openpyxl  # slow to import, and seldom needed

    return openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=results)


def _values(sheet: Any, most_rows: int | None = None) -> Sheet:
    sheet.reset_dimensions()  # some programs write wrong ones
    return list(sheet.iter_rows(max_row=most_rows, values_only=True))


def _chosen_sheet(book: Any, wanted: str | None, report: ReadReport) -> str:
    """By default the first visible sheet with at least a third as many numbers as any other."""
    if wanted is not None:
        numbered = {str(number): name for number, name in enumerate(book.sheetnames, 1)}
        if wanted not in [*book.sheetnames, *numbered]:
            raise InputError(f"there is no sheet {wanted!r}, only {quoted(book.sheetnames)}")
        return wanted if wanted in book.sheetnames else numbered[wanted]
    counts = {
        sheet.title: sum(
            is_number(as_text(c)) for row in _values(sheet, _PREVIEW_ROWS) for c in row
        )
        for sheet in book.worksheets
        if sheet.sheet_state == "visible"
    }
    chosen = next(name for name, count in counts.items() if 3 * count >= max(counts.values()))
    if others := [name for name, count in counts.items() if count and name != chosen]:
        report.notice(
            f"sheet {chosen!r} is read, and not {quoted(others)}; "
            f"choose with {give('sheet', 'NAME')}"
        )
    return chosen


def _require_results(results: Sheet, formulas: Sheet) -> None:
    """A formula that was never evaluated has no stored result, and would be read as missing."""
    for row, pair in enumerate(zip(results, formulas, strict=True), start=1):
        for column, (result, formula) in enumerate(zip(*pair, strict=True), start=1):
            if result is None and formula is not None and '""' not in str(formula):
                raise InputError(
                    f"row {row}, column {column}: a formula has no saved result; "
                    "open the workbook in a spreadsheet and save it"
                )
