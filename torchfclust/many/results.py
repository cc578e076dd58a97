"""What `fit_many` returns, and the files that it writes."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd
from torch import Tensor

from torchfclust.data import list_some

_COLUMNS = {
    "n_curves": "Int64",
    "n_points": "Int64",
    "n_clusters": "Int64",
    "p_n_clusters": float,
    "p_several": float,
    "mean_clusters": float,
    "mean_clusters_error": float,
    "noise": float,
    "rhat": float,
    "notes": "string",
    "error": "string",
}


@dataclass(frozen=True, eq=False)
class ManyResults:
    """Everything is in the order of the data sets, by name.

    Attributes:
        table: a row for every data set; docs/many.md lists the columns.
        labels: (n,) each fitted data set's point estimate; 0 is the largest cluster.
        probabilities: (n,) each curve's probability of belonging to its cluster.
        errors: why each of the other data sets has no result.
    """

    table: pd.DataFrame
    labels: dict[str, Tensor]
    probabilities: dict[str, Tensor]
    errors: dict[str, str]

    def __repr__(self) -> str:
        return f"ManyResults({len(self.labels):,} data sets fitted, {len(self.errors):,} not)"

    def __str__(self) -> str:
        tally = self.table["n_clusters"].value_counts().sort_index()
        found = list_some([f"{k} in {times:,}" for k, times in tally.items()]) or "none"
        lines = [f"{len(self.labels):,} data sets fitted. Numbers of clusters: {found}."]
        if self.errors:
            lines.append(f"No result for {list_some(list(self.errors))}: see the table's errors.")
        return "\n".join(lines)


def collect(rows: Mapping[str, dict[str, Any]]) -> ManyResults:
    def each(key: str) -> dict[str, Any]:
        return {name: row[key] for name, row in rows.items() if key in row}

    cells = [[row.get(column) for column in _COLUMNS] for row in rows.values()]
    table = pd.DataFrame(cells, pd.Index(rows, name="name"), list(_COLUMNS)).astype(_COLUMNS)
    return ManyResults(table, each("labels"), each("probabilities"), each("error"))
