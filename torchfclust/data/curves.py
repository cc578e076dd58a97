"""The container for curves on a common grid, and its checks."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from torch import Tensor

from torchfclust.checks import whole_number
from torchfclust.data.fields import CurveSet, checked_grid, checked_names, checked_numbers
from torchfclust.data.tiles import count_gaps
from torchfclust.errors import InputError


class Curves(CurveSet):
    """n curves sampled at the same m points. Everything is copied to float64 CPU tensors.

    Args:
        values: (n, m), with NaN for a missing point.
        grid: (m,) strictly increasing positions. The default is 0, 1, ..., m − 1.
        ids: a distinct name for each curve, kept as text. The default is "0", "1", ...
        coords: (n, d) the place where each curve was measured.
        neighbors: for each curve, the row numbers of the curves next to it.
        covariates: (n, p, m) functional covariates.
        columns: a name for each point, kept as text. The default spells out the grid.
        geographic: whether `coords` are latitude and longitude, in degrees.
        parts: for sets of curves joined end to end, the number of points in each. See `stack`.
        covariate_names: the default is "covariate 1", "covariate 2", ...
        known_labels: each curve's class, kept as text, for the report to compare with the
            clusters. No model reads it.
        metadata: other columns by name, kept as text and copied to the results.

    Attributes:
        account: the read report, in which `read_curves` says how it interpreted the file.
    """

    def __init__(
        self,
        values: Any,
        grid: Any = None,
        ids: Iterable[Any] | None = None,
        coords: Any = None,
        neighbors: Iterable[Iterable[int]] | None = None,
        covariates: Any = None,
        columns: Iterable[Any] | None = None,
        *,
        geographic: bool = False,
        parts: Iterable[int] | None = None,
        covariate_names: Iterable[Any] | None = None,
        known_labels: Iterable[Any] | None = None,
        metadata: Mapping[Any, Any] | None = None,
    ) -> None:
        self.values = checked_numbers("values", values, ("n", "m"))
        n, m = self.values.shape
        if n == 0 or m == 0:
            raise InputError(f"there are no values: the table has shape ({n}, {m})")
        self.grid = checked_grid(grid, m)
        self.ids = checked_names("ids", range(n) if ids is None else ids, n)
        spelled_grid = (f"{position:.15g}" for position in self.grid.tolist())
        self.columns = checked_names("columns", spelled_grid if columns is None else columns, m)
        self._set_coords(coords, geographic)
        self.neighbors = None if neighbors is None else _neighbors(neighbors, n)
        self.covariates = (
            None if covariates is None else checked_numbers("covariates", covariates, (n, "p", m))
        )
        self.covariate_names = _covariate_names(covariate_names, self.covariates)
        self.parts = _parts(parts, m)
        self._set_metadata(known_labels, metadata)
        if (is_infinite := np.isinf(self.values.numpy())).any():
            row, column = divmod(int(is_infinite.argmax()), m)
            raise InputError(
                f"curve {self.ids[row]!r} is infinite in column {self.columns[column]!r}; "
                "mark a missing value with NaN or an empty cell"
            )

    @property
    def empty_ids(self) -> list[str]:
        """The curves that have no observed point."""
        rows = (count_gaps(self.values) == len(self.grid)).nonzero()[:, 0]
        return [self.ids[row] for row in rows.tolist()]

    @property
    def n_missing(self) -> int:
        return int(count_gaps(self.values).sum())

    def describe(self) -> str:
        """The size of the data and how much of it is missing, in one line."""
        n, m = self.values.shape
        missing = self.n_missing
        values = f"{missing:,} value{'s' * (missing > 1)}"
        gaps = f", {values} missing ({missing / (n * m):.1%})" if missing else ""
        return f"{n:,} curves of {m:,} points{gaps}"

    # `Profiles` has the following methods too, so that a run need not tell the two apart.

    def as_table(self) -> Tensor:
        """(n, m) on the grid, with NaN for what is unknown."""
        return self.values

    def line(self, row: int) -> tuple[Tensor, Tensor]:
        """One curve's positions and values."""
        return self.grid, self.values[row]

    def batches(self, most_values: int) -> Iterator["Curves"]:
        """A few curves at a time, with their ids, places and covariates."""
        count = max(1, most_values // len(self.grid))
        for first in range(0, len(self), count):
            rows = slice(first, first + count)
            values, ids = self.values[rows], self.ids[rows]
            coords = None if self.coords is None else self.coords[rows]
            covariates = None if self.covariates is None else self.covariates[rows]
            yield Curves(values, self.grid, ids, coords, covariates=covariates)


def _covariate_names(source: Iterable[Any] | None, covariates: Tensor | None) -> tuple[str, ...]:
    count = 0 if covariates is None else covariates.shape[1]
    numbered = (f"covariate {number}" for number in range(1, count + 1))
    return checked_names("covariate names", numbered if source is None else source, count)


def _parts(source: Iterable[int] | None, m: int) -> tuple[int, ...]:
    parts = (m,) if source is None else tuple(whole_number("a part", size, 1) for size in source)
    if sum(parts) != m:
        raise InputError(f"the parts must add up to the {m} points, not to {sum(parts)}")
    return parts


def _neighbors(source: Iterable[Iterable[int]], n: int) -> tuple[tuple[int, ...], ...]:
    lists = tuple(tuple(int(other) for other in others) for others in source)
    if len(lists) != n:
        raise InputError(f"neighbors must hold one list for each of {n} curves, not {len(lists)}")
    for row, others in enumerate(lists):
        if any(other == row or not 0 <= other < n for other in others):
            raise InputError(f"the neighbors of row {row} must be other rows, 0 to {n - 1}")
    return lists
