"""The container for curves that are each sampled at their own points."""

from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfclust.data.fields import CurveSet, checked_grid, checked_numbers
from torchfclust.errors import InputError

_GRID_POINTS = 100


class Profiles(CurveSet):
    """Observations of n curves, in any order. Everything is copied to float64 CPU tensors.

    Args:
        ids: for each observation, its curve's name, kept as text.
        x: each observation's position, or (observation, predictor).
        y: each observation's value, or (observation, response), with NaN for what is missing.
        grid: where fitted curves are evaluated. The default is the distinct x or, if there are more
            than 100, that many evenly spaced points. With several predictors it is
            (m, predictor), and by default up to 100 of the observed positions.
        coords, geographic, known_labels, metadata: as for `Curves`, with a row for each curve.

    Attributes:
        ids: the n distinct names, in order of first appearance. Results follow this order.
        curve: for each observation, its curve's number in that order.
        account: as for `Curves`.
    """

    def __init__(
        self,
        ids: Iterable[Any],
        x: Any,
        y: Any,
        *,
        grid: Any = None,
        coords: Any = None,
        geographic: bool = False,
        known_labels: Iterable[Any] | None = None,
        metadata: Mapping[Any, Any] | None = None,
    ) -> None:
        numbers: dict[str, int] = {}
        names = ids.tolist() if isinstance(ids, Tensor) else ids
        self.curve = torch.tensor([numbers.setdefault(str(name), len(numbers)) for name in names])
        self.ids = tuple(numbers)
        if not numbers:
            raise InputError("there are no observations")
        self.x = _columns("x", x, len(self.curve))
        self.y = _columns("y", y, len(self.curve))
        for name, is_bad in (("x", ~self.x.isfinite()), ("y", self.y.isinf())):
            for row in is_bad.nonzero()[:1, 0].tolist():
                raise InputError(
                    f"{name} is not finite in observation {row}, of curve "
                    f"{self.ids[self.curve[row]]!r}; only y can be missing, as NaN"
                )
        self.grid = _default_grid(self.x) if grid is None else _checked_grid(grid, self.x)
        self._set_coords(coords, geographic)
        self._set_metadata(known_labels, metadata)

    @property
    def values(self) -> Tensor:
        """The same as `y`."""
        return self.y

    @property
    def is_multivariate(self) -> bool:
        """Whether there are several predictors or several responses."""
        return self.x.ndim > 1 or self.y.ndim > 1

    @property
    def empty_ids(self) -> list[str]:
        """The curves that have no observed point."""
        is_seen = ~self.y.reshape(len(self.y), -1).isnan().all(1)
        seen = self.curve[is_seen].bincount(minlength=len(self))
        return [self.ids[row] for row in (seen == 0).nonzero()[:, 0].tolist()]

    @property
    def n_missing(self) -> int:
        return int(self.y.isnan().count_nonzero())

    def describe(self) -> str:
        """The size of the data and how much of it is missing, in one line."""
        fewest, most = map(int, self.curve.bincount().aminmax())
        points = f"{most:,}" if fewest == most else f"{fewest:,} to {most:,}"
        missing = self.n_missing
        gaps = f", {missing:,} value{'s' * (missing > 1)} missing" if missing else ""
        columns = "".join(
            f", {part.shape[1]} {name}"
            for name, part in (("predictors", self.x), ("responses", self.y))
            if part.ndim > 1
        )
        curves = f"{len(self):,} curve{'s' * (len(self) > 1)}"
        return f"{curves} of {points} points, each on its own grid{columns}{gaps}"

    def as_table(self) -> Tensor:
        """(n, response × m) the curves on the grid, joined by straight lines or, with several
        predictors, at the nearest point. It is only accurate enough to initialise a chain."""
        table = np.full((len(self), self.y[0].numel(), len(self.grid)), np.nan)
        for row in range(len(self)):
            x, responses = (part.numpy() for part in self.line(row))
            for column, y in enumerate(responses.reshape(len(x), -1).T):
                if (seen := ~np.isnan(y)).any():
                    table[row, column] = _interpolate(self.grid.numpy(), x[seen], y[seen])
        return torch.from_numpy(table).flatten(1)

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
        order = grouped_order(self.curve, self.x.reshape(len(self.x), -1)[:, 0])
        return order.split(self.curve.bincount().tolist())


def grouped_order(group: Tensor, x: Tensor) -> Tensor:
    """The order of some observations by group, and within a group by x."""
    order = x.argsort(stable=True)
    return order[group[order].argsort(stable=True)]


def _columns(name: str, source: Any, count: int) -> Tensor:
    """(count,) for one column, however it is given, and (count, column) for more."""
    is_table = len(getattr(source, "shape", ())) > 1 or (
        isinstance(source, list | tuple) and any(map(np.ndim, source[:1]))
    )
    values = checked_numbers(name, source, (count, "columns") if is_table else (count,))
    if not values.numel():
        raise InputError(f"{name} has no column")
    return values.squeeze(1) if is_table else values


def _interpolate(grid: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    if x.ndim == 1:
        return np.interp(grid, x, y)
    spread = np.ptp(grid, axis=0)
    return y[(((grid[:, None] - x) / np.where(spread > 0, spread, 1)) ** 2).sum(2).argmin(1)]


def _checked_grid(source: Any, x: Tensor) -> Tensor:
    if x.ndim == 1:
        return checked_grid(source, len(source))
    grid = checked_numbers("grid", source, ("m", x.shape[1]))
    if not grid.isfinite().all():
        raise InputError("the grid must be finite")
    return grid


def _default_grid(x: Tensor) -> Tensor:
    distinct = x.unique() if x.ndim == 1 else x.unique(dim=0)
    if len(distinct) <= _GRID_POINTS:
        return distinct
    if x.ndim > 1:
        return distinct[torch.linspace(0, len(distinct) - 1, _GRID_POINTS).long()]
    return torch.linspace(distinct[0], distinct[-1], _GRID_POINTS, dtype=torch.float64)
