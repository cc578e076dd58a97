"""Questions about `Profiles`, put to a model that knows only the columns of their table."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfclust.data import Curves, Data, Profiles, as_data
from torchfclust.data.convert import Tabulated, as_profiles
from torchfclust.data.fields import spare
from torchfclust.errors import InputError, notify
from torchfclust.posterior.prediction.bands import PredictionBands
from torchfclust.posterior.prediction.new_curves import as_new


def on_own_grid(table: Tabulated, values: Tensor) -> Tensor:
    """From (..., column) to (..., m) on the profiles' grid: straight between the columns."""
    x = table.profiles.grid
    if torch.equal(x, table.grid):
        return values
    left, share = _between(table.grid, x)
    joined = values[..., left].lerp(values[..., left + 1], share.to(values.dtype))
    return joined.masked_fill_(_is_beyond(table.grid, x), torch.nan)


def spline_estimates(table: Tabulated, denoised: Tensor, labels: Tensor) -> dict[str, Tensor]:
    """Those of the spline model, for curves (n, m) that are linear splines through the columns."""
    departures = denoised - _cluster_means(denoised, labels)[labels]
    return {"knots": table.grid.clone(), "spread": departures.square_().mean(0).sqrt()}


class Placed:
    """New curves at any x, with each point moved to the nearest column of the table.

    A point keeps its distance from the mean of the cluster that is nearest to its curve, so that a
    steep slope does not make an outlier of it. Points that meet in a column are averaged.
    """

    def __init__(self, data: Any, table: Tabulated, labels: Tensor) -> None:
        self._given = _with_positions(data, table)
        self._new = new = as_profiles(self._given)
        left, share = _between(table.grid, new.x)
        self._column, self._is_beyond = left + (share > 0.5), _is_beyond(table.grid, new.x)
        is_seen = ~new.y.isnan() & ~self._is_beyond
        self._shift = torch.zeros_like(new.y)
        if (new.x != table.grid[self._column]).any():
            means = _without_gaps(_cluster_means(table.values, labels), table.grid)
            misfits = (new.y - mean[left].lerp(mean[left + 1], share) for mean in means)
            costs = [new.curve.bincount(each.square().where(is_seen, 0)) for each in misfits]
            own = torch.stack(costs).argmin(0)[new.curve]
            at_x = means[own, left].lerp(means[own, left + 1], share)
            self._shift = at_x - means[own, self._column]
        size = len(new) * len(table.grid)
        cell = (new.curve * len(table.grid) + self._column)[is_seen]
        values = cell.bincount((new.y - self._shift)[is_seen], size) / cell.bincount(None, size)
        self.curves = Curves(spare(values.double().view(len(new), -1)), grid=table.grid)

    def bands(self, of_gaps: Callable[[Curves], PredictionBands], level: float) -> PredictionBands:
        """For the missing points, in the shape that the curves came in."""
        new, values = self._new, self.curves.values
        found = new.y.repeat(3, 1)
        # A column that holds a value has no band. It is emptied, but never with the next one.
        is_seen = ~values.isnan()
        turns = (is_seen * (1 + is_seen.cumsum(1) % 2))[new.curve, self._column]
        is_wanted = new.y.isnan() & ~self._is_beyond
        for turn in turns[is_wanted].unique():
            points = is_wanted & (turns == turn)
            cells = new.curve[points], self._column[points]
            emptied = values.index_put(cells, values.new_tensor(torch.nan))
            band = of_gaps(Curves(spare(emptied), grid=self.curves.grid))
            for place, part in zip(found, (band.mean, band.lower, band.upper), strict=True):
                place[points] = part[cells] + self._shift[points]
        mean, lower, upper = found.view(3, *self._given.values.shape)
        return PredictionBands(mean, lower, upper, level)


def _with_positions(data: Any, table: Tabulated) -> Data:
    """A bare array is on the table's columns, if it has as many."""
    new = as_data(data)
    if isinstance(new, Profiles):
        if new.is_multivariate:
            raise InputError("the run's curves have one predictor and one response; these do not")
        return new
    if new is not data and new.columns == tuple(map(str, range(len(table.grid)))):
        return Curves(spare(new.values), grid=table.grid)
    return as_new(data, table.profiles, takes_profiles=True)


def _between(grid: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    """The column before each x, and how far x is on the way to the next, from 0 to 1."""
    left = (torch.searchsorted(grid, x.contiguous()) - 1).clamp(0, len(grid) - 2)
    return left, ((x - grid[left]) / grid.diff()[left]).clamp(0, 1)


def _is_beyond(grid: Tensor, x: Tensor) -> Tensor:
    """Whether each x is more than a step past the first or the last column."""
    is_beyond = (x < 2 * grid[0] - grid[1]) | (x > 2 * grid[-1] - grid[-2])
    if is_beyond.any():
        notify(
            f"the fitted x run from {grid[0]:g} to {grid[-1]:g}, so points beyond are ignored and "
            "results there are NaN; the spline model extrapolates"
        )
    return is_beyond


def _cluster_means(values: Tensor, labels: Tensor) -> Tensor:
    """(cluster, m), with NaN where a cluster has no value."""
    zeros = values.new_zeros(int(labels.max()) + 1, values.shape[1])
    counts = zeros.index_add(0, labels, (~values.isnan()).to(values.dtype))
    return zeros.index_add(0, labels, values.nan_to_num(0.0)) / counts


def _without_gaps(rows: Tensor, grid: Tensor) -> Tensor:
    """Those that have any value, joined by straight lines."""
    seen = [(grid[~row.isnan()], row[~row.isnan()]) for row in rows]
    return torch.from_numpy(np.stack([np.interp(grid, x, y) for x, y in seen if len(x)]))
