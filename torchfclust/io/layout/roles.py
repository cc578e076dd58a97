"""What each column of a wide table is: the ids, a label, a point of the curves, or metadata."""

from collections import Counter
from itertools import filterfalse
from string import ascii_letters

import numpy as np

from torchfclust.errors import InputError
from torchfclust.io.layout.metadata import coordinate_columns
from torchfclust.io.options import Options, give
from torchfclust.io.parsing import names, shape
from torchfclust.io.parsing.numbers import is_number, is_text
from torchfclust.io.parsing.positions import could_be_a_time, pattern
from torchfclust.io.parsing.table import Table
from torchfclust.io.read_report import ReadReport, quoted

_CHOOSE = f"name the points with {give('columns', 'FIRST:LAST')}"


def assign_roles(
    table: Table, options: Options, report: ReadReport
) -> tuple[list[int], int | None, list[int]]:
    """The columns of the ids, of the label and of the points. Every other column is metadata."""
    ids = None if options.id is None else table.find_all(options.id)
    label = None if options.label is None else table.find(options.label)
    free = [at for at in range(table.width) if at != label and at not in (ids or [])]
    if options.columns:
        points = [at for at in table.find_all(options.columns) if at in free]
    elif table.has_header:
        points = _named_points(table, free, ids is None, report)
    else:
        points = _unnamed_points(table, free, report)
    if not points:
        raise InputError(f"no column of {quoted(table.names)} holds points of curves; {_CHOOSE}")
    others = sorted(set(free) - set(points))
    if ids is None:
        ids = _id_column(table, others, report)
    others = [at for at in others if at not in ids]
    if not table.has_header and label is None:
        label = _unnamed_label(table, others, report)
    if table.has_header and not options.columns and (unknown := _unknown_numeric(table, others)):
        report.notice(
            f"{', '.join(map(table.title, unknown))}: not named as the points are, and set aside "
            f"as metadata; if that is wrong, {_CHOOSE}"
        )
    return ids, label, points


def point_pattern(headers: list[str]) -> str | None:
    """The name pattern that most headers share, ignoring those of ids, axes and metadata."""
    patterns = [pattern(name) for name in headers if not names.is_familiar(name)]
    kind, count = (Counter(filter(None, patterns)).most_common(1) or [("", 0)])[0]
    if kind in ("month", "weekday"):
        # Another language matches only some of the English names, so they must be adjacent.
        is_unbroken = patterns[patterns.index(kind) :][:count] == [kind] * count
        return kind if is_unbroken and count > 2 else None
    is_most = count >= len(patterns) / 2 and (count > 1 or len(patterns) == 1)
    return kind if (count and is_most) or (kind in ("#", "date") and count > 1) else None


def _unknown_numeric(table: Table, columns: list[int]) -> list[int]:
    """The columns of numbers whose names do not say what they are."""
    return [at for at in columns if not (table.is_text[at] or names.is_familiar(table.names[at]))]


def _named_points(
    table: Table, free: list[int], may_have_ids: bool, report: ReadReport
) -> list[int]:
    headers = table.names
    patterns = {at: pattern(headers[at]) for at in free}
    kind = point_pattern([headers[at] for at in free if patterns[at] or not table.is_text[at]])
    if may_have_ids and free[0] == 0 and table.is_text[0]:
        free = free[1:]  # a first column of text is ids, whatever its header
    lettered = [at for at in free if len(headers[at]) == 1]
    if not kind and len(lettered) > 3 and "".join(headers[at] for at in lettered) in ascii_letters:
        return lettered  # consecutive letters, among which t, x and y are not special
    members = [at for at in free if kind and patterns[at] == kind]
    unknown = _unknown_numeric(table, sorted(set(free) - set(members)))
    for at in filter(None, free):
        if not headers[at] and not table.is_text[at] and members and members[0] <= at + 1:
            raise table.error(-1, at, "is an empty header; give the column a position or a name")
    if not members:
        return _worded_points(table, unknown, may_have_ids, report)

    # Names such as alpha7 and cdc15 can be points of one curve. Numbers and dates take no others.
    has_numbers = any(is_number(headers[at]) for at in members)
    is_open = not (has_numbers or kind in ("date", "month", "weekday"))
    has_ids = may_have_ids and members[0] > 0
    numbered = [at for at in unknown if is_open and patterns[at] and (at or not has_ids)]
    numbered = _further_points(table, numbered, members, report)
    for at in set(unknown) - set(numbered):
        if members[0] < at < members[-1] or names.names_stray_point(headers[at]):
            problem = f"may be a point or metadata, but has no position; give it one, or {_CHOOSE}"
            raise table.error(-1, at, problem)
    points = sorted(members + numbered)
    _refuse_codes_among(table, points)
    return points


