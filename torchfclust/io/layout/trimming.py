"""Rows and columns inside a table that are no data: units, totals, and blanks."""

from dataclasses import replace

from torchfclust.io.parsing import names, shape
from torchfclust.io.parsing.numbers import is_number, is_text
from torchfclust.io.parsing.table import Table
from torchfclust.io.read_report import ReadReport, quoted


def without_subheaders(table: Table, report: ReadReport) -> Table:
    """Pass over rows of units. A row of positions below the header takes its place."""
    while table.has_header and len(table) > 1:
        if _is_the_grid(table):
            report.notice(f"{table.row_name(0)} is taken as the grid; rename it if it is a curve")
            return replace(table, rows=table.rows[1:])
        if not _is_units(table):
            break
        units = quoted(dict.fromkeys(filter(None, table.row(0))), 3)
        report.fact(f"{table.row_name(0)} is passed over as units: {units}")
        table = table.with_rows(range(1, len(table)))
    return table


def without_summaries(table: Table, column: int, report: ReadReport) -> Table:
    """Leave out final rows that `column` calls a total or a mean, with any SD or median rows."""
    cells, count = table.column(column), len(table)
    while count > 1 and names.names_statistic(cells[count - 1]):
        count -= 1
    if not any(map(names.names_summary, cells[count:])):  # SD may be South Dakota
        return table
    for row in range(count, len(table)):
        report.notice(
            f"{table.row_name(row)}, {cells[row]!r}, seems to sum up the others and is left out; "
            "rename it if it is a curve"
        )
    return table.with_rows(range(count))


def without_blank_rows(table: Table, column: int) -> Table:
    """For speed, only rows that are empty in `column` are examined in full."""
    cells = table.column(column)
    if all(cells):
        return table
    return table.with_rows(row for row, cell in enumerate(cells) if cell or any(table.row(row)))


def without_empty_columns(table: Table) -> Table:
    """Drop unnamed empty columns. Without a header, inner ones are kept as missing points."""

    def is_empty(column: int) -> bool:
        return not first[column] and not any(table.column(column))

    first = table.row(-table.has_header)
    if table.has_header:
        return table.with_columns([at for at in range(table.width) if not is_empty(at)])
    start = next(at for at in range(table.width) if not is_empty(at))
    stop = next(at for at in reversed(range(table.width)) if not is_empty(at))
    return table.with_columns(range(start, stop + 1))


def _is_the_grid(table: Table) -> bool:
    name, *cells = table.row(0)
    if len(cells) < 3 or not names.names_axis(name) or names.names_axis(table.row(1)[0]):
        return False
    return len(name) > 1 and shape.is_monotone(table.cells.notation.parse(cells)[0])


def _is_units(table: Table) -> bool:
    cells, below, corner = table.row(0), table.row(1), table.names[0]
    if cells[0].lower() in ("unit", "units") and len(set(cells[1:])) == 1:
        return True
    if any(map(is_number, cells)) or names.names_metadata(cells[0]):
        return False
    pairs = zip(cells, below, strict=True)
    if words := [cell for cell, under in pairs if is_number(under) and is_text(cell)]:
        is_headed = not is_text(cells[0]) or names.names_unit(cells[0])
        return is_headed or all(map(names.names_unit, words))
    # A dash marks a column without units. In a table without ids, the row is an empty curve.
    has_ids = is_text(below[0]) or (bool(corner) and names.is_familiar(corner))
    is_index_name = not corner and cells[0].lower() == "id" and not any(cells[1:])
    return is_index_name or (has_ids and set(cells) in ({"-"}, {"", "-"}))
