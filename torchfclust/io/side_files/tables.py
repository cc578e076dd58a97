"""Side files that have a row for each curve: metadata and coordinates."""

import unicodedata
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from torchfclust.data import list_some
from torchfclust.errors import InputError
from torchfclust.io.formats.detect import open_table
from torchfclust.io.layout.metadata import Fields, coordinate_columns, metadata_fields
from torchfclust.io.options import Options
from torchfclust.io.parsing import names
from torchfclust.io.parsing.table import Table
from torchfclust.io.read_report import ReadReport


def id_key(name: str) -> str:
    """The form in which ids are compared. macOS file names store accents apart from letters."""
    return unicodedata.normalize("NFC", name)


def open_side_table(path: Path, options: Options, report: ReadReport) -> Table:
    """It must have a header, but need not share the data's separator or decimal mark."""
    with report.of_file(path, keeps_facts=False) as own:
        return open_table(path, replace(options.conventions(), header=True), own)[0]


def with_metadata(
    fields: Fields, path: Path, table: Table, label: str | None, report: ReadReport
) -> Fields:
    """Where both files give a field, the data's own wins, except for a `label` named here."""
    with report.of_file(path) as own:
        ids = _curve_ids(fields, table, own)
        found = _metadata(table, ids, label, own)
    metadata = found["metadata"] | fields.get("metadata", {})
    if "known_labels" in found and "known_labels" in fields:
        kept, other = (found, fields) if label else (fields, found)
        if other["known_labels"] != kept["known_labels"]:
            metadata["other label"] = other["known_labels"]
        fields["known_labels"] = kept["known_labels"]
    return {"ids": ids} | found | fields | {"metadata": metadata}


def with_coordinates(
    fields: Fields, path: Path, chosen: Sequence[str], options: Options, report: ReadReport
) -> Fields:
    """From the `chosen` columns, or by default those whose names are a system of coordinates."""
    table = open_side_table(path, options, report)
    with report.of_file(path) as own:
        ids, wanted = _curve_ids(fields, table, own), table.find_all(chosen)
        columns, geographic = coordinate_columns(table.names, wanted or range(table.width))
        if len(columns) < len(wanted):
            columns, geographic = wanted, False
        if not columns:
            raise InputError(
                f"{table.row_name(-1)} must head the ids, then lat and lon, or x and y, "
                "or row and col, once each; name other columns with --coord-columns A,B "
                "(coord_columns=...)"
            )
        rows = _match(table, ids, columns)[1]
        if absent := [name for name in ids if name not in rows]:
            raise InputError(f"the file lacks these curves' ids: {list_some(absent)}")
        table = table.with_rows(rows.values())
        coords = table.numbers(columns)
        for row, at in np.argwhere(np.isnan(coords))[:1].tolist():
            raise table.error(row, columns[at], "is not a coordinate; use a decimal number")
        for row in np.flatnonzero(geographic & (np.abs(coords[:, 0]) > 90))[:1].tolist():
            raise InputError(f"curve {ids[row]!r} has latitude {coords[row, 0]:g}, beyond a pole")
        own.fact(f"coordinates from {', '.join(map(table.title, columns))}")
    return {"ids": ids} | fields | {"coords": coords, "geographic": geographic}


def _metadata(table: Table, ids: list[str], label: str | None, report: ReadReport) -> Fields:
    """A curve that the table lacks gets empty metadata."""
    id_column, rows = _match(table, ids, [])
    columns = [at for at in range(table.width) if at != id_column]
    label_column = None if label is None else table.find(label)
    found = metadata_fields(table.with_rows(rows.values()), columns, label_column, report)
    if not (absent := [name for name in ids if name not in rows]):
        return found
    consequence = ", so no coordinates are taken from it" if "coords" in found else ""
    report.notice(f"the file lacks these curves' ids{consequence}: {list_some(absent)}")

    def padded(cells: list[str]) -> list[str]:
        given = dict(zip(rows, cells, strict=True))
        return [given.get(name, "") for name in ids]

    labels = {"known_labels": padded(found["known_labels"])} if "known_labels" in found else {}
    return labels | {"metadata": {name: padded(cells) for name, cells in found["metadata"].items()}}


def _curve_ids(fields: Fields, table: Table, report: ReadReport) -> list[str]:
    """Curves without ids are 0, 1, ... if the table has those ids, and else its rows in order."""
    if "ids" in fields:
        return list(dict.fromkeys(fields["ids"]))
    numbers, column = [str(row) for row in range(len(fields["values"]))], _id_column(table)
    if column is not None and set(numbers) <= set(table.column(column)):
        return numbers
    if len(table) != len(numbers):
        raise InputError(
            f"the curves have no ids, so rows are matched in order, "
            f"but there are {len(table):,} rows for {len(numbers):,} curves"
        )
    report.notice("the curves have no ids, so its rows are matched with them in order")
    return numbers if column is None else table.column(column)


def _id_column(table: Table) -> int | None:
    named = [at for at, name in enumerate(table.names) if names.names_ids(name)]
    named.sort(key=lambda at: names.names_index(table.names[at]))
    unfamiliar = [0] * (not names.is_familiar(table.names[0]) and table.width > 1)
    return next(filter(table.is_unique, named + unfamiliar), None)


def _match(table: Table, ids: list[str], taken: list[int]) -> tuple[int | None, dict[str, int]]:
    """The column that has most of the ids, and the row of each id found, in the order of `ids`."""
    wanted = set(map(id_key, ids))
    is_unnamed = ids == [str(row) for row in range(len(table))]
    if is_unnamed and _id_column(table) is None and not any(map(names.names_ids, table.names)):
        return None, {name: row for row, name in enumerate(ids)}

    def score(at: int) -> tuple[int, bool]:
        name = table.names[at]
        is_named = names.names_ids(name) and not names.names_index(name)
        # Whole numbers under any other name can match by chance.
        is_eligible = at == 0 or names.names_ids(name) or table.is_text[at]
        return is_eligible * len(wanted.intersection(map(id_key, table.column(at)))), is_named

    column = max((at for at in range(table.width) if at not in taken), key=score, default=0)
    rows: dict[str, int] = {}
    for row, name in enumerate(map(id_key, table.column(column))):
        if name in wanted and rows.setdefault(name, row) != row:
            raise table.error(row, column, f"repeats the id in {table.row_name(rows[name])}")
    if not rows or column in taken:
        raise InputError(f"the file lacks all the curves' ids: {list_some(ids)}")
    if (corner := id_key(table.names[column])) in wanted - rows.keys():
        raise InputError(f"{table.row_name(-1)} is of curve {corner!r}; put a header above it")
    return column, {name: rows[id_key(name)] for name in ids if id_key(name) in rows}
