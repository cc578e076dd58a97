"""What a table says about each curve besides its values: a label, coordinates and metadata."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from torchfclust.errors import InputError
from torchfclust.io.options import give
from torchfclust.io.parsing import names
from torchfclust.io.parsing.numbers import UNKNOWN_WORDS, Floats, is_number
from torchfclust.io.parsing.table import Table
from torchfclust.io.read_report import ReadReport

Fields = dict[str, Any]
"""Arguments of `Curves` or `Profiles`."""

_SPELLINGS = {"latitude": "lat", "longitude": "lon", "long": "lon", "lng": "lon", "column": "col"}
_SYSTEMS = (("lat", "lon"), ("x", "y", "z"), ("x", "y"), ("row", "col"))
_MISSING_CODES = (-999.0, -999.9, -999.99, -9999.0, -99999.0, 9999.0, 99999.0)


def metadata_fields(
    table: Table, columns: list[int], label: int | None, report: ReadReport
) -> Fields:
    """From a table with a row for each curve. `label` is by default the best named column."""
    headers = table.names
    if label is None:
        label = _label_column(headers, columns)
    metadata: dict[str, list[str]] = {}
    fields: Fields = {"metadata": metadata}
    if label is not None and any(labels := list(map(_as_label, table.column(label)))):
        fields["known_labels"] = labels
        report.fact(f"labels from {table.title(label)}")
    for at in columns:
        if at != label and not (at == 0 and names.names_index(headers[at])):
            is_named = table.has_header and headers[at] and headers[at] not in metadata
            metadata[headers[at] if is_named else table.column_name(at)] = table.column(at)

    places, geographic = coordinate_columns(headers, columns)
    if places:
        titles = ", ".join(map(table.title, places))
        coords = np.column_stack([table.cells.notation.parse(table.column(at))[0] for at in places])
        is_bad = ~np.isfinite(coords)
        is_bad[:, 0] |= geographic & (np.abs(coords[:, 0]) > 90)
        if not is_bad.any():
            fields |= {"coords": coords, "geographic": geographic}
            report.fact(f"coordinates from {titles}")
        elif any(table.column(places[0])):
            row, at = np.argwhere(is_bad)[0].tolist()
            fault = table.error(row, places[at], "is not a coordinate")
            report.notice(f"{fault}, so {titles} are only metadata")
    return fields


def _label_column(headers: Sequence[str], columns: Iterable[int]) -> int | None:
    ranks = {at: rank for at in columns if (rank := names.label_rank(headers[at])) is not None}
    beside_x = [at for at in columns if headers[at].lower() in ("x", "y")]
    if not ranks and [headers[at].lower() for at in beside_x] == ["y"]:
        return beside_x[0]
    return min(ranks, key=ranks.__getitem__, default=None)


def coordinate_columns(headers: Sequence[str], columns: Iterable[int]) -> tuple[list[int], bool]:
    """The first coordinate system's columns (none if one repeats), and whether it is lat/lon."""
    found: dict[str, list[int]] = {}
    for at in columns:
        name = headers[at].lower().partition("(")[0].partition("[")[0].strip()
        found.setdefault(_SPELLINGS.get(name, name), []).append(at)
    for system in _SYSTEMS:
        if all(name in found for name in system):
            is_clear = all(len(found[name]) == 1 for name in system)
            return [found[name][0] for name in system] * is_clear, system[0] == "lat"
    return [], False


def measurements(table: Table, columns: Sequence[int], report: ReadReport) -> Floats:
    """The columns' values, with NaN for any number that the user declared to mean missing."""
    values, notation = table.numbers(columns), table.cells.notation
    if not values.size:
        raise InputError("the table has no numbers that could be curves")
    for code in notation.parse(list(filter(is_number, notation.missing)))[0]:
        values[values == code] = np.nan
    for extreme in (np.fmin.reduce(values, None), np.fmax.reduce(values, None)):
        is_code = extreme in _MISSING_CODES
        if is_code and not (np.abs(values[values != extreme]) > abs(extreme) / 2).any():
            report.notice(
                f"{extreme:g} is read as a value; if it stands for none, "
                f"give --missing={extreme:g} (missing={extreme:g})"
            )
    return values


def joined_ids(table: Table, columns: list[int]) -> list[str]:
    """Each row's id. Those of several columns are joined by slashes."""
    parts = [table.column(at) for at in columns]
    ids = parts[0]
    if len(parts) > 1:
        ids = ["/".join(filter(None, cells)) for cells in zip(*parts, strict=True)]
    if "" in ids:
        problem = f"is an empty id; fill it in, or give {give('id', 'COLUMN')}"
        raise table.error(ids.index(""), columns[0], problem)
    return ids


def _as_label(cell: str) -> str:
    """The UCR archive writes class 1 as 1.0000000e+00."""
    if cell.lower() in UNKNOWN_WORDS:
        return ""
    try:
        return str(int(float(cell))) if "." in cell and float(cell).is_integer() else cell
    except ValueError:
        return cell
