"""The object that `fit` returns for a model whose clusters are joint densities of x and y."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfclust import random
from torchfclust.checks import fraction, non_negative_number, one_of
from torchfclust.data import Data, Profiles
from torchfclust.data.fields import checked_numbers
from torchfclust.data.profiles import grouped_order
from torchfclust.errors import InputError
from torchfclust.interface import State
from torchfclust.kernels.allocation.slots import pick
from torchfclust.models.nested.conditionals import Conditionals
from torchfclust.models.nested.sampler import NestedSampler
from torchfclust.posterior.label_arrays import spread
from torchfclust.posterior.prediction import bands
from torchfclust.posterior.result import Posterior

# States are read until they hold about this many values of an atom at a position.
_MOST_VALUES_READ, _FEWEST_STATES, _MOST_STATES = 2**26, 100, 1000
_TILE_VALUES, _MOST_VALUES_HELD = 2**21, 2**25
_USUAL_ATOMS, _POSITIONS = 12, 32


@dataclass(frozen=True, eq=False)
class FunctionBands:
    """Every tensor is (curve or cluster, m), with one more axis if there are several responses.

    Attributes:
        mean, lower, upper: the posterior mean of the function, and its pointwise credible band.
        level: the probability that the band holds the function at any one point.
    """

    mean: Tensor
    lower: Tensor
    upper: Tensor
    level: float


class NestedPosterior(Posterior):
    """The posterior of a `NestedMixture`, with the whole distribution of y at any x.

    In its methods, `x` is (m,) or (m, predictor), by default the curves' grid, and `of` is
    "curves", some curves' row numbers, or "clusters", those of `labels`.
    """

    _sampler: NestedSampler

    @property
    def narrow_ids(self) -> list[str]:
        """The curves that cover only part of the range of x, and may be set apart for that."""
        return [self.curves.ids[row] for row in self.estimates["narrow"].nonzero()[:, 0].tolist()]

    def mean_function(
        self, x: Any = None, *, of: Any = "curves", level: float = 0.95
    ) -> FunctionBands:
        """The mean of y at each x."""
        return self._bands(Conditionals.mean, x, of, level)

    def variance_function(
        self, x: Any = None, *, of: Any = "curves", level: float = 0.95
    ) -> FunctionBands:
        """The variance of y at each x."""
        return self._bands(Conditionals.variance, x, of, level)

    def quantile_function(
        self, probability: float, x: Any = None, *, of: Any = "curves", level: float = 0.95
    ) -> FunctionBands:
        """The value at each x that y falls below with this probability."""
        below = fraction("probability", probability)
        return self._bands(lambda each: each.quantile(below), x, of, level, cost=8)

    def conditional_density(self, y: Any, x: Any = None, *, of: Any = "curves") -> Tensor:
        """(curve or cluster, m, k) the predictive density at each x of y, (k,) or (k, q)."""
        responses = self.curves.y[0].numel() if isinstance(self.curves, Profiles) else 1
        values = _as_columns("y", y, responses)
        parts = self._draws(lambda each: each.density(values), x, of, len(values))
        return torch.cat([drawn.mean(0) for drawn in parts])

    def linear_probability(self, tolerance: float = 0.5, *, of: Any = "curves") -> Tensor:
        """(curve or cluster,) the probability that the mean function is a straight line.

        Args:
            tolerance: how far it may be from its nearest line, as a root mean square over the
                observed x, in standard deviations of y about it. At 0 this is the paper's test,
                that one Gaussian holds all the points, which also asks that x be Gaussian.
        """
        tolerance, generator = non_negative_number("tolerance", tolerance), random.seeded(0)
        rows, straight = self._rows_of(of), []
        if rows is None:
            x = _observed_positions(self.curves, self.labels)
        else:
            x = _observed_positions(self.curves, torch.arange(len(self.curves)))[rows]
        for state in self._some_states(x.shape[0] * x.shape[1]):
            slots = self._slots(state, rows)
            is_line = self._sampler.atoms_used(state).gather(1, slots) == 1
            if tolerance:
                height = max(1, _TILE_VALUES // (len(slots) * x.shape[1] * _USUAL_ATOMS))
                bends = [
                    self._sampler.conditionals(state, own, at, generator).nonlinearity(at)
                    for own, at in zip(slots.split(height, 1), x.split(height), strict=True)
                ]
                is_line |= torch.cat(bends, 1) <= tolerance
            straight.append(is_line)
        return torch.cat(straight).double().mean(0)

    def _bands(
        self,
        function: Callable[[Conditionals], Tensor],
        x: Any,
        of: Any,
        level: float,
        cost: int = 1,
    ) -> FunctionBands:
        level, tiles = fraction("level", level), self._draws(function, x, of, cost)
        parts = [torch.stack(bands.mean_and_band(drawn.numpy(), level)) for drawn in tiles]
        mean, lower, upper = torch.cat(parts, 1).squeeze(3)
        return FunctionBands(mean, lower, upper, level)

    def _draws(
        self, function: Callable[[Conditionals], Tensor], x: Any, of: Any, cost: int
    ) -> Iterator[Tensor]:
        """Draws (draw, row, m, ...) of the function, for a few curves or clusters at a time."""
        grid = self.curves.grid
        at = _as_columns("x", grid if x is None else x, grid[0].numel())
        rows, generator = self._rows_of(of), random.seeded(0)
        states = self._some_states(self.n_clusters * len(at) * cost)
        homes = [self._slots(state, rows) for state in states]
        height = max(1, _MOST_VALUES_HELD // (sum(map(len, homes)) * len(at) * cost))
        width = max(1, _TILE_VALUES // (len(homes[0]) * len(at) * cost * _USUAL_ATOMS))
        for first in range(0, homes[0].shape[1], height):
            drawn = []
            for state, slots in zip(states, homes, strict=True):
                used, place = slots[:, first : first + height].unique(return_inverse=True)
                tiles = used.expand(len(slots), -1).split(width, 1)
                each = (self._sampler.conditionals(state, tile, at, generator) for tile in tiles)
                drawn.append(pick(torch.cat([*map(function, each)], 1), place))
            yield torch.cat(drawn)

    def _some_states(self, values_each: int) -> list[State]:
        affordable = math.ceil(_MOST_VALUES_READ / (values_each * _USUAL_ATOMS))
        return list(self._samples.some_states(min(max(affordable, _FEWEST_STATES), _MOST_STATES)))

    def _rows_of(self, of: Any) -> Tensor | None:
        """None stands for the clusters."""
        if isinstance(of, str):
            is_curves = one_of("of", of, ("curves", "clusters")) == "curves"
            return torch.arange(len(self.curves)) if is_curves else None
        if not len(rows := self._rows(of)):
            raise InputError("of must name at least one curve")
        return rows

    def _slots(self, state: State, rows: Tensor | None) -> Tensor:
        if rows is None:
            return bands.matching_slots(self.labels, state["labels"], self.n_clusters)
        return state["labels"][:, rows]


def _observed_positions(curves: Data, groups: Tensor) -> Tensor:
    """(group, m, predictor) evenly spread among the x of each group (n,) of curves."""
    count, grid = int(groups.max()) + 1, curves.grid
    if not isinstance(curves, Profiles):
        return grid[torch.from_numpy(spread(len(grid), _POSITIONS)), None].expand(count, -1, -1)
    x, group = curves.x.view(len(curves.x), -1), groups[curves.curve]
    order, sizes = grouped_order(group, x[:, 0]), group.bincount()[:, None]
    within = (sizes * (torch.arange(_POSITIONS) + 0.5) / _POSITIONS).long()
    return x[order[sizes.cumsum(0) - sizes + within]]


def _as_columns(name: str, source: Any, columns: int) -> Tensor:
    """(k, columns); with one column, a number or a list of them will do."""
    is_flat = columns == 1 and np.ndim(source) < 2
    source = [source] if is_flat and not np.ndim(source) else source
    values = checked_numbers(name, source, ("k",) if is_flat else ("k", columns))
    if not values.numel() or not values.isfinite().all():
        raise InputError(f"{name} must hold at least one value, and only finite ones")
    return values.view(-1, columns)
