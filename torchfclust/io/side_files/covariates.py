"""Functional covariates: more tables of curves, with the same ids and grid."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from torchfclust.data import Curves, as_curves, list_some
from torchfclust.data.convert import from_fields
from torchfclust.errors import InputError
from torchfclust.io.formats.detect import stem
from torchfclust.io.layout.metadata import Fields
from torchfclust.io.options import Options
from torchfclust.io.parsing.numbers import Floats, is_number
from torchfclust.io.parsing.positions import positions
from torchfclust.io.read_report import ReadReport, ends, quoted
from torchfclust.io.side_files.tables import id_key
from torchfclust.io.sources import read_source


def read_covariates(
    paths: Sequence[Path], curves: Curves, options: Options, report: ReadReport
) -> Fields:
    tables = []
    for path in paths:
        with report.of_file(path, keeps_facts=False) as own:
            covariate = as_curves(from_fields(_read(path, options, own)))
            _require_same_points(covariate, curves)
            tables.append(_in_order(covariate, curves.ids, own))
    names = [stem(path) for path in paths]
    if len(set(names)) < len(names):
        names = list(map(str, paths))
    report.fact(f"covariates: {quoted(names, 20)}")
    return {"covariates": np.stack(tables, 1), "covariate_names": names}


def _read(path: Path, options: Options, report: ReadReport) -> Fields:
    """With the curves' options or, if they do not fit, with the layout that this file suggests."""
    try:
        return read_source(path, options, report)
    except InputError as fault:
        report.notices.clear()
        try:
            return read_source(path, options.conventions(), report)
        except InputError:
            raise fault from None


def _in_order(covariate: Curves, ids: Sequence[str], report: ReadReport) -> Floats:
    """(n, m) the covariate's values, with a row for each of the ids."""
    own = {id_key(name): row for row, name in enumerate(covariate.ids)}
    rows = [own.get(id_key(name)) for name in ids]
    others = [covariate.ids[row] for row in sorted(set(range(len(covariate))).difference(rows))]
    if absent := [name for name, row in zip(ids, rows, strict=True) if row is None]:
        hint = f"; it has these instead: {list_some(others)}" if others else ""
        raise InputError(f"the file lacks these curves' ids: {list_some(absent)}{hint}")
    if others:
        report.notice(f"these ids are of no curve, and are passed over: {list_some(others)}")
    return covariate.values.numpy()[np.array(rows)]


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
    """The points' positions, or None if their names give only an order."""
    found = positions(curves.columns, ".", None)
    if found and found.kind == "date":
        return found.values
    grid = curves.grid.numpy()
    is_default = (grid == np.arange(len(grid))).all() and not is_number(curves.columns[0])
    return None if is_default else grid
