"""The command line's flags for reading files. Each is an argument of `read_curves`."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torchfclust as tfc
from torchfclust.errors import InputError, notify

if TYPE_CHECKING:
    from torchfclust.data import Data

_CONVENTIONS = ("encoding", "missing", "dates")
_READING = (
    *("layout", "header", "id", "x", "y", "label", "columns", "sheet", "variable", "skip"),
    *("separator", "decimal", *_CONVENTIONS),
)
_SIDE_FILES = ("meta", "coords", "coord_columns", "covariates", "neighbors")


def read(options: argparse.Namespace) -> "Data":
    curves = tfc.read_curves(options.data, **_given(options, (*_READING, *_SIDE_FILES)))
    if not options.stack:
        return curves
    return tfc.stack([curves, *(_read_alike(path, options) for path in options.stack)])


def data_sets(options: argparse.Namespace) -> "dict[str, Path | Data]":
    """By name. Without flags these stay paths, so that one bad file does not stop `fit_many`."""
    from torchfclust.data import list_some
    from torchfclust.io.formats.detect import is_data_file, is_side_file, stem

    everything = [path for path in sorted(options.folder.glob("*")) if not is_side_file(path)]
    readable = list(filter(is_data_file, everything))
    files = [path for path in everything if path.suffix == ".csv"] or readable
    if not files:
        raise InputError(f"{options.folder} is not a folder with .csv files or other tables in it")
    if others := [path.name for path in readable if path not in files]:
        notify(f"the folder has .csv files, so these are passed over: {list_some(others)}")
    names = [stem(path) for path in files]
    if len(set(names)) < len(names):
        names = [path.name for path in files]
    flags = _given(options, _READING)
    return {
        name: tfc.read_curves(path, **flags) if flags else path
        for name, path in zip(names, files, strict=True)
    }


def add_side_files(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("side files, matched with the curves by id")

    def add(flag: str, text: str, **more: Any) -> None:
        group.add_argument(flag, type=Path, metavar="FILE", help=text, **more)

    add("--meta", "labels, places and other columns (default: NAME.meta.csv beside the data)")
    group.add_argument(
        "--no-meta", dest="meta", action="store_const", const=False, help="read no such file"
    )
    add("--coords", "places: id,lat,lon or id,x,y or id,row,col")
    group.add_argument("--coord-columns", metavar="A,B", help="the columns that are the places")
    add("--covariate", "explanatory curves; repeatable", dest="covariates", action="append")
    add("--neighbors", "rows of two ids, or of an id and all its neighbours")
    add("--stack", "more points of the same curves, joined end to end", action="append")


def add_reading_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("what a file leaves open").add_argument
    add("--layout", choices=("rows", "columns", "long"), help="where the curves are")
    add("--header", action=argparse.BooleanOptionalAction, help="whether the first row is one")
    add("--id", action="append", metavar="COLUMN", help="the ids; several together name a curve")
    add("--no-id", action="store_true", help="no column holds ids")
    add("--x", action="append", metavar="COLUMN", help="a long table's positions; repeatable")
    add("--y", action="append", metavar="COLUMN", help="a long table's values; repeatable")
    add("--label", metavar="COLUMN", help="known classes, to compare with the clusters")
    add("--columns", action="append", metavar="A,B,C:Z", help="the columns that hold the values")
    add("--sheet", metavar="NAME", help="of a workbook")
    add("--variable", metavar="NAME", help="the array of curves in a .npz, .pt or .mat file")
    add("--skip", type=int, metavar="ROWS", help="rows above the table")
    add("--encoding", metavar="NAME", help="of text that is not Unicode, such as cp1251")
    add("--separator", metavar="MARK", help="a punctuation mark, tab or space")
    add("--decimal", choices=(".", ","), metavar="MARK", help="a point or a comma")
    add("--missing", action="append", metavar="WORD", help="stands for no value; repeatable")
    add("--dates", choices=("day-first", "month-first"), help="how to read 01/02/2024")


def _given(options: argparse.Namespace, names: tuple[str, ...]) -> dict[str, Any]:
    given = {name: getattr(options, name) for name in names if getattr(options, name) is not None}
    if options.no_id and "id" in names:
        if "id" in given:
            raise InputError("give --id or --no-id, not both")
        given["id"] = False
    return given


def _read_alike(path: Path, options: argparse.Namespace) -> "Data":
    """With the first file's flags or, if they do not fit, as the file itself suggests."""
    try:
        return tfc.read_curves(path, meta=False, **_given(options, _READING))
    except InputError as fault:
        try:
            return tfc.read_curves(path, meta=False, **_given(options, _CONVENTIONS))
        except InputError:
            raise fault from None
