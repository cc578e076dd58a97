"""Open the further files of a read, and add what each holds to the curves' fields."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from torchfclust.data import Curves, as_curves
from torchfclust.data.convert import from_fields
from torchfclust.errors import InputError
from torchfclust.io.formats.detect import open_records, open_table, stem
from torchfclust.io.layout.metadata import Fields
from torchfclust.io.options import Options
from torchfclust.io.parsing.table import Table
from torchfclust.io.read_report import Account, quoted
from torchfclust.io.side_files import by_id
from torchfclust.io.side_files.neighbors import neighbors_of
from torchfclust.io.sources import read_source


def side_table(path: Path, options: Options, account: Account) -> Table:
    """A table with a header and a row for each curve. It may be spelled in a way of its own."""
    own = replace(options.spelling(), header=True)
    with account.of_file(path, tells_facts=False) as opening:
        return open_table(path, own, opening).table


def with_metadata(
    fields: Fields, path: Path, table: Table, label: str | None, account: Account
) -> Fields:
    """Unless `label` is given, the curves' own file has the last word."""
    with account.of_file(path) as own:
        fields = _with_ids(fields, table, own)
        found = by_id.metadata_of(table, _ids(fields), label, own)
    metadata = found["metadata"] | fields.get("metadata", {})
    if "known_labels" in found and "known_labels" in fields:
        kept, other = (found, fields) if label else (fields, found)
        if other["known_labels"] != kept["known_labels"]:
            metadata["other label"] = other["known_labels"]
        found["known_labels"] = fields["known_labels"] = kept["known_labels"]
    return found | fields | {"metadata": metadata}


def with_places(
    fields: Fields, path: Path, columns: Sequence[str], options: Options, account: Account
) -> Fields:
    table = side_table(path, options, account)
    with account.of_file(path) as own:
        fields = _with_ids(fields, table, own)
        return fields | by_id.places_of(table, _ids(fields), columns, own)


def neighbor_fields(curves: Curves, path: Path, options: Options, account: Account) -> Fields:
    if path.suffix.lower() == ".gal":  # whose counts would pass for ids
        raise InputError(f"{path}: GAL files are not read; give a table of pairs of ids")
    with account.of_file(path, tells_facts=False) as opening:
        records = open_records(path, options.spelling(), opening)
    with account.of_file(path) as own:
        return {"neighbors": neighbors_of(records, curves.ids, own)}


def covariate_fields(
    curves: Curves, paths: Sequence[Path], options: Options, account: Account
) -> Fields:
    tables = []
    for path in paths:
        with account.of_file(path, tells_facts=False) as own:
            covariate = as_curves(from_fields(read_alike(path, options, own)))
            tables.append(by_id.covariate_of(covariate, curves, own))
    names = [stem(path) for path in paths]
    if len(set(names)) < len(names):
        names = list(map(str, paths))
    account.fact(f"covariates: {quoted(names, 20)}")
    return {"covariates": np.stack(tables, 1), "covariate_names": names}


def read_alike(path: Path, options: Options, account: Account) -> Fields:
    """As the first file was read or, if that does not fit, as this file itself suggests."""
    first, second = Account(), Account()
    try:
        fields = read_source(path, options, first)
    except InputError as fault:
        try:
            fields, first = read_source(path, options.spelling(), second), second
        except InputError:
            raise fault from None
    account.adopt(first)
    return fields


def _ids(fields: Fields) -> list[str]:
    return list(dict.fromkeys(fields["ids"]))


def _with_ids(fields: Fields, table: Table, account: Account) -> Fields:
    if "ids" in fields:
        return fields
    return fields | {"ids": by_id.ids_for_unnamed(table, len(fields["values"]), account)}
