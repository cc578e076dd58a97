"""The entry point: from a path to curves, or to one line that says what is wrong."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

from torchfclust.data import Curves, Data, as_curves
from torchfclust.data.convert import from_fields, to_fields
from torchfclust.errors import InputError
from torchfclust.io.formats.detect import find_side_file
from torchfclust.io.layout.metadata import Fields
from torchfclust.io.options import Column, Columns, Options, as_separator, as_texts, give
from torchfclust.io.parsing.numbers import plain_allocator
from torchfclust.io.read_report import ReadReport, Source, errors_naming
from torchfclust.io.side_files import tables
from torchfclust.io.side_files.covariates import read_covariates
from torchfclust.io.side_files.neighbors import read_neighbors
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

    The result's `account` is the read report, which says how the file was interpreted. Each guess
    is also a `Notice`. The arguments from `layout` on settle ambiguities (see docs/files.md). A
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
        sheet: a workbook's sheet, by name or by number from 1.
        variable: the array of curves, in a file that has several.
        skip: rows above the table.
        encoding: that of text that is not Unicode, such as "cp1251".
        separator: a punctuation mark, "tab" or "space".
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
    covariate_paths = [_as_path("covariates", each) for each in several]
    path, report = _as_path("path", path), ReadReport()
    given_meta = None if meta is None or isinstance(meta, bool) else _as_path("meta", meta)
    coords = None if coords is None else _as_path("coords", coords)
    neighbors = None if neighbors is None else _as_path("neighbors", neighbors)
    meta_path = find_side_file(path) if meta is True or meta is None else given_meta
    side_files = list(filter(None, (given_meta, coords, neighbors, *covariate_paths)))

    def read(options: Options) -> Fields:
        with errors_naming(path):
            return read_source(path, options, report, side_files)

    if meta_path is None:
        fields = read(options)
    else:
        fields = _read_with_metadata(read, meta_path, bool(given_meta), options, report)
    if (chosen := as_texts(coord_columns)) or coords:
        source = coords or meta_path or path
        fields = tables.with_coordinates(fields, source, chosen, options, report)
    with errors_naming(path):
        data = from_fields(fields)
        if covariate_paths or neighbors:
            data = as_curves(data)
    if isinstance(data, Curves) and (covariate_paths or neighbors):
        fields = to_fields(data)
        if covariate_paths:
            fields |= read_covariates(covariate_paths, data, options, report)
        if neighbors:
            fields["neighbors"] = read_neighbors(neighbors, data.ids, options, report)
        data = Curves(**fields)
    data.account = report.publish(path, data)
    return data


def _as_path(name: str, source: object) -> Path:
    if not isinstance(source, str | PathLike):
        raise InputError(
            f"read_curves takes a file's name for {name}, not {type(source).__name__}: "
            "give data that are in memory to Curves or, if they are a long table, to Profiles"
        )
    return Path(source)


def _read_with_metadata(
    read: Callable[..., Fields], meta: Path, is_given: bool, options: Options, report: ReadReport
) -> Fields:
    """An error in a metadata file that was found, and not asked for, is only a notice."""
    fields = None
    try:
        table = tables.open_side_table(meta, options, report)
        names = [name.casefold() for name in table.names]
        label = options.label if (options.label or "").casefold() in names else None
    except InputError as error:
        fault = error
    else:
        fields = read(replace(options, label=None) if label else options)
        try:
            return tables.with_metadata(fields, meta, table, label, report)
        except InputError as error:
            fault = error
    if is_given or options.label:
        raise fault
    report.notice(f"{fault}; it is not used, and {give('meta', False)} leaves it unread")
    return fields or read(options)
