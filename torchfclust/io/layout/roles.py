"""What each column of a wide table is: the ids, a label, a point of the curves, or metadata."""

from collections import Counter
from string import ascii_letters
from typing import NamedTuple

import numpy as np

from torchfclust.errors import InputError
from torchfclust.io.layout.metadata import coordinate_columns
from torchfclust.io.options import Options, give
from torchfclust.io.parsing import names, shape
from torchfclust.io.parsing.numbers import is_number, is_text
from torchfclust.io.parsing.positions import could_be_a_time, family
from torchfclust.io.parsing.table import Table
from torchfclust.io.read_report import Account, quoted

_CHOOSE = f"name the points with {give('columns', 'FIRST:LAST')}"


class Roles(NamedTuple):
    """Every other column is metadata."""

    ids: list[int]
    label: int | None
    points: list[int]


def assign_roles(table: Table, options: Options, account: Account) -> Roles:
    ids = None if options.id is None else table.find_all(options.id)
    label = None if options.label is None else table.find(options.label)
    free = [at for at in range(table.width) if at != label and at not in (ids or [])]
    if options.columns:
        points = [at for at in table.find_all(options.columns) if at in free]
    elif table.has_header:
        points = _named_points(table, free, ids is None, account)
    else:
        points = _unnamed_points(table, free, account)
    if not points:
        raise InputError(f"no column of {quoted(table.names)} holds points of curves; {_CHOOSE}")
    others = sorted(set(free) - set(points))
    if ids is None:
        ids = _id_column(table, others, account)
    if not table.has_header and label is None:
        label = _unnamed_label(table, [at for at in others if at not in ids], account)
    if table.has_header and not options.columns:
        strangers = [
            table.title(at)
            for at in others
            if not (at in ids or table.is_text[at] or names.is_familiar(table.names[at]))
        ]
        if strangers:
            account.doubt(
                f"{', '.join(strangers)}: not named as the points are, and set aside as metadata; "
                f"if that is wrong, {_CHOOSE}"
            )
    return Roles(ids, label, points)


def point_family(headers: list[str]) -> str | None:
    """The family of most of the headers whose names say nothing else."""
    families = [family(name) for name in headers if not names.is_familiar(name)]
    kind, count = (Counter(filter(None, families)).most_common(1) or [("", 0)])[0]
    if kind in ("month", "weekday"):
        # Another language shares only some of these names.
        is_unbroken = families[families.index(kind) :][:count] == [kind] * count
        return kind if is_unbroken and count > 2 else None
    is_most = count >= len(families) / 2 and (count > 1 or len(families) == 1)
    return kind if (count and is_most) or (kind in ("#", "date") and count > 1) else None


def _named_points(table: Table, free: list[int], may_have_ids: bool, account: Account) -> list[int]:
    headers = table.names
    families = {at: family(headers[at]) for at in free}
    kind = point_family([headers[at] for at in free if families[at] or not table.is_text[at]])
    if may_have_ids and free[0] == 0 and table.is_text[0]:
        free = free[1:]  # whatever their header
    lettered = [at for at in free if len(headers[at]) == 1]
    if not kind and len(lettered) > 3 and "".join(headers[at] for at in lettered) in ascii_letters:
        return lettered  # among which t, x and y mean nothing
    members = [at for at in free if kind and families[at] == kind]
    strangers = [
        at
        for at in free
        if not (kind and families[at] == kind)
        and not (table.is_text[at] or names.is_familiar(headers[at]))
    ]
    for at in filter(None, free):
        if not headers[at] and not table.is_text[at] and members and members[0] <= at + 1:
            raise table.error(-1, at, "is an empty header; give the column a position or a name")
    if not members:
        return _worded_points(table, strangers, may_have_ids, account)

    # Names such as alpha7 and cdc15 can be points of one curve. Numbers and dates take no others.
    is_open = not (
        kind in ("date", "month", "weekday") or any(is_number(headers[at]) for at in members)
    )
    has_ids = may_have_ids and members[0] > 0
    numbered = [at for at in strangers if is_open and families[at] and (at or not has_ids)]
    numbered = _further_points(table, numbered, members, account)
    for at in set(strangers) - set(numbered):
        if members[0] < at < members[-1] or names.names_stray_point(headers[at]):
            raise table.error(
                -1,
                at,
                f"may be a point or metadata, but has no position; give it one, or {_CHOOSE}",
            )
    points = sorted(members + numbered)
    _refuse_codes_among(table, points)
    return points


