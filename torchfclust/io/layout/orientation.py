"""Which way round a wide table is: a curve in each row, or in each column."""

from collections import Counter
from enum import Enum, auto

import numpy as np

from torchfclust.errors import InputError
from torchfclust.io.layout.trimming import without_blank_rows, without_summaries
from torchfclust.io.options import Options, give
from torchfclust.io.parsing import names, shape
from torchfclust.io.parsing.numbers import Floats
from torchfclust.io.parsing.positions import Positions, pattern, positions
from torchfclust.io.parsing.shape import Order
from torchfclust.io.parsing.table import Table
from torchfclust.io.read_report import ReadReport, quoted

# More columns than this, headed by plain words, are likelier to be curves than points.
_MOST_WORDS = 12


class _Heading(Enum):
    """What the header calls the measured columns."""

    POINTS = auto()  # dates, times, months, t_10
    NUMBERS = auto()  # 1, 2, 3 or V1, V2, V3, or nothing: either points or curves
    NAMES = auto()


def has_curves_in_columns(table: Table, options: Options, report: ReadReport) -> bool:
    """Decided by the names and by smoothness down and across. Raises if they leave it open."""
    if options.layout or options.x or options.id is not None or options.label:
        return options.layout == "columns" or (bool(options.x) and not options.layout)
    first = _grid_column(table)
    measured = [at for at in range(first + 1, table.width) if not table.is_text[at]]
    headers = [table.names[at] for at in measured]
    grid, heading = _grid_in(table, first, options), _heading(table, headers)
    has_first_column = table.has_header and not _is_one_of(table.names[first], headers)
    if not measured or (grid is None and (table.is_text[first] or heading is _Heading.POINTS)):
        return False
    values = table.preview[0][:, measured]
    down = shape.order_downwards(values) if len(table) >= shape.ENOUGH_ROWS else Order.NONE
    across = shape.order_downwards(values.T)

    if grid is not None and has_first_column and names.names_axis(table.names[first]):
        verdict = _under_an_axis(table.names[first], heading, headers, down, across)
        if verdict is not None:
            return verdict
    elif heading is _Heading.POINTS:
        return False
    elif grid is None or (table.has_header and not has_first_column):
        verdict = _without_a_grid(table, first, heading, down, across)
    elif heading is _Heading.NUMBERS:
        verdict = _under_numbers(table, first, grid, headers, down, across)
    else:
        verdict = _under_names(table.names[first], grid, headers, down, across)

    if verdict is None:
        problem = f"give {give('layout', 'columns')} if so, and {give('layout', 'rows')} if not"
        raise InputError(f"the table may have its curves in columns, not in rows; {problem}")
    # Curves in rows are the default, but get a notice if the first column could be a grid or curve.
    may_be_in_columns = grid is not None or not (table.is_text[first] or has_first_column)
    is_numbered = grid is not None and grid.kind == "number" and shape.is_counter(grid.values)
    if heading is _Heading.NAMES or (grid and grid.kind != "number"):
        is_unproven = may_be_in_columns and across < Order.LIKELY
    else:
        is_long = len(table) >= shape.ENOUGH_ROWS
        is_unproven = is_numbered and is_long and across <= down and _are_counted(headers)
    if verdict or is_unproven or down >= max(across, Order.LIKELY):
        taken, other = ("column", "rows") if verdict else ("row", "columns")
        report.notice(f"each {taken} is taken as a curve; if not, give {give('layout', other)}")
    return verdict


def with_curves_in_rows(table: Table, options: Options, report: ReadReport) -> Table:
    """The transposed table, with the grid column, if there is one, as its header."""
    first = table.find(options.x[0]) if options.x else _grid_column(table)
    has_grid = bool(options.x) or _holds_the_grid(table, first)
    axes = [at for at in range(table.width) if _is_an_axis(table, at)]
    if axes and not has_grid:
        first, has_grid = axes[0], True
    if has_grid:
        table = without_summaries(without_blank_rows(table, first), first, report)
    others = [at for at in range(table.width) if at != first or not has_grid]
    if options.columns or options.y:
        curves = [at for at in table.find_all(options.columns or options.y) if at in others]
    else:
        others = [at for at in others if not (at < first and names.names_index(table.names[at]))]
        curves = [at for at in others if not (table.is_text[at] or at in axes)]
        if rest := [table.names[at] for at in sorted(set(others) - set(curves))]:
            report.notice(f"these columns seem not to be curves, and are left out: {quoted(rest)}")
    return table.with_columns([first] * has_grid + curves).transposed(has_header=has_grid)


