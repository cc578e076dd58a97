"""Curves from a table that has a row for each."""

import re

import numpy as np

from torchfclust.data.fields import Spare
from torchfclust.io.layout.metadata import Fields, joined_ids, measurements, metadata_fields
from torchfclust.io.layout.roles import assign_roles
from torchfclust.io.layout.trimming import without_blank_rows, without_summaries
from torchfclust.io.options import Options, give
from torchfclust.io.parsing import names, shape, times
from torchfclust.io.parsing.numbers import Floats, is_number
from torchfclust.io.parsing.positions import Positions, positions
from torchfclust.io.parsing.table import Table
from torchfclust.io.read_report import ReadReport, ends


def read_wide(table: Table, options: Options, report: ReadReport) -> Fields:
    way = "column" if table.is_transposed else "row"
    ids, label, points = assign_roles(table, options, report)
    others = sorted(set(range(table.width)) - {*ids, *points})
    # If the table has nothing but points, a blank row is kept, as a curve with no values.
    for at in (ids or others)[:1]:
        table = without_summaries(without_blank_rows(table, at), at, report)
    source = f"ids from {', '.join(map(table.title, ids))}" if ids else "no ids"
    report.fact(f"a curve in each {way}, {source}{'' if table.has_header else ', no grid'}")

    fields: Fields = {}
    if table.has_header:
        points, fields["grid"] = _ordered(table, points, options, report)
        fields["columns"] = [table.names[at] for at in points]
        if not all(map(is_number, fields["columns"])):
            report.fact(f"points: {ends([repr(name) for name in fields['columns']])}")
    fields["values"] = measurements(table, points, report).view(Spare)
    if ids:
        fields["ids"] = _distinct_ids(table, ids)
    return fields | metadata_fields(table, others, label, report)


def _distinct_ids(table: Table, columns: list[int]) -> list[str]:
    ids = joined_ids(table, columns)
    seen: dict[str, int] = {}
    for row, name in enumerate(ids if len(set(ids)) < len(ids) else ()):
        if seen.setdefault(name, row) != row:
            raise table.error(
                row,
                columns[0],
                f"repeats the id in {table.row_name(seen[name])}; each curve needs its own. For a "
                f"long table give {give('x', 'COLUMN')} and {give('y', 'COLUMN')}, and for a "
                f"column of classes {give('label', 'COLUMN')}",
            )
    return ids


def _ordered(
    table: Table, points: list[int], options: Options, report: ReadReport
) -> tuple[list[int], Floats | None]:
    """The columns in the order of their positions, and the grid if their names give one."""
    headers = [table.names[at] for at in points]
    found = positions(headers, table.cells.notation.decimal, options.dates)
    keys = found.values.tolist() if found and found.kind in ("number", "date") else headers
    seen: dict[object, int] = {}
    for at, key in zip(points, keys, strict=True):
        if seen.setdefault(key, at) != at:
            problem = f"repeats {table.title(seen[key])}, but each point needs its own header"
            advice = f"if there is no header, give {give('header', False)}"
            raise table.error(-1, at, f"{problem}; {advice}")
    if found is None and any(map(is_number, headers)) and not options.columns:
        odd = next((at for at in points if not is_number(table.names[at])), points[0])
        raise table.error(-1, odd, "is not a position as the others are; write them alike")
    if found is None or found.kind == "month" or len(set(found.values)) < len(points):
        return points, None
    if found.is_ambiguous:
        report.notice(
            "the dates may have the day or the month first, so only their order is used; "
            f"give {give('dates', 'day-first')} or {give('dates', 'month-first')}"
        )
        return points, None
    if (np.diff(found.values) < 0).any():
        if not _is_to_be_sorted(table, points, found, options):
            return points, None
        report.notice("the points are put in rising order")
    order = found.values.argsort()
    rising = found._replace(values=found.values[order])
    return [points[at] for at in order], _grid(rising, headers[order[-1]], report)


def _is_to_be_sorted(table: Table, points: list[int], found: Positions, options: Options) -> bool:
    headers = [table.names[at] for at in points]
    if shape.is_monotone(found.values):
        return found.kind == "number" or table.is_transposed
    if found.kind == "clock":  # as across midnight
        return False
    if found.kind in ("date", "duration") or headers == sorted(headers):
        return True
    if options.layout or options.columns or table.is_transposed:
        return found.kind == "number" or _is_position(headers[-1])
    rises = np.diff(found.values) > 0
    at = int((rises != rises[0]).argmax()) + 1
    raise table.error(
        -1,
        points[at],
        f"is out of order after {headers[at - 1]!r}; give {give('layout', 'rows')} if these are "
        f"points, {give('layout', 'columns')} if they are curves, or {give('header', False)}",
    )


def _is_position(name: str) -> bool:
    """Whether its number is a measure, as in t10, abs_410 and 410nm, or a tag, as in GSM1290."""
    if names.starts_as_axis(name) or name[0] in "-0123456789":
        return True
    is_attached = name.rstrip("0123456789")[-1:].isalpha() and name[-1].isdigit()
    return not (is_attached or names.names_counter(name) or names.names_curve(name))


def _grid(found: Positions, example: str, report: ReadReport) -> Floats | None:
    values, unit = found.values, found.unit
    if found.kind == "number":
        return values
    if found.kind == "date":
        values, unit = times.since_first(values)
        unit += " since the first date"
    elif found.kind == "series":
        is_count = shape.is_counter(values) and re.fullmatch(r"[A-Za-z]\d+", example)  # t1, t2, t3
        if is_count or not _is_position(example):
            return None
    if unit:
        report.fact(f"the grid is in {unit}")
    return values