def _further_points(
    table: Table, columns: list[int], members: list[int], account: Account
) -> list[int]:
    """Of numbered columns outside the main series: other series, and the likes of d0 before w1."""
    headers = table.names
    kin = Counter(family(headers[at]) for at in columns)
    few = [at for at in columns if kin[family(headers[at])] <= max(1, len(members) // 4)]
    is_odd = dict(zip(few, shape.stands_out(table.glance[0][:, [*few, *members]]), strict=False))
    kept = [
        at
        for at in columns
        if not is_odd.get(at) and (kin[family(headers[at])] > 1 or could_be_a_time(headers[at]))
    ]
    if kept and not table.is_turned:
        account.doubt(
            f"{quoted((headers[at] for at in kept), 3)}: named unlike {headers[members[0]]!r}, "
            f"but taken as points too; if any is metadata, {_CHOOSE}"
        )
    return kept


def _refuse_codes_among(table: Table, points: list[int]) -> None:
    """R and pandas number a column of labels or ids like any other."""
    first_two = [names.DIGITS.findall(table.names[at]) for at in points[:2]]
    is_counted = first_two in ([["0"], ["1"]], [["1"], ["2"]])
    has_ids = points[0] > 0 and not names.names_index(table.names[0])
    if not is_counted or has_ids or len(points) < 4 or len(table) < shape.ENOUGH_ROWS:
        return
    for at, beside in (points[:2], points[:-3:-1]):
        if _is_coded(table, at, beside):
            raise table.error(
                -1,
                at,
                f"heads whole numbers that may be labels or ids, not measurements; give "
                f"{give('label', table.names[at])} or {give('id', table.names[at])}, or {_CHOOSE}",
            )


def _worded_points(
    table: Table, columns: list[int], may_have_ids: bool, account: Account
) -> list[int]:
    """Where no names stand together, only the values can show what is not a point."""
    if may_have_ids and columns[:1] == [0] and not _is_fractional(table, 0):
        raise table.error(
            -1,
            0,
            "heads whole numbers that may be ids or measurements; "
            f"give {give('id', table.names[0])} or {give('id', False)}",
        )
    words = [at for at in columns if not family(table.names[at])]
    if len(columns) > 2 and len(table) > 2:
        is_odd = shape.stands_out(table.glance[0][:, columns])
        for at in (at for at, odd in zip(columns, is_odd, strict=True) if odd and at in words):
            problem = f"heads values unlike the other columns', and may be metadata; {_CHOOSE}"
            raise table.error(-1, at, problem)
    if words and not table.is_turned:
        account.doubt(
            f"{quoted(table.names[at] for at in columns)} are all taken as points, in that order; "
            f"if any is metadata, {_CHOOSE}"
        )
    return columns


def _unnamed_points(table: Table, free: list[int], account: Account) -> list[int]:
    """All but the outer columns of text or codes."""
    points = list(free)
    for end, beside in ((0, 1), (-1, -2)):
        while len(points) > 1 and (
            table.is_text[points[end]]
            or (
                len(points) > 3
                and not table.is_turned
                and _leads_with_codes(table, points, end, beside)
            )
        ):
            points.pop(end)
    # Among few rows chance can make a column whole, and a baseline can be 1 in every row.
    if len(points) > 3 and len(table) > 1 and points[0] == 0 and not table.is_turned:
        first, rest = table.glance[0][:, 0], table.glance[0][:, points[1:]]
        is_apart = np.mean(rest % 1 > 0) > 0.7 or shape.is_counter(first)
        if is_apart and shape.is_whole(first) and first.any():
            account.doubt(
                f"{table.title(0)} is taken as a point; if it is not, "
                f"give {give('id', '1')} or {give('label', '1')}"
            )
    return points


def _leads_with_codes(table: Table, points: list[int], end: int, beside: int) -> bool:
    """Ids and labels may stand side by side, so the next two columns count."""
    further = points[2 * beside - end]
    return _is_coded(table, points[end], points[beside]) or (
        _is_coded(table, points[end], further) and _is_coded(table, points[beside], further)
    )


def _is_coded(table: Table, column: int, beside: int) -> bool:
    values = table.glance[0]
    own = values[:, column]
    if len(table) > len(own) and (own == own[0]).all():  # perhaps the first of several classes
        own = table.cells.notation.parse(table.column(column))[0]
    is_short = len(table) < shape.ENOUGH_ROWS
    if is_short and len(set(own)) == len(own) and not shape.is_counter(own):
        return False
    return shape.is_coded(own, values[:, beside])


def _is_fractional(table: Table, column: int) -> bool:
    return bool((table.glance[0][:, column] % 1 > 0).any())


def _id_column(table: Table, others: list[int], account: Account) -> list[int]:
    headers = table.names if table.has_header else ["?"] * table.width
    places = coordinate_columns(headers, others)[0]
    others = [at for at in others if at not in places]

    def is_distinct(column: int) -> bool:
        cells = [cell for cell in table.column(column) if cell]
        return len(set(cells)) > len(cells) / 2

    def is_unique(column: int) -> bool:
        return len(set(table.column(column))) == len(table)

    named = [at for at in others if names.names_ids(headers[at])]
    named = [at for at in named if at == 0 or names.label_rank(headers[at]) is None]
    named.sort(key=lambda at: (names.names_index(headers[at]), headers[at].lower() != "id"))
    if found := [at for at in named if is_unique(at)] or named:
        return found[:1]
    for at in others[:1]:
        is_wordy = table.is_text[at] or any(map(is_text, table.column(at)[:3]))
        is_known = names.names_metadata(headers[at]) and not (is_wordy and is_unique(at))
        if is_known or not (is_wordy or (is_unique(at) and not _is_fractional(table, at))):
            break
        if is_wordy and (is_unique(at) or (table.has_header and is_distinct(at))):
            return [at]
        if not is_wordy and at == 0:
            account.doubt(
                f"{table.title(at)} is taken as the ids; if not, give {give('id', False)}"
            )
            return [at]
    return []


def _unnamed_label(table: Table, others: list[int], account: Account) -> int | None:
    repeating = [at for at in others if len(np.unique(table.column(at))) < len(table)]
    for at in repeating[:1]:
        account.doubt(f"{table.title(at)} is taken as class labels; if it is a point, {_CHOOSE}")
        return at
    if others:
        account.doubt(
            f"{', '.join(map(table.title, others))}: set aside; if that is wrong, {_CHOOSE}"
        )
    return None
