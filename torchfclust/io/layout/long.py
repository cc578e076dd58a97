"""Profiles from a table that has a row for each observation."""

import re
from itertools import combinations

import numpy as np
import pandas as pd

from torchfclust.errors import InputError
from torchfclust.io.layout.metadata import Fields, joined_ids, measurements, metadata_fields
from torchfclust.io.layout.roles import point_pattern
from torchfclust.io.layout.trimming import without_blank_rows, without_summaries
from torchfclust.io.options import Options, give
from torchfclust.io.parsing import names, times
from torchfclust.io.parsing.numbers import Floats, Indices, is_missing
from torchfclust.io.parsing.positions import pattern, positions
from torchfclust.io.parsing.table import Table
from torchfclust.io.read_report import ReadReport, quoted

_RESPONSE = re.compile(r"y[_ ]?\d*|values?|response|measurement", re.IGNORECASE)
_PREDICTOR = re.compile(r"x[_ ]?\d*", re.IGNORECASE)
_MOST_COLUMNS = 8


def is_long(table: Table, options: Options) -> bool:
    if options.layout:
        return options.layout == "long"
    if options.x or options.y:
        # If there are no ids and x does not repeat, it is the grid of curves in columns.
        if options.id or (options.x and _has_repeats(table, table.find_all(options.x)[0])):
            return True
        return bool(_named_ids(table))
    if options.columns or options.id == ():
        return False
    if not table.has_header:
        return table.width == 3 and _runs_within(table, 1, _codes(table.column(0)))
    headers = [name for at, name in enumerate(table.names) if not table.is_text[at]]
    has_axis = any(map(names.names_axis, headers))
    is_plain = any(map(_PREDICTOR.fullmatch, headers)) and any(map(_RESPONSE.fullmatch, headers))
    kind = point_pattern(headers)
    if (kind and not (is_plain or has_axis)) or kind in ("#", "date", "month"):
        return False
    ids = _id_columns(table, options)
    if not ids or (kind and pattern(table.names[ids[0]]) == kind):
        return not kind and _is_crossed(table)
    if not (options.id or _named_ids(table)) and _is_a_remark(table, ids[0]):
        return False
    row_ids = list(zip(*map(table.column, ids), strict=True))
    if len(set(filter(any, row_ids))) == sum(map(any, row_ids)):  # a curve may have one point
        return is_plain and all(map(names.is_familiar, headers))
    curves = _codes(list(map("/".join, row_ids)))
    varying = [at for at in _varying(table, curves) if not _is_index(table, at)]
    if is_plain or any(names.names_axis(table.names[at]) for at in varying):
        return True
    runs = (_runs_within(table, at, curves) for at in varying)
    return not kind and (len(varying) <= 2 or any(runs))


def read_long(table: Table, options: Options, report: ReadReport) -> Fields:
    ids = _id_columns(table, options)
    if not ids:
        advice = give("id", "COLUMN")
        raise InputError(f"the table is long, but which column has the ids? Give {advice}")
    table = without_summaries(without_blank_rows(table, ids[0]), ids[0], report)
    row_ids = joined_ids(table, ids)
    curves = _codes(row_ids)
    label = None if options.label is None else table.find(options.label)
    varying = _varying(table, curves)
    if label in varying:
        raise InputError(f"the label {table.title(label)} changes within a curve")
    x, y = _variables(table, {*ids, label} - {None}, varying, curves, options)
    titles = [", ".join(map(table.title, columns)) for columns in (ids, x, y)]
    report.fact("a long table: ids from {}, x from {}, y from {}".format(*titles))

    predictors = np.column_stack([read_axis(table, at, options, report) for at in x])
    unused = [at for at in range(table.width) if at not in {*ids, *x, *y}]
    if left_out := [at for at in unused if at in varying and not _is_index(table, at)]:
        repeats = pd.DataFrame(np.column_stack([curves, predictors])).duplicated().mean()
        if repeats > 0.25 and not options.id:
            raise InputError(
                f"a curve's x repeat, and {table.title(left_out[0])} may tell several curves "
                f"apart; name every column of the ids with {give('id', 'A,B')}"
            )
        titles = [table.names[at] for at in left_out]
        report.notice(f"these columns change within a curve, and are left out: {quoted(titles)}")
    first_rows = table.with_rows(np.unique(curves, return_index=True)[1])
    steady = [at for at in unused if at not in varying]
    fields = {"ids": row_ids, "x": predictors, "y": measurements(table, y, report)}
    return fields | metadata_fields(first_rows, steady, label, report)


def read_axis(table: Table, column: int, options: Options, report: ReadReport) -> Floats:
    """A column of numbers, dates, times or names such as t_10, with none missing."""
    if not table.is_text[column]:
        values = table.numbers([column])[:, 0]
        for row in np.flatnonzero(np.isnan(values))[:1].tolist():
            raise table.error(row, column, "is a missing position; only a value can be missing")
        return values
    codes, cells = pd.factorize(np.array(table.column(column), object))
    found = positions(cells.tolist(), table.cells.notation.decimal, options.dates)
    if found is None:
        odd = next((cell for cell in cells if pattern(cell) != pattern(cells[0])), cells[0])
        problem = "is not a position like the others: a number, a date or a time"
        raise table.error(table.column(column).index(odd), column, problem)
    if found.is_ambiguous:
        choice = f"{give('dates', 'day-first')} or {give('dates', 'month-first')}"
        raise table.error(0, column, f"may have the day or the month first; give {choice}")
    if found.unit:
        report.fact(f"{table.title(column)} is in {found.unit}")
    return found.values[codes]