def _further_points(
    table: Table, columns: list[int], members: list[int], report: ReadReport
) -> list[int]:
    """Which numbered columns outside the main series are points too, as d0 is before w1, w2."""
    headers = table.names
    size = Counter(pattern(headers[at]) for at in columns)
    few = [at for at in columns if size[pattern(headers[at])] <= max(1, len(members) // 4)]
    is_odd = dict(zip(few, shape.stands_out(table.preview[0][:, [*few, *members]]), strict=False))
    kept = [at for at in columns if size[pattern(headers[at])] > 1 or could_be_a_time(headers[at])]
    kept = [at for at in kept if not is_odd.get(at)]
    if kept and not table.is_transposed:
        report.notice(
            f"{quoted((headers[at] for at in kept), 3)}: named unlike {headers[members[0]]!r}, "
            f"but taken as points too; if any is metadata, {_CHOOSE}"
        )
    return kept


def _refuse_codes_among(table: Table, points: list[int]) -> None:
    """R and pandas number a column of labels or ids like any other, so check both ends."""
    first_two = [names.DIGITS.findall(table.names[at]) for at in points[:2]]
    is_counted = first_two in ([["0"], ["1"]], [["1"], ["2"]])
    has_ids = points[0] > 0 and not names.names_index(table.names[0])
    if not is_counted or has_ids or len(points) < 4 or len(table) < shape.ENOUGH_ROWS:
        return
    for at, beside in (points[:2], points[:-3:-1]):
        if _is_coded(table, at, beside):
            problem = "heads whole numbers that may be labels or ids, not measurements"
            choices = f"{give('label', table.names[at])} or {give('id', table.names[at])}"
            raise table.error(-1, at, f"{problem}; give {choices}, or {_CHOOSE}")


def _worded_points(
    table: Table, columns: list[int], may_have_ids: bool, report: ReadReport
) -> list[int]:
    """Where the headers share no pattern, only the values can show what is not a point."""
    if may_have_ids and columns[:1] == [0] and not _is_fractional(table, 0):
        problem = "heads whole numbers that may be ids or measurements"
        choices = f"{give('id', table.names[0])} or {give('id', False)}"
        raise table.error(-1, 0, f"{problem}; give {choices}")
    words = [at for at in columns if not pattern(table.names[at])]
    if len(columns) > 2 and len(table) > 2:
        is_odd = shape.stands_out(table.preview[0][:, columns])
        for at in (at for at, odd in zip(columns, is_odd, strict=True) if odd and at in words):
            problem = f"heads values unlike the other columns', and may be metadata; {_CHOOSE}"
            raise table.error(-1, at, problem)
    if words and not table.is_transposed:
        report.notice(
            f"{quoted(table.names[at] for at in columns)} are all taken as points, in that order; "
            f"if any is metadata, {_CHOOSE}"
        )
    return columns


def _unnamed_points(table: Table, free: list[int], report: ReadReport) -> list[int]:
    """Without a header: all but the outer columns that hold text or integer codes."""
    points = list(free)
    for end, beside in ((0, 1), (-1, -2)):
        while len(points) > 1 and _is_text_or_codes(table, points, end, beside):
            points.pop(end)
    # Among few rows chance can make a column whole, and a baseline can be 1 in every row.
    if len(points) > 3 and len(table) > 1 and points[0] == 0 and not table.is_transposed:
        first, rest = table.preview[0][:, 0], table.preview[0][:, points[1:]]
        is_apart = np.mean(rest % 1 > 0) > 0.7 or shape.is_counter(first)
        if is_apart and shape.is_whole(first) and first.any():
            report.notice(
                f"{table.title(0)} is taken as a point; if it is not, "
                f"give {give('id', '1')} or {give('label', '1')}"
            )
    return points


def _is_text_or_codes(table: Table, points: list[int], end: int, beside: int) -> bool:
    if table.is_text[points[end]] or len(points) <= 3 or table.is_transposed:
        return table.is_text[points[end]]
    # Ids and labels may stand side by side, so the column beyond the neighbour is compared too.
    further = points[2 * beside - end]
    return _is_coded(table, points[end], points[beside]) or (
        _is_coded(table, points[end], further) and _is_coded(table, points[beside], further)
    )


def _is_coded(table: Table, column: int, beside: int) -> bool:
    values = table.preview[0]
    own = values[:, column]
    if len(table) > len(own) and (own == own[0]).all():  # perhaps the first of several classes
        own = table.cells.notation.parse(table.column(column))[0]
    is_short = len(table) < shape.ENOUGH_ROWS
    if is_short and len(set(own)) == len(own) and not shape.is_counter(own):
        return False
    return shape.is_coded(own, values[:, beside])


def _is_fractional(table: Table, column: int) -> bool:
    return bool((table.preview[0][:, column] % 1 > 0).any())


def _id_column(table: Table, others: list[int], report: ReadReport) -> list[int]:
    headers = table.names
    places = coordinate_columns(headers, others)[0]
    others = [at for at in others if at not in places]

    named = [at for at in others if names.names_ids(headers[at])]
    named = [at for at in named if at == 0 or names.label_rank(headers[at]) is None]
    named.sort(key=lambda at: (names.names_index(headers[at]), headers[at].lower() != "id"))
    if found := [at for at in named if table.is_unique(at)] or named:
        return found[:1]
    if not others:
        return []
    first, is_known = others[0], names.names_metadata(headers[others[0]])
    if table.is_text[first] or any(map(is_text, table.column(first)[:3])):
        filled = list(filter(None, table.column(first)))
        is_varied = table.has_header and len(set(filled)) > len(filled) / 2
        return [first] if table.is_unique(first) or (is_varied and not is_known) else []
    if first != 0 or is_known or not table.is_unique(0) or _is_fractional(table, 0):
        return []
    report.notice(f"{table.title(0)} is taken as the ids; if not, give {give('id', False)}")
    return [0]


def _unnamed_label(table: Table, others: list[int], report: ReadReport) -> int | None:
    for at in filterfalse(table.is_unique, others):
        report.notice(f"{table.title(at)} is taken as class labels; if it is a point, {_CHOOSE}")
        return at
    if titles := ", ".join(map(table.title, others)):
        report.notice(f"{titles}: set aside; if that is wrong, {_CHOOSE}")
    return None
