"""Find the table in a sheet of rows: below titles and comments, and above footnotes."""

import re
from dataclasses import replace
from statistics import median

import numpy as np

from torchfclust.errors import InputError
from torchfclust.io.layout.header import is_header
from torchfclust.io.layout.trimming import without_empty_columns, without_subheaders
from torchfclust.io.options import WHITESPACE, Options, give
from torchfclust.io.parsing import names
from torchfclust.io.parsing.cells import TextCells
from torchfclust.io.parsing.numbers import Notation, decimal_mark, is_missing, is_number, is_text
from torchfclust.io.parsing.records import HIDDEN_SEPARATOR, Records, commonest, spread
from torchfclust.io.parsing.table import Table
from torchfclust.io.read_report import ReadReport, quoted

_SAMPLE_ROWS = 40
_SAMPLE_CELLS = 60
_MOST_TITLE_ROWS = 1000
_COMMENT_MARKS = ("#", "%", "//")
_FOOTNOTE = re.compile(r"(sources?|notes?)\b|[*©]", re.IGNORECASE)


def find_table(records: Records, options: Options, report: ReadReport) -> Table:
    near_blank = records.starting_with(records.separator + " \t")
    blank = {row for row in near_blank if _is_blank(records.rows[row], records)}
    filled = [row for row in range(len(records.rows)) if row not in blank]
    if not filled:
        raise InputError("the file is empty")
    marked = set(_marked_as_comments(records))
    uncommented = [row for row in filled if row not in marked]
    sample = [records.cells(row) for row in spread(uncommented or filled, _SAMPLE_ROWS)]
    width = commonest([len(cells) for cells in sample if len(cells) > 1] or [1])
    if sum(len(cells) == 1 for cells in sample) > 0.8 * len(sample):
        width = 1
    sample = [cells for cells in sample if len(cells) == width]
    start = filled[0] if options.skip else _first_row(records, filled, sample)
    options = replace(options, decimal=options.decimal or _decimal_mark(records, start, report))
    if options.decimal == ",":
        report.fact("numbers have a decimal comma")

    table = _table_from(start, records, sample, options, report)
    above = filled[: filled.index(start)]
    sparse_curves = [row for row in above if _may_be_a_curve(records.cells(row), width)]
    if sparse_curves and not table.has_header:
        start, headless = sparse_curves[0], replace(options, header=False)
        table = _table_from(start, records, sample, headless, report)
    if titles := [_start_of(records, row) for row in above if row < start]:
        report.fact(f"passed over, above the table: {quoted(titles, 3)}")
    return without_empty_columns(without_subheaders(table, report))


def _is_blank(line: str, records: Records) -> bool:
    return line.lstrip(records.separator + " \t").isspace()


def _marked_as_comments(records: Records) -> list[int]:
    rows = records.starting_with("".join(_COMMENT_MARKS))
    return [row for row in rows if records.rows[row].startswith(_COMMENT_MARKS)]


def _start_of(records: Records, row: int) -> str:
    return " ".join(filter(None, records.cells(row)))[:40]


def _extent(cells: list[str]) -> int:
    return max((at + 1 for at, cell in enumerate(cells) if cell), default=0)


def _count_numbers(cells: list[str]) -> int:
    return sum(map(is_number, spread(cells, _SAMPLE_CELLS)))


def _may_be_a_curve(cells: list[str], width: int) -> bool:
    has_values = any(map(is_number, cells)) or all(cell and is_missing(cell) for cell in cells[1:])
    return len(cells) == width > 1 and has_values and not cells[0].startswith(_COMMENT_MARKS)


def _heads_ids(cells: list[str]) -> bool:
    return (bool(cells[0]) and names.names_ids(cells[0])) or "id" in map(str.lower, cells)


def _first_row(records: Records, filled: list[int], sample: list[list[str]]) -> int:
    """The header if there is one: the best row of names, or else the first row of numbers."""
    width, usual_numbers = len(sample[0]), median(map(_count_numbers, sample))
    usual_fill = median(sum(map(bool, cells)) for cells in sample)
    wordy: dict[int, list[str]] = {}
    numeric = None
    for row in filled[: _MOST_TITLE_ROWS if usual_numbers else _SAMPLE_ROWS]:
        cells = records.cells(row)
        numbers = _count_numbers(cells)
        # A row of numbers is no title, even if it is too short.
        is_whole = len(cells) >= width or numbers >= usual_numbers
        if numbers > usual_numbers / 2 > 0 and (is_whole or not any(map(is_text, cells[1:]))):
            if len(cells) == width or not cells[0].startswith(_COMMENT_MARKS):
                numeric = row
                break
        elif _extent(cells) <= width <= len(cells) + 1 or _heads_ids(cells):
            wordy[row] = cells

    def distinct(row: int) -> int:
        cells = wordy[row]
        has_corner = len(cells) >= width or _heads_ids(cells)
        return len({cell for cell in cells[has_corner:] if not is_missing(cell)})

    def score(row: int) -> tuple[object, ...]:
        cells = wordy[row]
        is_set_apart = numeric is not None and records.numbers[row + 1] > records.numbers[row] + 1
        is_comment = cells[0].startswith(_COMMENT_MARKS)
        is_full = distinct(row) + 1 > usual_fill / 2
        named = is_full and _heads_ids(cells)
        return named, distinct(row), len(cells) >= width, not is_comment, not is_set_apart, -row

    candidates = [row for row in wordy if sum(map(bool, wordy[row])) >= min(usual_fill, 2)]
    best = max(candidates, key=score, default=None)
    if best is None or numeric is None:
        return next(row for row in (best, numeric, filled[0]) if row is not None)
    cells, below = wordy[best], records.cells(numeric)
    has_names = distinct(best) + 1 > usual_fill / 2 and any(map(is_text, cells[width > 1 :]))
    has_names &= len(cells) == width or not cells[0].startswith(_COMMENT_MARKS)
    if _heads_ids(cells) and (has_names or len(cells) >= width) and not _heads_ids(below):
        return best
    return best if has_names and (_heads_ids(cells) or not _heads_ids(below)) else numeric


