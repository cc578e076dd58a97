"""Read one file of curves, in whichever layout it has, or a folder with a file for each."""

import re
from collections import Counter
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

import numpy as np

from torchfclust.errors import InputError
from torchfclust.io.formats.detect import is_data_file, open_table, stem
from torchfclust.io.layout.long import is_long, read_axis, read_long
from torchfclust.io.layout.metadata import Fields, measurements
from torchfclust.io.layout.orientation import has_curves_in_columns, with_curves_in_rows
from torchfclust.io.layout.wide import read_wide
from torchfclust.io.options import Options, give
from torchfclust.io.parsing import names, shape
from torchfclust.io.parsing.numbers import Floats
from torchfclust.io.parsing.table import Table
from torchfclust.io.read_report import ReadReport, errors_naming, quoted


@np.errstate(all="ignore")  # the layout is guessed before infinite values are refused
def read_source(
    path: Path, options: Options, report: ReadReport, others: Collection[Path] = ()
) -> Fields:
    """`others` are side files, which are skipped if they lie in the folder."""
    if path.is_dir():
        return _read_folder(path, {other.resolve() for other in others}, options, report)
    table, options = open_table(path, options, report)
    if not len(table):
        raise InputError(f"there are no curves below the header in {table.row_name(-1)}")
    if is_long(table, options):
        return read_long(table, options, report)
    if has_curves_in_columns(table, options, report):
        table, options = with_curves_in_rows(table, options, report), options.conventions()
    fields = read_wide(table, options, report)
    if (parts := options.parts) > 1:
        report.fact(f"{parts} dimensions, stacked end to end")
        fields["parts"] = [fields["values"].shape[1] // parts] * parts
    return fields


def _read_folder(folder: Path, others: set[Path], options: Options, report: ReadReport) -> Fields:
    """A file's name is its id, and a subfolder's is its label."""
    files = _files(folder, others, report)
    curves, notices = [], Counter[str]()
    for file in files:
        own = ReadReport()
        with errors_naming(file.relative_to(folder)):
            curves.append(_read_curve(file, options, own))
        notices.update(own.notices)
    for notice, count in notices.most_common(3):
        report.notice(f"in {count:,} of the files, {notice}")

    ids = [stem(file) for file in files]
    if len(set(ids)) < len(ids):
        ids = [file.relative_to(folder).as_posix() for file in files]
    labels = [file.parent.relative_to(folder).as_posix().strip(".") for file in files]
    report.fact(f"a curve in each file{', labels from the subfolders' * any(labels)}")
    fields: Fields = {"known_labels": labels} if any(labels) else {}
    for name, (x, _) in zip(ids, curves, strict=True):
        if (x is None) != (curves[0][0] is None):
            raise InputError(f"only one of {ids[0]!r} and {name!r} has positions beside its values")
    xs = [np.arange(len(y), dtype=np.float64)[:, None] if x is None else x for x, y in curves]
    ys = [y for _, y in curves]
    is_table = xs[0].shape[1] == ys[0].shape[1] == 1 and shape.is_monotone(xs[0][:, 0])
    if is_table and all(np.array_equal(x, xs[0]) for x in xs):
        order = xs[0][:, 0].argsort()
        return fields | {"values": np.hstack(ys).T[:, order], "grid": xs[0][order, 0], "ids": ids}
    row_ids = np.repeat(ids, list(map(len, ys))).tolist()
    return fields | {"ids": row_ids, "x": np.vstack(xs), "y": np.vstack(ys)}


def _files(folder: Path, others: set[Path], report: ReadReport) -> list[Path]:
    """The data files in natural order, in which 2 comes before 10."""

    def natural(path: Path) -> list[str]:
        return [re.sub(r"\d+", lambda digits: digits[0].zfill(20), part) for part in path.parts]

    shown = [
        path
        for path in sorted(folder.rglob("*"), key=natural)
        if path.is_file()
        and path.resolve() not in others
        and not any(part.startswith((".", "__MACOSX")) for part in path.relative_to(folder).parts)
    ]
    files = list(filter(is_data_file, shown))
    if not files:
        raise InputError("cannot be read: the folder has no file of curves, such as .csv or .txt")
    if len(files) < len(shown):
        left_out = (path.name for path in shown if not is_data_file(path))
        report.notice(f"these files are passed over: {quoted(left_out, 5)}")
    return files


def _read_curve(file: Path, options: Options, report: ReadReport) -> tuple[Floats | None, Floats]:
    """One file's positions (point, predictor), or None, and its values (point, response)."""
    table, options = open_table(file, replace(options, is_one_curve=True), report)
    if not len(table):
        raise InputError("there are no values below the header")
    if len(table) == 1 and table.width > 2 and not options.y:
        fields = read_wide(table, options, report)
        grid = fields.get("grid")
        return None if grid is None else grid[:, None], fields["values"].T
    x, y = _x_and_y(table, options)
    is_bare = options.header is None and not table.has_header and len(table) > 2
    if is_bare and table.row(0) == ["0"] and (table.preview[0][1:] % 1).all():
        report.notice(
            f"the first 0 is read as a value; if it is a header, give {give('header', True)}"
        )
    axes = [read_axis(table, at, options, report) for at in x]
    is_guess = x and not options.x and not names.names_axis(table.names[x[0]])
    if is_guess and not shape.is_monotone(axes[0]):
        raise InputError(
            f"{table.title(x[0])} does not rise or fall, as positions would; give "
            f"{give('x', 'COLUMN')} or {give('y', 'COLUMN')}, or for decimal commas "
            f"{give('separator', ';')}"
        )
    return np.column_stack(axes) if x else None, measurements(table, y, report)


def _x_and_y(table: Table, options: Options) -> tuple[list[int], list[int]]:
    x, y = table.find_all(options.x), table.find_all(options.y)
    free = [at for at in range(table.width) if at not in x + y]
    axes = [at for at in free if names.names_axis(table.names[at])]
    if len(free) > 2 or axes:
        free = [at for at in free if not names.names_ids(table.names[at])]
    if not x and (len(axes) == 1 < table.width or (len(free) == 2 and not y)):
        x = (axes or free)[:1]
    y = y or [at for at in free if at not in x]
    if len(y) != 1 and not options.y:
        raise InputError(
            f"a file in a folder is one curve, but which of {quoted(table.names)} are its "
            f"positions and values? Give {give('x', 'COLUMN')} and {give('y', 'COLUMN')}, "
            "or use fit-many for files of several curves"
        )
    return x, y
