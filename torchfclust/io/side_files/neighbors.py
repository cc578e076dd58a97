"""Which curves are next to which: pairs of ids, lists of them, or a matrix of 0 and 1."""

import re
from collections.abc import Iterator, Sequence
from itertools import compress, takewhile
from pathlib import Path

from torchfclust.errors import InputError
from torchfclust.io.formats.detect import open_records
from torchfclust.io.options import Options
from torchfclust.io.parsing import names
from torchfclust.io.parsing.numbers import is_missing
from torchfclust.io.parsing.records import Records
from torchfclust.io.read_report import ReadReport, quoted
from torchfclust.io.side_files.tables import id_key

Rows = dict[int, list[str]]
"""Cells by their row's number in the file."""

_LIST_MARKS = re.compile(r"""[\s,;|:\[\]()'"]+""")
_WEIGHT = re.compile(r"w|weights?|dist(ance)?|length|count|n", re.IGNORECASE)
_IS_LINK = {"0": False, "0.0": False, "FALSE": False, "1": True, "1.0": True, "TRUE": True}


def read_neighbors(
    path: Path, ids: Sequence[str], options: Options, report: ReadReport
) -> list[list[int]]:
    """Each curve's neighbours' row numbers. A pair need be given only one way round."""
    if path.suffix.lower() == ".gal":  # its neighbour counts would be mistaken for ids
        raise InputError(f"{path}: GAL files are not read; give a table of pairs of ids")
    with report.of_file(path, keeps_facts=False) as own:
        records = open_records(path, options.conventions(), own)
    with report.of_file(path) as own:
        return _neighbors(records, ids, own)


def _neighbors(records: Records, ids: Sequence[str], report: ReadReport) -> list[list[int]]:
    curve_of = {id_key(name): row for row, name in enumerate(ids)}
    rows = {
        number: cells
        for at, number in enumerate(records.numbers)
        if any(cells := list(map(id_key, records.cells(at))))
        and (cells[0] in curve_of or not cells[0].startswith("#"))
    }
    if not rows:
        raise InputError("the file is empty")
    neighbors: list[set[int]] = [set() for _ in ids]
    lists = _from_matrix(rows, curve_of) or _without_header(rows, curve_of, report)
    for number, cells in lists.items():
        curve, *others = _curves_in(cells, number, curve_of)
        for other in set(others) - {curve}:
            neighbors[curve].add(other)
            neighbors[other].add(curve)
    if not any(neighbors):
        raise InputError(f"no row names two of the curves, whose ids are {quoted(ids, 3)}")
    pairs = sum(map(len, neighbors)) // 2
    report.fact(f"{pairs:,} pair{'s' * (pairs > 1)} of neighbours")
    if alone := [name for name, others in zip(ids, neighbors, strict=True) if not others]:
        report.notice(f"these curves have no neighbour: {quoted(alone)}")
    return list(map(sorted, neighbors))


def _from_matrix(rows: Rows, curve_of: dict[str, int]) -> Rows | None:
    """Each row as an id and its neighbours. A matrix without ids follows the curves' order."""
    (_, header), *rest = rows.items()
    if len(rows) == len(header) == len(curve_of) > 2:
        columns = list(curve_of)
        body = {at: [own, *rows[at]] for at, own in zip(rows, columns, strict=True)}
    else:
        columns, body = header[-len(rest) :], dict(rest)
    is_square = all(len(cells) == len(body) + 1 > 2 for cells in body.values())
    if not is_square or any(set(cells[1:]) - _IS_LINK.keys() for cells in body.values()):
        return None
    return {
        number: [own, *compress(columns, map(_IS_LINK.get, marks))]
        for number, (own, *marks) in body.items()
    }


def _without_header(rows: Rows, curve_of: dict[str, int], report: ReadReport) -> Rows:
    """The rows below any header, with the cells of weights, remarks and row numbers emptied."""
    above = list(takewhile(lambda number: not _has_any(rows[number], curve_of), rows))
    body = {number: cells for number, cells in rows.items() if number > max(above, default=0)}
    if not above:
        return body
    titles = quoted((" ".join(rows[number]).strip() for number in above), 3)
    (report.notice if above[1:] else report.fact)(f"passed over, above the ids: {titles}")
    header = rows[above[-1]]
    unused = [
        at
        for at, name in enumerate(header[2:], start=2)
        if _WEIGHT.fullmatch(name)
        or (name and not any(_has_any(cells[at:][:1], curve_of) for cells in body.values()))
    ]
    if ignored := [header[at] for at in unused]:
        report.notice(f"not used, as every pair counts alike: {quoted(ignored)}")
    unused += [0] * (names.names_index(header[0]) and len(header) - len(unused) > 2)
    return {
        number: ["" if at in unused else cell for at, cell in enumerate(cells)]
        for number, cells in body.items()
    }


def _ids_in(cell: str, curve_of: dict[str, int]) -> list[str]:
    """A cell is one id, or a list of them. Some ids have spaces of their own."""
    if cell in curve_of:
        return [cell]
    by_marks = [name.strip(" []()'\"") for name in re.split("[,;|]", cell)]
    for split in (by_marks, _LIST_MARKS.split(cell)):
        if any(name in curve_of for name in split):
            return split
    return by_marks


def _has_any(cells: list[str], curve_of: dict[str, int]) -> bool:
    return any(name in curve_of for cell in cells for name in _ids_in(cell, curve_of))


def _curves_in(cells: list[str], number: int, curve_of: dict[str, int]) -> Iterator[int]:
    for column, cell in enumerate(cells, start=1):
        for name in _ids_in(cell, curve_of):
            if name in curve_of:
                yield curve_of[name]
            elif not is_missing(name):
                raise InputError(f"row {number}, column {column}: {name!r} is not a curve's id")
    if not _has_any(cells, curve_of):
        raise InputError(f"row {number} has no curve's id")
