"""The entry point: from a path to curves, or to one line that says what is wrong."""

from collections.abc import Iterable
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

from torchfclust.data import Curves, Data, as_curves
from torchfclust.data.convert import from_fields, to_fields
from torchfclust.errors import InputError
from torchfclust.io.formats.detect import side_file
from torchfclust.io.layout.metadata import Fields
from torchfclust.io.options import Column, Columns, Options, as_separator, as_texts, give
from torchfclust.io.parsing.numbers import plain_allocator
from torchfclust.io.read_report import Account, Source, blamed_on
from torchfclust.io.side_files import joining
from torchfclust.io.sources import read_source


@plain_allocator()
def read_curves(
    path: Source,
    *,
    meta: Source | bool = True,
    coords: Source | None = None,
    coord_columns: Columns | None = None,
    covariates: Source | Iterable[Source] | None = None,
    neighbors: Source | None = None,
    layout: str | None = None,
    header: bool | None = None,
    id: Columns | None = None,
    x: Columns | None = None,
    y: Columns | None = None,
    label: Column | None = None,
    columns: Columns | None = None,
    sheet: str | int | None = None,
    variable: str | None = None,
    skip: int = 0,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    missing: str | float | Iterable[str | float] | None = None,
    dates: str | None = None,
) -> Data:
    """Read `Curves` from a wide table, or `Profiles` from a long one.

    The result's `account` says what was understood, and each guess is also a `Notice`. The
    arguments from `layout` on settle what a file leaves open; docs/files.md has the rules. A
    column is given by its name or, where no header is a number, by its number from 1.

    Args:
        path: a text table, perhaps compressed; an xlsx, Parquet, .npy, .npz, .pt, .mat or .ts
            file; or a folder with a file for each curve.
        meta: a table with a row for each id. Its label, coordinates and other columns are kept.
            The default is NAME.meta.csv beside NAME.csv, if it is there; False reads none.
        coords: the same, but only its lat and lon, or x, y and perhaps z, or row and col.
        coord_columns: other columns to take as coordinates, of `coords` or else of `meta`.
        covariates: tables of curves with the same ids and grid, named by their files' stems.
        neighbors: rows of two ids, or of an id and all its neighbours.
        layout: "rows" or "columns", for where a wide table has its curves, or "long".
        header: whether the first row is a header.
        id: the column of ids, or several that together name a curve, or False for none.
        x, y: a long table's predictors and responses. With curves in columns, `x` is the grid.
        label: the column of known classes, in `meta` if that has it.
        columns: those that hold the values, by name or as ranges such as "Jan:Dec".
        sheet: of a workbook.
        variable: the array of curves, in a file that has several.
        skip: rows above the table.
        encoding: of text that is not Unicode, such as "cp1251".
        separator: a mark, "tab" or "space".
        decimal: "." or ",".
        missing: more words or numbers that stand for no value, such as -999.
        dates: "day-first" or "month-first".

    Raises:
        InputError: a file cannot be read, or could be read in more than one way. Rows and
            columns in the message count from 1, as in a spreadsheet.
    """
    options = Options(
        layout=layout,
        header=header,
        id=None if id is None or id is True else as_texts(None if id is False else id),
        x=as_texts(x),
        y=as_texts(y),
        label=None if label is None else str(label),
        columns=as_texts(columns),
        sheet=None if sheet is None else str(sheet),
        variable=variable,
        skip=skip,
        encoding=encoding,
        separator=as_separator(separator),
        decimal=decimal,
        missing=as_texts(missing),
        dates=dates,
    )
    is_one = isinstance(covariates, str | PathLike) or getattr(covariates, "ndim", 1) > 1
    several: Any = [covariates] if is_one else covariates or ()
    further = [_as_path("covariates", each) for each in several]
    path = _as_path("path", path)
    place_columns, account = as_texts(coord_columns), Account()
    given_meta = None if meta is None or isinstance(meta, bool) else _as_path("meta", meta)
    coords = None if coords is None else _as_path("coords", coords)
    neighbors = None if neighbors is None else _as_path("neighbors", neighbors)
    found_meta = side_file(path) if meta is True or meta is None else None
    others = [each for each in (given_meta, coords, neighbors, *further) if each is not None]

    fields = _with_side_file(path, given_meta, found_meta, others, options, account)
    if coords is not None or place_columns:
        places = coords or given_meta or found_meta or path
        fields = joining.with_places(fields, places, place_columns, options, account)
    with blamed_on(path):
        data = from_fields(fields)
        if further or neighbors is not None:
            data = as_curves(data)
    if isinstance(data, Curves) and (further or neighbors is not None):
        fields = to_fields(data)
        if further:
            fields |= joining.covariate_fields(data, further, options, account)
        if neighbors is not None:
            fields |= joining.neighbor_fields(data, neighbors, options, account)
        data = Curves(**fields)
    data.account = account.tell(path, data)
    return data


def _as_path(name: str, source: object) -> Path:
    if not isinstance(source, str | PathLike):
        raise InputError(
            f"read_curves takes a file's name for {name}, not {type(source).__name__}: "
            "give data that are in memory to Curves or, if they are a long table, to Profiles"
        )
    return Path(source)


def _with_side_file(
    path: Source,
    given: Path | None,
    found: Path | None,
    others: list[Path],
    options: Options,
    account: Account,
) -> Fields:
    """A fault in a side file that was only found is a notice, since nobody asked for that file."""

    def curves(options: Options) -> Fields:
        with blamed_on(path):
            return read_source(Path(path), options, account, others)

    meta = given or found
    if meta is None:
        return curves(options)
    fields = None
    try:
        table = joining.side_table(meta, options, account)
        names = [name.casefold() for name in table.names]
        label = options.label if (options.label or "").casefold() in names else None
    except InputError as error:
        fault = error
    else:
        fields = curves(replace(options, label=None) if label else options)
        try:
            return joining.with_metadata(fields, meta, table, label, account)
        except InputError as error:
            fault = error
    if given or options.label:
        raise fault
    account.doubt(f"{fault}; it is not used, and {give('meta', False)} leaves it unread")
    return fields or curves(options)