def _grid_column(table: Table) -> int:
    """The first column, or the second if the first only numbers the rows before a named axis."""
    is_second = table.width > 2 and names.names_axis(table.names[1])
    return int(is_second and names.names_index(table.names[0]) and not table.is_text[0])


def _is_an_axis(table: Table, column: int) -> bool:
    values = table.preview[0][:, column]
    is_named = names.names_axis(table.names[column])
    return is_named and not table.is_text[column] and shape.is_monotone(values[~np.isnan(values)])


def _is_one_of(name: str, headers: list[str]) -> bool:
    return pattern(name) is not None and pattern(name) in map(pattern, headers[:3])


def _holds_the_grid(table: Table, column: int) -> bool:
    corner, values = table.names[column], table.preview[0]
    if table.is_text[column] or names.is_familiar(corner):
        return True
    first = values[:, column][~np.isnan(values[:, column])]
    if not shape.is_monotone(first) or (table.has_header and _is_one_of(corner, table.names[1:])):
        return shape.is_evenly_spaced(first)
    return shape.is_evenly_spaced(first) or not shape.lies_among(values[:, column], values.T[1:])


def _grid_in(table: Table, column: int, options: Options) -> Positions | None:
    """The column's positions, if it could be a grid. Only the first rows are examined."""
    texts = table.column(column)[: len(table.preview[0])]
    texts = [t for t in texts if t and not (names.names_metadata(t) or names.names_statistic(t))]
    found = positions(texts, table.cells.notation.decimal, options.dates) if texts[1:] else None
    if found is None or (found.kind == "series" and not _are_points(texts[-1])):
        return None
    is_named = names.names_axis(table.names[column])
    if is_named or found.kind == "date":
        return found if len(set(texts)) == len(texts) or shape.is_counter(found.values) else None
    return found if shape.is_monotone(found.values) and len(texts) > 2 else None


def _are_points(name: str) -> bool:
    return name[0].isdigit() or names.starts_as_axis(name) or names.names_counter(name)


def _heading(table: Table, headers: list[str]) -> _Heading:
    patterns = Counter(pattern(name) for name in headers if not names.is_familiar(name))
    kind, count = (patterns.most_common(1) or [("#", 0)])[0]
    if not table.has_header or not count:
        return _Heading.NUMBERS
    members = [name for name in headers if pattern(name) == kind]
    found = positions(members, table.cells.notation.decimal, None)
    if kind is None or count < patterns.total() / 2:
        return _Heading.NAMES
    if kind in ("date", "month", "weekday"):
        return _Heading.POINTS
    if not _are_points(members[-1]) and not (found and found.kind == "number"):
        return _Heading.NAMES
    is_lettered = len(kind.strip("#_. ")) == 1 and found and shape.is_counter(found.values)
    is_plain = found and found.kind in ("number", "series") and names.names_counter(members[-1])
    return _Heading.NUMBERS if is_lettered or is_plain else _Heading.POINTS


def _are_counted(headers: list[str]) -> bool:
    found = positions(headers, ".", None)
    return found is not None and shape.is_counter(found.values)


def _is_unlike_ids(grid: Floats) -> bool:
    """Whether numbers such as 0, 10, 20 or 0.5, 1.2 are more plausible as a grid than as ids."""
    is_telling = grid[0] == 0 or len(grid) >= shape.ENOUGH_ROWS
    is_stepped = shape.is_evenly_spaced(grid) and abs(grid[1] - grid[0]) != 1
    return not shape.is_whole(grid) or (is_stepped and is_telling)


def _is_like_a_grid(column: Positions) -> bool:
    is_numeric = column.kind in ("number", "series")
    return column.kind in ("clock", "duration") or (is_numeric and _is_unlike_ids(column.values))


