"""Whether a table's first row is a header or a curve."""

import numpy as np

from torchfclust.io.options import give
from torchfclust.io.parsing import names, shape
from torchfclust.io.parsing.numbers import Floats, is_number, is_text
from torchfclust.io.parsing.positions import pattern, positions
from torchfclust.io.parsing.table import Table
from torchfclust.io.read_report import ReadReport

_AMBIGUOUS = (
    "may start a curve, not a header row; "
    f"give {give('header', False)} if it does, and {give('header', True)} if not"
)


def is_header(table: Table, report: ReadReport) -> bool:
    """For a table whose first row is provisionally its header. Raises if that is ambiguous."""
    cells, corner = table.names, table.names[0]
    if not len(table):
        return names.names_ids(corner) or sum(map(is_text, cells)) > 1
    measured = np.flatnonzero(~table.is_text).tolist()
    words = [cells[at] for at in measured if is_text(cells[at])]
    numbered = [at for at in measured if is_number(cells[at])]
    below = table.row(0)[0]
    is_one_of_the_ids = table.is_text[0] and (corner == below or names.same_series(corner, below))
    if len(words) >= len(numbered) or any(map(names.is_familiar, words)):
        return bool(words) or not is_one_of_the_ids
    if corner and not is_one_of_the_ids and (names.is_familiar(corner) or corner in words):
        return True
    found = positions([cells[at] for at in numbered], table.cells.notation.decimal, None)
    if found is None:
        return False
    curves = table.preview[0][:, numbered]
    if not corner:
        # Either the header of R and pandas, or a curve whose first value is missing.
        first = table.preview[0][:, 0]
        return table.is_text[0] or shape.is_monotone(found.values) or shape.is_monotone(first)
    if is_one_of_the_ids:
        is_long = corner == below or pattern(corner) == "date"
        if shape.is_counter(found.values) and len(numbered) > 2 and not is_long:
            raise table.error(-1, 0, _AMBIGUOUS)
        return False
    return _is_grid(table, found.values, curves, report)


def _is_grid(table: Table, row: Floats, curves: Floats, report: ReadReport) -> bool:
    """Whether a first row of numbers is the grid. A monotone curve would look like one too."""
    fits_in = shape.lies_among(row, curves)
    if not shape.is_monotone(row):
        texts = [name for name in table.names if is_number(name)]
        could_be_names = shape.is_whole(row) and len(set(texts)) == len(texts) > 3
        if could_be_names and not fits_in and len(curves) >= shape.ENOUGH_ROWS:
            raise table.error(-1, 0, _AMBIGUOUS)
        return False
    if shape.is_evenly_spaced(row) and not shape.is_evenly_spaced(curves[0]):
        return True
    first = table.row_name(-1)
    has_classes = len(row) > 3 and not table.is_text[0] and shape.is_coded(*curves.T[:2])
    if has_classes and row[0] in curves[:, 0]:
        raise table.error(-1, 0, _AMBIGUOUS)
    monotone = [shape.is_monotone(curve[~np.isnan(curve)]) for curve in curves]
    if not fits_in or (min(curves.shape) >= shape.ENOUGH_ROWS and not any(monotone)):
        report.notice(
            f"{first} is taken as the grid; if it is a curve, give {give('header', False)}"
        )
        return True
    is_short = len(row) + table.is_text[0] < 4
    all_alike = np.mean(monotone) > 0.5
    is_alike = shape.is_whole(row) == shape.is_whole(curves) and (all_alike or is_short)
    if is_alike and not (len(row) > 1 and shape.is_counter(row)):
        report.notice(
            f"{first} is taken as a curve; if it is the grid, give {give('header', True)}"
        )
        return False
    raise table.error(-1, 0, _AMBIGUOUS)
