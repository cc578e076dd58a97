"""The container for curves that are each sampled at their own points."""

from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfclust.data.fields import checked_grid, checked_numbers
from torchfclust.errors import InputError

_GRID_POINTS = 100


class Profiles:
    """Observations of n curves, in any order. Everything is copied to float64 CPU tensors.

    Args:
        ids: for each observation, its curve's name, kept as text.
        x: each observation's position.
        y: each observation's value, or NaN if it is missing.
        grid: where results give their curves. The default is the distinct x or, if there are more
            than 100, that many evenly spaced points.

    Attributes:
        ids: the n distinct names, in order of first appearance. Results follow this order.
        curve: for each observation, its curve's number in that order.
    """

    def __init__(self, ids: Iterable[Any], x: Any, y: Any, *, grid: Any = None) -> None:
        numbers: dict[str, int] = {}
        names = ids.tolist() if isinstance(ids, Tensor) else ids
        self.curve = torch.tensor([numbers.setdefault(str(name), len(numbers)) for name in names])
        self.ids = tuple(numbers)
        if not numbers:
            raise InputError("there are no observations")
        self.x = checked_numbers("x", x, (len(self.curve),))
        self.y = checked_numbers("y", y, (len(self.curve),))
        for name, is_bad in (("x", ~self.x.isfinite()), ("y", self.y.isinf())):
            for row in is_bad.nonzero()[:1, 0].tolist():
                raise InputError(
                    f"{name} is not finite in observation {row}, of curve "
                    f"{self.ids[self.curve[row]]!r}; only y can be missing, as NaN"
                )
        self.grid = _default_grid(self.x) if grid is None else checked_grid(grid, len(grid))

    def __len__(self) -> int:
        return len(self.ids)

    def __repr__(self) -> str:
        return f"Profiles({self.describe()})"

    @property
    def values(self) -> Tensor:
        """The same as `y`."""
        return self.y

    @property
    def empty_ids(self) -> list[str]:
        """The curves that have no observed point."""
        seen = self.curve[~self.y.isnan()].bincount(minlength=len(self))
        return [self.ids[row] for row in (seen == 0).nonzero()[:, 0].tolist()]

    @property
    def n_missing(self) -> int:
        return int(self.y.isnan().count_nonzero())

    def describe(self) -> str:
        """The size of the data and how much of it is missing, in one line."""
        fewest, most = map(int, self.curve.bincount().aminmax())
        points = f"{most:,}" if fewest == most else f"{fewest:,} to {most:,}"
        gaps = f", {self.n_missing:,} values missing" if self.n_missing else ""
        return f"{len(self):,} curves of {points} points, each on its own grid{gaps}"

    def as_table(self) -> Tensor:
        """(n, m) the curves joined by straight lines, on the grid. Good only for a start."""
        table = np.full((len(self), len(self.grid)), np.nan)
        for row in range(len(self)):
            x, y = (side.numpy() for side in self.line(row))
            if (seen := ~np.isnan(y)).any():
                table[row] = np.interp(self.grid.numpy(), x[seen], y[seen])
        return torch.from_numpy(table)

    def line(self, row: int) -> tuple[Tensor, Tensor]:
        """One curve's positions, in order, and values."""
        return self.x[self._rows[row]], self.y[self._rows[row]]

    def batches(self, most_values: int) -> Iterator["Profiles"]:
        """A few curves at a time, without their names."""
        count = max(1, most_values * len(self) // len(self.y))
        for first in range(0, len(self), count):
            rows = torch.cat(self._rows[first : first + count])
            yield Profiles(self.curve[rows], self.x[rows], self.y[rows], grid=self.grid)

    @cached_property
    def _rows(self) -> tuple[Tensor, ...]:
        order = self.x.argsort(stable=True)
        order = order[self.curve[order].argsort(stable=True)]
        return order.split(self.curve.bincount().tolist())


def _default_grid(x: Tensor) -> Tensor:
    distinct = x.unique()
    if len(distinct) <= _GRID_POINTS:
        return distinct
    return torch.linspace(distinct[0], distinct[-1], _GRID_POINTS, dtype=torch.float64)