def _is_surely_a_grid(header: Floats) -> bool:
    return len(header) > 2 and shape.is_monotone(header) and _is_unlike_ids(header)


# Each of these gives True for curves in columns, False for rows, and None if it cannot tell.
# `down` and `across` say how smooth the values are along the columns and along the rows.


def _under_an_axis(
    corner: str, heading: _Heading, headers: list[str], down: Order, across: Order
) -> bool | None:
    may_name_curves = names.names_calendar(corner)
    if heading is _Heading.NAMES:
        is_one_series = len(set(map(pattern, headers)) - {None}) == 1
        return None if may_name_curves and is_one_series and across > down else True
    if heading is _Heading.POINTS or across > max(down, Order.LOOSE):
        return False if may_name_curves else None
    return True if down > across or (_are_counted(headers) and not may_name_curves) else None


def _without_a_grid(
    table: Table, first: int, heading: _Heading, down: Order, across: Order
) -> bool | None:
    if heading is _Heading.NAMES and not names.is_familiar(table.names[first]):
        if down is Order.SMOOTH and across < down:
            return True
        return None if down > across or (down is Order.SMOOTH and across is down) else False
    has_ids = names.names_ids(table.names[first])
    return None if down is Order.SMOOTH and across is Order.NONE and not has_ids else False


def _under_numbers(
    table: Table, first: int, grid: Positions, headers: list[str], down: Order, across: Order
) -> bool | None:
    header = positions(headers, table.cells.notation.decimal, None)
    if header and header.kind == "number" and _is_surely_a_grid(header.values):
        return False
    corner = table.names[first]
    is_declared, is_whole = bool(corner) and names.names_ids(corner), shape.is_whole(grid.values)
    is_even, is_long = shape.is_evenly_spaced(grid.values), len(table) >= shape.ENOUGH_ROWS
    is_grid = _is_like_a_grid(grid)
    if not table.has_header and not is_even:
        is_grid = is_grid and is_long and down >= across
    if is_grid and not is_declared and not (table.has_header and is_whole):
        return True if down >= across else None
    if down is Order.SMOOTH and across < Order.LIKELY and (len(headers) > 2 or is_grid):
        return None
    if down > max(across, Order.LOOSE) and (is_grid or grid.kind != "number"):
        return None
    # Ids too can be 110, 120, 130, but they hardly start at 0 or have fractions.
    is_telling = grid.values[0] == 0 or (is_long and is_even and not (is_whole and is_declared))
    looks_transposed = is_grid and is_telling and _are_counted(headers)
    return None if looks_transposed and (down >= across or across is Order.LOOSE) else False


def _under_names(
    corner: str, grid: Positions, headers: list[str], down: Order, across: Order
) -> bool | None:
    heads_ids = bool(corner) and names.names_ids(corner)
    is_generic = names.names_index(corner) or corner.lower() == "id"
    is_grid = _is_like_a_grid(grid) or grid.kind in ("series", "month")
    may_be_ids = grid.kind == "number" and shape.is_whole(grid.values) and grid.values[0] != 0
    if is_grid and may_be_ids and heads_ids:
        is_grid = is_generic and down > across
    if down > across and (is_grid or (down is Order.SMOOTH and across < Order.LIKELY)):
        return True if down > Order.LOOSE or not may_be_ids else None
    if names.names_curve(headers[0]) or (is_grid and not (may_be_ids or heads_ids)):
        return True if down >= across else None
    if across > max(down, Order.LOOSE) and (may_be_ids or not is_grid):
        return False
    if is_grid or down is Order.SMOOTH:
        return None
    is_one_series = len(set(map(pattern, headers))) == 1 and pattern(headers[0]) is not None
    is_short = len(grid.values) < shape.ENOUGH_ROWS
    # Curves of many points nearly always show some smoothness, and dates are seldom ids.
    is_few = len(headers) <= _MOST_WORDS and (grid.kind != "date" or is_short)
    is_plausible = across > down or is_short or (down is Order.NONE and is_few)
    could_be_points = is_one_series or is_short or len(headers) <= _MOST_WORDS
    return False if could_be_points and (is_plausible or not is_generic) else None