def _codes(cells: list[str]) -> Indices:
    """Number the distinct cells from 0. Applied to the ids, this gives each row's curve."""
    return pd.factorize(np.array(cells, object))[0]


def _has_repeats(table: Table, column: int) -> bool:
    cells = list(filter(None, table.column(column)))
    return len(set(cells)) < len(cells)


def _is_a_remark(table: Table, column: int) -> bool:
    """Whether a text column holds comments beside a grid and curves in columns, and not ids."""
    cells = table.column(column)
    is_beside_a_grid = names.names_axis(table.names[0]) and not _has_repeats(table, 0)
    return is_beside_a_grid and ("" in cells or len(set(cells)) == 1 or column > 3)


def _is_crossed(table: Table) -> bool:
    """Whether two columns form a nearly complete crossed design, as ids and x do."""
    if table.width > _MOST_COLUMNS or len(table) < 12:
        return False
    codes = [_codes(table.column(at)) for at in range(table.width)]
    for first, second in combinations(codes, 2):
        sizes = first.max() + 1, second.max() + 1
        is_dense = min(sizes) > 1 and sizes[0] * sizes[1] < 1.5 * len(table)
        if is_dense and len(np.unique(first * sizes[1] + second)) == len(table):
            return True
    return False


def _is_index(table: Table, column: int) -> bool:
    return names.names_index(table.names[column])


def _named_ids(table: Table) -> list[int]:
    named = [at for at, name in enumerate(table.names) if names.names_ids(name)]
    named = [at for at in named if not _is_index(table, at) or _has_repeats(table, at)]
    # After `melt`, "variable" usually heads the positions, so it is the last choice for the ids.
    rank = {"id": 0, "variable": 2}
    return sorted(named, key=lambda at: rank.get(table.names[at].lower(), 1))


def _id_columns(table: Table, options: Options) -> list[int]:
    if options.id is not None:
        return table.find_all(options.id)
    taken = table.find_all([*options.x, *options.y, *filter(None, [options.label])])
    if named := [at for at in _named_ids(table) if at not in taken]:
        return named[:1]
    free = [at for at, own in enumerate(table.names) if not (at in taken or names.is_familiar(own))]
    texts = [at for at in free if table.is_text[at] and not times.is_date(table.column(at)[0])]
    if texts:
        return [max(texts, key=lambda at: len(set(table.column(at))))]
    whole = [at for at in free if not (table.preview[0][:, at] % 1 > 0).any()]
    return whole[:1] if whole[:1] == [0] or len(free) == 1 else []


def _varying(table: Table, curves: Indices) -> list[int]:
    """The columns that change within a curve."""
    firsts = np.unique(curves, return_index=True)[1][curves]
    codes = (_codes(table.column(at)) for at in range(table.width))
    return [at for at, each in enumerate(codes) if (each != each[firsts]).any()]


def _runs_within(table: Table, column: int, curves: Indices) -> bool:
    """Whether a column mostly rises, or mostly falls, from one row of a curve to its next."""
    values = table.cells.notation.parse(table.column(column))[0]
    order = curves.argsort(stable=True)
    steps = np.diff(values[order])[np.diff(curves[order]) == 0]
    steps = steps[~np.isnan(steps)]
    return steps.any() and max((steps >= 0).mean(), (steps <= 0).mean()) > 0.95


def _can_be_axis(table: Table, column: int) -> bool:
    cells = (cell for cell in table.column(column) if not is_missing(cell))
    return not table.is_text[column] or pattern(next(cells)) is not None


def _variables(
    table: Table, taken: set[int | None], varying: list[int], curves: Indices, options: Options
) -> tuple[list[int], list[int]]:
    """The columns of x and of y."""
    x, y = table.find_all(options.x), table.find_all(options.y)
    free = [at for at in range(table.width) if at not in {*taken, *x, *y}]
    free = [at for at in free if not _is_index(table, at) and _can_be_axis(table, at)]

    def named(regex: re.Pattern[str]) -> list[int]:
        found = [at for at in free if regex.fullmatch(table.names[at])]
        may_be_constant = len(free) < 3 or not varying
        return [at for at in found if at in varying] or (found if may_be_constant else [])

    y = y or named(_RESPONSE)
    x = x or named(_PREDICTOR)
    free = [at for at in free if at not in {*x, *y}]
    free = [at for at in free if at in varying] or free
    if not x:
        axes = [at for at in free if names.names_axis(table.names[at]) or table.is_text[at]]
        runs = [at for at in axes or free if _runs_within(table, at, curves)]
        x = next((each for each in (axes, runs, free) if len(each) == 1), [])
        if not x and len(runs) == len(free) == 2:  # curves share x, so it has fewer distinct values
            counts = [len(set(table.column(at))) for at in runs]
            x = runs[:1] if counts[0] < counts[1] / 2 or not table.has_header else []
    if not y:
        y = [at for at in free if at not in x and not table.is_text[at]]
        y = y if len(y) == 1 else []
    if not (x and y):
        raise InputError(
            f"the ids repeat, as in a long table, but which of {quoted(table.names)} are the "
            f"position and the value? Give {give('x', 'COLUMN')} and {give('y', 'COLUMN')}. "
            f"If each row is a curve, name all the columns of its id with {give('id', 'A,B')}"
        )
    return x, y
