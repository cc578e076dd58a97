"""Join a table of places to curves, by id."""

import math
from collections.abc import Iterator

from torchfclust.data import Curves, list_some
from torchfclust.data.convert import to_fields
from torchfclust.errors import InputError
from torchfclust.io.cells import cell_error
from torchfclust.io.rows import Row

_SPELLINGS = {"latitude": "lat", "longitude": "lon", "long": "lon", "lng": "lon"}


def with_places(curves: Curves, rows: Iterator[Row]) -> Curves:
    """The first column holds the ids. Rows of other curves are passed over."""
    header = next(rows, None)
    if header is None:
        raise InputError("the file is empty")
    names = [_SPELLINGS.get(cell.lower(), cell.lower()) for cell in header.cells]
    geographic = {"lat", "lon"} <= set(names[1:])
    wanted = ["lat", "lon"] if geographic else ["x", "y", *["z"] * ("z" in names)]
    if any(names[1:].count(name) != 1 for name in wanted):
        raise InputError(
            f"row {header.number} must head the ids, then lat and lon, or x and y, once each"
        )
    columns, needed = [names.index(name, 1) for name in wanted], set(curves.ids)
    places: dict[str, list[float]] = {}
    for row in rows:
        if row.first in places:
            raise cell_error(row.number, 1, row.first, "repeats an id")
        if row.first in needed:
            places[row.first] = [_coordinate(row, column) for column in columns]
    if absent := [name for name in curves.ids if name not in places]:
        raise InputError(f"the first column lacks these curves' ids: {list_some(absent)}")
    fields = to_fields(curves)
    fields.update(coords=[places[name] for name in curves.ids], geographic=geographic)
    return Curves(**fields)


def _coordinate(row: Row, column: int) -> float:
    text = row.cells[column]
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value) or "_" in text:
        raise cell_error(row.number, column + 1, text, "is not a coordinate; use a decimal number")
    return value
