"""Join further files to the curves, by id: metadata, places and covariates."""

import unicodedata
from collections.abc import Sequence

import numpy as np

from torchfclust.data import Curves, list_some
from torchfclust.errors import InputError
from torchfclust.io.layout.metadata import Fields, carried_fields, coordinate_columns
from torchfclust.io.parsing import names
from torchfclust.io.parsing.numbers import Floats, is_number
from torchfclust.io.parsing.positions import positions
from torchfclust.io.parsing.table import Table
from torchfclust.io.read_report import Account, ends


def key(name: str) -> str:
    """macOS stores an accent apart from its letter, as in a file's name."""
    return unicodedata.normalize("NFC", name)


def ids_for_unnamed(table: Table, count: int, account: Account) -> list[str]:
    """Curves without ids are 0, 1, ... if the table has those, and else its rows in turn."""
    numbers, column = [str(row) for row in range(count)], _own_ids(table)
    if column is not None and set(numbers) <= set(table.column(column)):
        return numbers
    if len(table) != count:
        raise InputError(
            f"the curves have no ids, so rows are matched in order, "
            f"but there are {len(table):,} rows for {count:,} curves"
        )
    account.doubt("the curves have no ids, so its rows are matched with them in order")
    return numbers if column is None else table.column(column)


def metadata_of(table: Table, ids: Sequence[str], label: str | None, account: Account) -> Fields:
    """A curve that the table lacks has empty metadata."""
    column, rows = _matched(table, ids, [])
    known = [at for at, row in enumerate(rows) if row is not None]
    found = carried_fields(
        table.with_rows([row for row in rows if row is not None]),
        [at for at in range(table.width) if at != column],
        None if label is None else table.find(label),
        account,
    )
    if len(known) == len(ids):
        return found
    absent = [name for name, row in zip(ids, rows, strict=True) if row is None]
    unplaced = ", so no coordinates are taken from it" * ("coords" in found)
    account.doubt(f"the file lacks these curves' ids{unplaced}: {list_some(absent)}")

    def padded(cells: list[str]) -> list[str]:
        given = dict(zip(known, cells, strict=True))
        return [given.get(at, "") for at in range(len(ids))]

    labels = {"known_labels": padded(found["known_labels"])} if "known_labels" in found else {}
    return labels | {"metadata": {name: padded(cells) for name, cells in found["metadata"].items()}}


def places_of(table: Table, ids: Sequence[str], chosen: Sequence[str], account: Account) -> Fields:
    """The `chosen` columns, or by default those whose names are a system of coordinates."""
    wanted = table.find_all(chosen)
    columns, geographic = coordinate_columns(table.names, wanted or range(table.width))
    if len(columns) < len(wanted):
        columns, geographic = wanted, False
    if not columns:
        raise InputError(
            f"{table.row_name(-1)} must head the ids, then lat and lon, or x and y, "
            "or row and col, once each; name other columns with --coord-columns A,B "
            "(coord_columns=...)"
        )
    rows = _matched(table, ids, columns)[1]
    _require_all(ids, rows)
    table = table.with_rows([row for row in rows if row is not None])
    coords = table.numbers(columns)
    for row, at in np.argwhere(np.isnan(coords))[:1].tolist():
        raise table.error(row, columns[at], "is not a coordinate; use a decimal number")
    for row in np.flatnonzero(geographic & (np.abs(coords[:, 0]) > 90))[:1].tolist():
        raise InputError(f"curve {ids[row]!r} has latitude {coords[row, 0]:g}, beyond a pole")
    account.fact(f"coordinates from {', '.join(map(table.title, columns))}")
    return {"coords": coords, "geographic": geographic}


def covariate_of(covariate: Curves, curves: Curves, account: Account) -> Floats:
    """(n, m) in the order of the curves."""
    _require_same_points(covariate, curves)
    own = {key(name): row for row, name in enumerate(covariate.ids)}
    rows = [own.get(key(name)) for name in curves.ids]
    used = set(rows)
    others = [name for row, name in enumerate(covariate.ids) if row not in used]
    _require_all(curves.ids, rows, f"; it has these instead: {list_some(others)}" * bool(others))
    if others:
        account.doubt(f"these ids are of no curve, and are passed over: {list_some(others)}")
    return covariate.values.numpy()[np.array(rows)]


def _require_all(ids: Sequence[str], rows: list[int | None], hint: str = "") -> None:
    if absent := [name for name, row in zip(ids, rows, strict=True) if row is None]:
        raise InputError(f"the file lacks these curves' ids: {list_some(absent)}{hint}")


def _own_ids(table: Table) -> int | None:
    """The column that names the table's rows, if one does."""
    named = [at for at, name in enumerate(table.names) if names.names_ids(name)]
    named.sort(key=lambda at: names.names_index(table.names[at]))
    unfamiliar = [0] * (not names.is_familiar(table.names[0]) and table.width > 1)
    return next((at for at in named + unfamiliar if len(set(table.column(at))) == len(table)), None)


def _matched(
    table: Table, ids: Sequence[str], taken: list[int]
) -> tuple[int | None, list[int | None]]:
    """The column that has most of the ids, and each curve's row."""
    wanted = set(map(key, ids))
    is_unnamed = list(ids) == [str(row) for row in range(len(table))]
    if is_unnamed and _own_ids(table) is None and not any(map(names.names_ids, table.names)):
        return None, list(range(len(ids)))

    def merit(at: int) -> tuple[int, bool]:
        name = table.names[at]
        is_named = names.names_ids(name) and not names.names_index(name)
        # Whole numbers under any other name can match by chance.
        counts = at == 0 or names.names_ids(name) or table.is_text[at]
        return counts * len(wanted.intersection(map(key, table.column(at)))), is_named

    column = max((at for at in range(table.width) if at not in taken), key=merit, default=0)
    rows: dict[str, int] = {}
    for row, name in enumerate(map(key, table.column(column))):
        if name in wanted and rows.setdefault(name, row) != row:
            raise table.error(row, column, f"repeats the id in {table.row_name(rows[name])}")
    if not rows or column in taken:
        raise InputError(f"the file lacks all the curves' ids: {list_some(ids)}")
    if (corner := key(table.names[column])) in wanted - rows.keys():
        raise InputError(f"{table.row_name(-1)} is of curve {corner!r}; put a header above it")
    return column, [rows.get(key(name)) for name in ids]


def _require_same_points(covariate: Curves, curves: Curves) -> None:
    own, wanted = list(covariate.columns), list(curves.columns)
    if len(own) != len(wanted):
        raise InputError(
            f"the covariate has {len(own)} points ({ends(own)}), "
            f"but the curves have {len(wanted)} ({ends(wanted)})"
        )
    first, second = _comparable(covariate), _comparable(curves)
    if first is not None and second is not None:
        differs = np.abs(first - second) > 1e-3 * np.diff(np.sort(second)).min(initial=1)
    else:
        differs = np.not_equal(own, wanted) & (set(own) == set(wanted))
    for at in np.flatnonzero(differs)[:1].tolist():
        raise InputError(
            f"the covariate has point {own[at]!r} where the curves have {wanted[at]!r}"
        )


def _comparable(curves: Curves) -> Floats | None:
    """The positions, unless the points have only an order."""
    found = positions(curves.columns, ".", None)
    if found and found.kind == "date":
        return found.values
    grid = curves.grid.numpy()
    is_default = (grid == np.arange(len(grid))).all() and not is_number(curves.columns[0])
    return None if is_default else grid
