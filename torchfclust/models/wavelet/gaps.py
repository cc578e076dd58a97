"""Missing points: label a curve from its observed points alone, then draw the others.

A label drawn given the imputed points too would seldom leave the cluster that those points were
drawn from. Everything here concerns the g incomplete curves, with q missing points in all, taken
row by row. Values are (g, m), or (chain, g, m) where each chain has its own data.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchfclust import random
from torchfclust.kernels.allocation.features import tile_elements
from torchfclust.kernels.allocation.slots import pick
from torchfclust.kernels.linalg import cholesky, log_determinant, solve_lower, solve_transposed


class WhiteGaps:
    """For independent noise, where a missing point simply drops out of the likelihood."""

    def __init__(self, missing: Tensor, device: torch.device) -> None:
        self._observed = (~missing).to(device)
        self._row, self._column = missing.nonzero().to(device).T

    def features(self, values: Tensor) -> Tensor:
        """(..., g, 2 m + 3): the observed values, where they are, their squares, number, and 1."""
        seen = torch.where(self._observed, values, 0)
        where = self._observed.to(seen).expand_as(seen)
        totals = torch.stack([seen.square().sum(-1), where.sum(-1)], -1)
        return torch.cat([seen, where, totals, torch.ones_like(seen[..., :1])], -1)

    @staticmethod
    def natural(mean_curves: Tensor, variance: Tensor) -> Tensor:
        """Natural parameters for `features`, from (chain, slot, m) and (chain, slot or 1, 1)."""
        variance = variance.to(mean_curves).expand(*mean_curves.shape[:-1], 1)
        linear = mean_curves / variance
        by_point = -0.5 * (2 * math.pi * variance).log()
        parts = [linear, -0.5 * linear * mean_curves, -0.5 / variance, by_point]
        return torch.cat([*parts, torch.zeros_like(variance)], -1)

    def draw(
        self, labels: Tensor, mean_curves: Tensor, variance: Tensor, generator: Generator
    ) -> Tensor:
        """The missing points (chain, q) given labels (chain, g)."""
        slot = labels[:, self._row]
        mean = mean_curves.flatten(1).gather(1, slot * mean_curves.shape[-1] + self._column)
        spread = variance[..., 0].sqrt().to(mean).expand(mean_curves.shape[:2]).gather(1, slot)
        return mean.addcmul_(spread, random.normal(mean.shape, mean, generator))


class _Group(NamedTuple):
    """Curves (t,) with about r missing points. Both (t, r): each point's row of `gap_directions`,
    and its place among the q."""

    curves: Tensor
    direction: Tensor
    cell: Tensor


class _Conditional(NamedTuple):
    """For each chain and curve, the missing points' normal conditional and the others' density."""

    factor: Tensor
    whitened_mean: Tensor
    squares: Tensor
    log_determinant: Tensor


class ColoredGaps:
    """For noise that is independent between coefficients, and so correlated between points.

    A curve with r missing points costs an r × r factorisation. Clusters are given as tables
    `means` and `variance`, both (chain, slot, m), and `coefficients` are those of the curves with
    any finite stand-in for the missing points. The arithmetic is in float64.

    Args:
        missing: (g, m), on the CPU.
        analyze: the orthonormal transform from points to coefficients.
    """

    def __init__(
        self, missing: Tensor, analyze: Callable[[Tensor], Tensor], device: torch.device
    ) -> None:
        directions, missing = gap_directions(missing, analyze)
        self._directions, self._cells = directions.to(device), int(missing.sum())
        groups = _group_by_gap_size(missing)
        self._groups = [_Group(*(part.to(device) for part in group)) for group in groups]

    @staticmethod
    def is_affordable(missing: Tensor) -> bool:
        """Whether the directions fit in 512 MB and no factorisation passes 2,048 × 2,048."""
        table = int(missing.any(0).sum()) * missing.shape[1]
        return table <= 2**26 and bool((missing.sum(1) <= 2048).all())

    def observed_fit(
        self, coefficients: Tensor, labels: Tensor, means: Tensor, variance: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The observed points' squared Mahalanobis distance from the mean, and the log
        determinant of their covariance: both (chain, g), under labels (chain, g)."""
        squares, volume = labels.new_empty((2, *labels.shape), dtype=torch.float64)
        for tile, given in self._conditionals(coefficients, labels, means, variance):
            squares[:, tile.curves], volume[:, tile.curves] = given.squares, given.log_determinant
        return squares, volume

    def draw_shifts(
        self,
        coefficients: Tensor,
        labels: Tensor,
        means: Tensor,
        variance: Tensor,
        generator: Generator | None,
    ) -> Tensor:
        """The missing points (chain, q), as differences from their stand-ins: a draw or, with no
        generator, their mean."""
        shifts = labels.new_empty((len(labels), self._cells + 1), dtype=torch.float64)
        for tile, conditional in self._conditionals(coefficients, labels, means, variance):
            whitened = conditional.whitened_mean
            if generator is not None:
                whitened = whitened + random.normal(whitened.shape, shifts, generator)
            shifts[:, tile.cell] = solve_transposed(conditional.factor, whitened)
        return shifts[:, :-1]

    def _conditionals(
        self, coefficients: Tensor, labels: Tensor, means: Tensor, variance: Tensor
    ) -> Iterator[tuple[_Group, _Conditional]]:
        precision, log_volume = 1 / variance.double(), variance.double().log().sum(-1)
        for tile in self._tiles(len(labels)):
            slot = labels[:, tile.curves]
            directions = self._directions[tile.direction]
            weight = pick(precision, slot)
            residual = pick(means, slot).double() - coefficients[..., tile.curves, :]
            weighted = directions * weight[:, :, None]
            padding = torch.diag_embed((tile.cell == self._cells).double())
            factor = cholesky(weighted @ directions.mT + padding)
            whitened = solve_lower(factor, (weighted @ residual[..., None])[..., 0])
            squares = (residual.square() * weight).sum(-1) - whitened.square().sum(-1)
            volume = log_volume.gather(1, slot) + log_determinant(factor)
            yield tile, _Conditional(factor, whitened, squares, volume)

    def _tiles(self, chains: int) -> Iterator[_Group]:
        budget = tile_elements(self._directions.device) // (chains * self._directions.shape[1])
        for group in self._groups:
            height = max(1, budget // group.cell.shape[1])
            yield from map(_Group, *(part.split(height) for part in group))


def gap_directions(missing: Tensor, analyze: Callable[[Tensor], Tensor]) -> tuple[Tensor, Tensor]:
    """The transform (p + 1, m) of a unit impulse at each of the p positions that some curve lacks,
    and `missing` (g, p) at those. The last row is zero, to pad curves with fewer missing points."""
    columns = missing.any(0).nonzero()
    impulses = torch.zeros(len(columns) + 1, missing.shape[1], dtype=torch.float64)
    impulses[:-1].scatter_(1, columns, 1)
    return analyze(impulses), missing[:, columns[:, 0]]


def _group_by_gap_size(missing: Tensor) -> Iterator[_Group]:
    """Groups whose curves miss the same number of points, to within a factor of two."""
    counts = missing.sum(1)
    first_cell = counts.cumsum(0) - counts
    size_class = counts.double().log2().ceil()
    for size in size_class.unique():
        curves = (size_class == size).nonzero()[:, 0]
        place = torch.arange(int(counts[curves].max()))
        is_real = place < counts[curves, None]
        direction = (~missing[curves]).byte().argsort(dim=1, stable=True)[:, : len(place)]
        yield _Group(
            curves,
            torch.where(is_real, direction, missing.shape[1]),
            torch.where(is_real, first_cell[curves, None] + place, counts.sum()),
        )