def _decimal_mark(records: Records, start: int, report: ReadReport) -> str:
    body = range(min(start + 1, len(records.rows) - 1), len(records.rows))
    comma = HIDDEN_SEPARATOR if records.separator == "," else ","
    if records.separator == "," and not records.hides_separators:
        return "."
    # Few rows may have a mark at all, so those are sampled as well.
    with_commas = [row for row in body if comma in records.rows[row]]
    if not with_commas and records.separator != ";":
        return "."
    marked = with_commas or [row for row in body if "." in records.rows[row]]
    rows = {*spread(body, _SAMPLE_ROWS), *spread(marked, _SAMPLE_ROWS)}
    cells = (cell for row in sorted(rows) for cell in spread(records.cells(row), _SAMPLE_CELLS))
    return decimal_mark(cells, records.separator, report)


def _table_from(
    start: int, records: Records, sample: list[list[str]], options: Options, report: ReadReport
) -> Table:
    first, has_header = records.cells(start), options.header
    extent = max(map(_extent, sample))
    is_as_from_r = records.separator == WHITESPACE and all(row[0].isdigit() for row in sample)
    has_corner = names.is_familiar(first[0] or "?") and not is_as_from_r
    lacks_corner = len(first) + 1 == extent and not has_corner
    if has_header is not False and first[0].startswith("#") and len(first) == len(sample[0]):
        below = records.cells(min(start + 1, len(records.rows) - 1))
        if not below[0].startswith("#"):  # NumPy writes its header as a comment
            records.rows[start], has_header = records.rows[start].lstrip("# "), True
    elif has_header is not False and lacks_corner:  # as R's write.table leaves it
        records.rows[start] = records.separator + records.rows[start]
    first = records.cells(start)
    least_width = max(_extent(first), min(extent, len(first)))
    notation = Notation(options.decimal or ".", options.missing)
    cells = TextCells(records, notation, len(first), least_width, start)
    rows = _table_rows(records, start, len(first), report)
    table = Table(cells, np.array(rows), np.arange(len(first)), bool(has_header))
    # A row of numbers can head one row of values, but not a curve that runs downwards.
    runs_downwards = options.is_one_curve and len(rows) > 2 and all(map(is_number, first))
    if has_header is not None or runs_downwards:
        return table
    table = replace(without_empty_columns(table), has_header=True)
    if is_header(table, report):
        return table
    if lacks_corner:
        raise InputError(
            f"row {records.numbers[start]} has a cell fewer than the rest; if it is a header, "
            f"give {give('header', True)}"
        )
    return replace(table, has_header=False)


def _table_rows(records: Records, start: int, width: int, report: ReadReport) -> list[int]:
    """The rows from `start` on, without comments, footnotes and repeats of the header."""
    lines, end = records.rows, len(records.rows)
    for row in range(end - 1, start, -1):
        cells = records.cells(row)
        if not any(cells):
            continue
        is_set_apart = _is_blank(lines[row - 1], records) or _FOOTNOTE.match(cells[0])
        is_prose = not any(map(is_number, cells)) and (
            len(cells) == 1 < width or (is_set_apart and " " in cells[0] and _extent(cells) < width)
        )
        if not is_prose:
            break
        end = row
    if footnotes := [text for row in range(end, len(lines)) if (text := _start_of(records, row))]:
        report.notice(f"passed over, below the table: {quoted(footnotes, 3)}")

    def is_comment(row: int) -> bool:
        # An id can start with # too.
        cells = records.cells(row)
        return len(cells) != width or width == 1 or not any(map(is_number, cells[1:]))

    others = {row for row in _marked_as_comments(records) if start < row < end and is_comment(row)}
    if _heads_ids(records.cells(start)):
        alike = records.starting_with(lines[start][0])
        others |= {row for row in alike if start < row < end and lines[row] == lines[start]}
    if others:
        numbers = quoted((_start_of(records, row) for row in sorted(others)), 3)
        report.notice(f"passed over, as comments or repeats of the header: {numbers}")
    return [row for row in range(start, end) if row not in others]
