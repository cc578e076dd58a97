"""Clusters as curves, point by point.

The mixture knows a cluster only by its scores. So given a draw of the partition, each cluster's
values at each point get a normal model of their own, which does not affect the partition.
"""

from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchfclust import random
from torchfclust.data.standardize import fill_gaps
from torchfclust.data.tiles import has_gap, tile_height
from torchfclust.interface import State
from torchfclust.kernels.allocation.slots import indicator, pick, slot_counts

# A variance is shrunk towards a pooled one, whose weight is this many curves.
POOLED_CURVES = 2.5
# Averages over the partition read this many batches of this many draws.
BATCHES, BATCH_DRAWS = 8, 8
# The variance of a mean that was not observed, over the variance of the curves.
_VAGUENESS = 4.0
# A scatter below this share of the sum of squares that it came from is rounding.
_ROUNDING = 1e-14
_PIVOT_ROWS = 9
# With fewer, adding a tile to the sums costs more than its product.
_FEWEST_TILE_ROWS = 64


class Population(NamedTuple):
    """What the clusters of each chain say about a mean curve where it was not observed.

    Attributes:
        center: (chain, 1, m) the average of their mean curves.
        spread: (chain, 1, m) the variance to expect about it.
    """

    center: Tensor
    spread: Tensor

    @classmethod
    def of(cls, means: Tensor, variance: Tensor, sizes: Tensor) -> "Population":
        """From means (chain, slot, m) with NaN for no data. A lone curve may be an outlier, so it
        has no say unless every curve is alone."""
        counted = (sizes > 1) | (sizes.amax(1, keepdim=True) == 1)
        means = means.masked_fill(~counted[..., None], torch.nan)
        seen = means.nanmean(1)
        center = fill_gaps(seen)[:, None]
        widest = ((means - center).square() + variance).nanmean(1).nan_to_num(0.0).amax(1)
        # Where no cluster has data, the centre is as doubtful as it is variable elsewhere.
        own = center.var(2, correction=0) * seen.isnan()
        return cls(center, (widest[:, None] + own)[:, None])

    def complete(self, curves: Tensor) -> tuple[Tensor, Tensor]:
        """Curves (chain, i, m) with a guess in each gap, and its variance, which is 0 elsewhere."""
        deviations, missing = curves - self.center, curves.isnan()
        guess = self.center + fill_gaps(deviations.flatten(0, 1)).view_as(curves)
        distance = deviations.square().nanmean(2, keepdim=True).nan_to_num(0.0)
        doubt = _VAGUENESS * self.spread.maximum(distance) * missing
        return torch.where(missing, guess, curves), doubt


class Clusters(NamedTuple):
    """Estimates for each slot of some draws of the partition.

    Attributes:
        seen: (chain, slot, m) the number of values at each point.
        mean: (chain, slot, m) their mean, or a guess where there is none.
        doubt: (chain, slot, m) the variance of that guess, and 0 where there are values.
        variance: (chain, slot, m) of a curve about the mean.
        level: (chain, slot) the sample variance, averaged over the points. A cluster that cannot
            show one, such as a lone curve, has the typical cluster's.
        varies: (chain, slot) whether the cluster's curves are seen to differ.
    """

    seen: Tensor
    mean: Tensor
    doubt: Tensor
    variance: Tensor
    level: Tensor
    varies: Tensor
    population: Population

    @classmethod
    def of(cls, values: Tensor, labels: Tensor) -> "Clusters":
        """From curves (n, m) with NaN for gaps, and labels (chain, n)."""
        count, means, scatter = _moments(values, labels)
        degrees, sizes = (count - 1).clamp(min=0), slot_counts(labels, count.shape[1])
        sample = scatter / degrees
        level, curves = sample.nanmean(2), degrees.amax(2)
        varies = level > 0
        typical = _weighted_median(level.nan_to_num(0.0), curves * varies)
        if not (is_known := varies.any(1, keepdim=True)).all():
            between = Population.of(means, torch.zeros_like(means), sizes).spread.amin(2)
            typical = torch.where(is_known, typical, between)

        # Each cluster adds to the profile in units of its own level, so that none can swamp it.
        shown = (degrees * varies[..., None]).sum(1, keepdim=True)
        relative = torch.where(varies[..., None], scatter / level[..., None], 0.0)
        profile = shrunk(relative.sum(1, keepdim=True) / shown, shown, shown.new_ones(()))
        # A level rests on all the points, so even a small cluster keeps its own.
        variance = shrunk(sample, degrees, level.where(varies, typical)[..., None] * profile)
        population = Population.of(means, variance, sizes)
        mean, doubt = population.complete(means)
        level = torch.where(curves > 0, level, typical)
        return cls(count, mean, doubt, variance, level, varies, population)


