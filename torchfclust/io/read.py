"""The entry point: from a path to curves, or to one line that says what is wrong."""

from collections.abc import Callable, Iterator
from contextlib import closing
from os import PathLike
from pathlib import Path

from torchfclust.data import Curves
from torchfclust.errors import InputError
from torchfclust.io.places import with_places
from torchfclust.io.rows import Row, read_rows
from torchfclust.io.wide import read_wide


def read_curves(path: str | PathLike[str], *, coords: str | PathLike[str] | None = None) -> Curves:
    """Read a UTF-8 CSV file that has a header row, then one row for each curve.

    The first column holds ids, which are kept as text. It may be left out where the header makes
    that plain, as `0,1,2` and `V1,V2,V3` do. Numbers in the header are the grid; names are kept
    in `columns`, with the default grid. Empty cells, NA, NaN, N/A, #N/A and null are missing.

    Args:
        coords: a second CSV file with a row for each curve: its id, and columns headed lat and lon
            (or latitude and longitude), or else x, y and perhaps z. Other columns are passed over.

    Raises:
        InputError: the file is not such a table, or could be read in more than one way. Rows and
            columns in the message count from 1, as in a spreadsheet.
    """
    curves = _read(path, read_wide)
    return curves if coords is None else _read(coords, lambda rows: with_places(curves, rows))


def _read(path: str | PathLike[str], reader: Callable[[Iterator[Row]], Curves]) -> Curves:
    try:
        with closing(read_rows(Path(path))) as rows:
            return reader(rows)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror or error}") from error
