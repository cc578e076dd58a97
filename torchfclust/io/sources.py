"""Read one file or folder of curves, in whichever layout it has."""

from collections.abc import Collection
from pathlib import Path

import numpy as np

from torchfclust.errors import InputError
from torchfclust.io.folder import read_folder
from torchfclust.io.formats.detect import open_table
from torchfclust.io.layout.long import is_long, read_long
from torchfclust.io.layout.metadata import Fields
from torchfclust.io.layout.orientation import has_curves_in_columns, with_curves_in_rows
from torchfclust.io.layout.wide import read_wide
from torchfclust.io.options import Options
from torchfclust.io.read_report import Account


@np.errstate(all="ignore")  # values are judged before any infinity among them is refused
def read_source(
    path: Path, options: Options, account: Account, others: Collection[Path] = ()
) -> Fields:
    """`others` are files that are no curves, though they may lie in the folder."""
    if path.is_dir():
        return read_folder(path, others, options, account)
    table, options, parts = open_table(path, options, account)
    if not len(table):
        raise InputError(f"there are no curves below the header in {table.row_name(-1)}")
    if is_long(table, options):
        return read_long(table, options, account)
    if has_curves_in_columns(table, options, account):
        table, options = with_curves_in_rows(table, options, account), options.spelling()
    fields = read_wide(table, options, account)
    if parts > 1:
        account.fact(f"{parts} dimensions, stacked end to end")
        fields["parts"] = [fields["values"].shape[1] // parts] * parts
    return fields