def draw_pointwise(
    values: Tensor, labels: Tensor, slots: Tensor, generator: Generator
) -> tuple[Tensor, Tensor]:
    """A mean curve and a new curve (chain, i, m) of slots (chain, i), given labels (chain, n)."""
    clusters = Clusters.of(values, labels)
    count, mean, doubt, variance = (
        pick(part, slots)
        for part in (clusters.seen, clusters.mean, clusters.doubt, clusters.variance)
    )
    half = (POOLED_CURVES + (count - 1).clamp(min=0)) / 2
    variance = random.inverse_gamma(half, half * variance, generator)
    noise = random.normal((2, *variance.shape), variance, generator)
    mean = mean + (doubt + variance / count.clamp(min=1)).sqrt() * noise[0]
    return mean, mean + variance.sqrt() * noise[1]


def curve_noise_variance(values: Tensor, states: list[State]) -> Tensor:
    """(n,) the variance of each curve's cluster about its mean, over the points and the draws."""
    batches = some_draws(states).split(BATCH_DRAWS)
    levels = (Clusters.of(values, labels).level.gather(1, labels).mean(0) for labels in batches)
    return torch.stack(list(levels)).mean(0)


def some_draws(states: list[State]) -> Tensor:
    """The labels (draw, n) of `chosen_draws`."""
    return torch.stack([states[at]["labels"][chain] for at, chain in chosen_draws(states)]).long()


def chosen_draws(states: list[State]) -> list[tuple[int, int]]:
    """The state and the chain of a fixed number of draws, spread over both. They may repeat."""
    wanted = BATCHES * BATCH_DRAWS
    places = [draw * len(states) // wanted for draw in range(wanted)]
    return [(at, draw % len(states[at]["labels"])) for draw, at in enumerate(places)]


def shrunk(variance: Tensor, degrees: Tensor, pooled: Tensor) -> Tensor:
    """A weighted geometric mean, which a pooled variance of quite another size hardly moves.

    A variance of 0, as from a few equal values, or of NaN, counts in an arithmetic mean instead.
    """
    weight = POOLED_CURVES / (POOLED_CURVES + degrees)
    return torch.where(variance > 0, variance * (pooled / variance) ** weight, weight * pooled)


def _moments(values: Tensor, labels: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each slot's number of values at each point, their mean, which is NaN if there is none, and
    their sum of squares about it: each (chain, slot, m)."""
    chains, slots, (n, m) = len(labels), int(labels.max()) + 1, values.shape
    # Sums are taken about a median: an outlier would drag a mean away, and round the others off.
    few = values[torch.linspace(0, n - 1, min(n, _PIVOT_ROWS)).long()]
    pivot = fill_gaps(few.nanmedian(0, keepdim=True).values)
    gaps, sums, squares = values.new_zeros(3, chains * slots, m)
    height = max(tile_height(max(m, chains * slots)), _FEWEST_TILE_ROWS)
    for tile, own in zip(values.split(height), labels.split(height, 1), strict=True):
        members, seen = indicator(own, slots, values.dtype).flatten(0, 1), tile - pivot
        if len(gappy := has_gap(seen).nonzero()[:, 0]):
            gaps.addmm_(members[:, gappy], seen[gappy].isnan().double())
            seen.nan_to_num_(0.0)
        sums.addmm_(members, seen)
        squares.addmm_(members, seen.square_())
    count = slot_counts(labels, slots).view(-1, 1) - gaps
    scatter = squares - sums.square() / count.clamp(min=1)
    scatter *= scatter > _ROUNDING * squares
    shape = (chains, slots, m)
    return count.view(shape), (pivot + sums / count).view(shape), scatter.view(shape)


def _weighted_median(values: Tensor, weights: Tensor) -> Tensor:
    """(chain, 1) of (chain, slot)."""
    ordered, order = values.sort(1)
    below = weights.gather(1, order).cumsum(1)
    return ordered.gather(1, (2 * below < below[:, -1:]).sum(1, keepdim=True))
