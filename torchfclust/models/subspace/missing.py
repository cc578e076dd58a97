"""The distribution of the missing points of fitted or of new curves, given draws of the partition.

A curve's gaps are predicted from its cluster's mean and its own observed points. The covariance is
estimated and only roughly right, so how far to trust it, and the size of the error, are measured:
the same gaps are cut in curves that it was fitted without.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from scipy.special import stdtrit
from torch import Generator, Tensor

from torchfclust import random
from torchfclust.interface import State, select_chains
from torchfclust.kernels.allocation.slots import pick, slot_counts
from torchfclust.models.empirical.factors import Factors
from torchfclust.models.subspace.covariance import (
    Gaps,
    centered,
    cluster_means,
    fill,
    fit_covariance,
    predict_gaps,
)
from torchfclust.models.subspace.pointwise import (
    BATCH_DRAWS,
    POOLED_CURVES,
    Clusters,
    chosen_draws,
    shrunk,
    some_draws,
)
from torchfclust.posterior.prediction.bands import curves_to_draw

# This many curves are held out in all, and no more than one in so many from any one fit.
_HELD_OUT, _FOLDS = 64, 4
# A covariance is fitted to as many curves as fit in the budget of values, or else to this many.
_MOST_FITTED_VALUES, _FEWEST_FITTED = 2**19, 256


class _Fold(NamedTuple):
    """A covariance, and the complete `deviations` (d, m) from their clusters' means of the curves
    held out from it, in units of the clusters' standard deviations."""

    factors: Factors
    deviations: Tensor


class _Means(NamedTuple):
    """Each slot's mean (draw, slot, m) of the filled curves, and its size (draw, slot, 1)."""

    curves: Tensor
    sizes: Tensor


class _Errors(NamedTuple):
    """Of the held-out curves, given a tile's gaps.

    Attributes:
        trust: (g, w) the multiple, 0 to 1, of the covariance's prediction that suits them best.
        variance, degrees: (g, w) of the errors that are then left at each gap.
        levels: (g, d) each held-out curve's mean square over that variance, in the data's units
            squared; NaN if it was observed at none of the gaps.
    """

    trust: Tensor
    variance: Tensor
    degrees: Tensor
    levels: Tensor


class MissingPoints:
    """For the fitted curves `values` (n, m), and the draws of their labels in `states`."""

    def __init__(self, values: Tensor, states: list[State]) -> None:
        self._values, self._states, self._labels = values, states, some_draws(states)
        # The covariance is fitted under one draw, with the median number of clusters.
        numbers = (slot_counts(self._labels, int(self._labels.max()) + 1) > 0).sum(1)
        labels = self._labels[numbers.argsort(stable=True)[len(numbers) // 2]]
        self._reference = Clusters.of(values, labels[None])
        self._levels = self._reference.level[0, labels]

        generator = random.seeded(0)
        rows = torch.randperm(len(values), generator=generator)
        rows = rows[self._reference.varies[0, labels[rows]]]
        rows = rows[: max(_MOST_FITTED_VALUES // values.shape[1], _FEWEST_FITTED)]
        self._held, self._filled = rows[:_HELD_OUT], torch.zeros_like(values)
        self._folds: list[_Fold] = []
        parts = self._held.split(max(math.ceil(len(rows) / _FOLDS), 1))
        for held in parts:
            others = rows[~torch.isin(rows, held)]
            # A covariance would predict its own fillings too well. So the held-out curves' own
            # gaps are filled under a second, which differs as far as the data leave it open.
            factors, second = (
                fit_covariance(values[others], labels[others], generator) for _ in range(2)
            )
            filled = fill(values, labels, self._reference.mean[0], second)
            self._filled.add_(filled, alpha=1 / len(parts))
            sizes = labels.bincount()[labels[held]].double()
            deviations = centered(filled, labels)[held]
            deviations *= (sizes / (sizes - 1) / self._levels[held]).sqrt()[:, None]
            predict_gaps(deviations, deviations, second, Gaps.tiles(values[held]), generator)
            self._folds.append(_Fold(factors, deviations))

    def mean(self) -> Tensor:
        """(q,) of the fitted curves' missing points, row by row."""
        tiles = Gaps.tiles(self._values)
        trusts = [self._errors(gaps).trust for gaps in tiles]
        total = self._values.new_zeros(int(self._values.isnan().sum()))
        for labels in self._labels.split(BATCH_DRAWS):
            means = self._means(labels)
            for part, gaps, trust in zip(_by_tile(total, tiles), tiles, trusts, strict=True):
                part += self._expected(means, labels, gaps, trust).sum(0)[gaps.is_gap]
        return total / len(self._labels)

    def draw(self, generator: Generator) -> Tensor:
        """(draw, q) the fitted curves' missing points."""
        return self._draw(None, self._labels, generator)

    def draw_new(
        self, new: Tensor, predict: Callable[[list[State]], Iterator[Tensor]], generator: Generator
    ) -> Tensor:
        """(draw, q) those of new curves, whose clusters `predict` gives as a sampler's does."""
        states = [
            select_chains(self._states[at], torch.tensor([chain]))
            for at, chain in chosen_draws(self._states)
        ]
        slots = []
        for probabilities in predict(states):
            drawn = random.categorical(probabilities.double().log(), generator, dim=1)
            slots.append(drawn.masked_fill(drawn == probabilities.shape[1] - 1, -1))
        return self._draw(new, torch.cat(slots), generator)

    def _draw(self, new: Tensor | None, slots: Tensor, generator: Generator) -> Tensor:
        """Each point's draws are evenly spaced quantiles, which make its band exact and cheap. They
        are not joint draws of a curve. A slot of −1 is a new cluster."""
        values = self._values if new is None else new
        tiles, q = Gaps.tiles(values), int(values.isnan().sum())
        errors = [self._errors(gaps) for gaps in tiles]
        quantiles = _quantiles(len(slots), curves_to_draw(max(q, 1)), generator)
        drawn = values.new_empty(*quantiles.shape[:2], q)
        if new is not None:
            guess, unknown = (part[0] for part in self._reference.population.complete(new[None]))
        batches = (part.split(BATCH_DRAWS) for part in (self._labels, slots, quantiles, drawn))
        for labels, own, standard, place in zip(*batches, strict=True):
            clusters, means = Clusters.of(self._values, labels), self._means(labels)
            for part, gaps, error in zip(_by_tile(place, tiles), tiles, errors, strict=True):
                joined = own[:, gaps.rows].clamp(min=0)
                variance = self._variance(clusters, labels, joined, gaps, error)
                if new is None:
                    mean = self._expected(means, labels, gaps, error.trust)
                else:
                    curves, is_alone = guess[gaps.rows], own[:, gaps.rows, None] < 0
                    # Where a cluster has no data, a curve's distance from it says nothing.
                    deviations = curves - pick(means.curves, joined)
                    deviations *= pick(clusters.seen, joined) > 0
                    mean = gaps.of(curves) - self._excess(deviations, gaps, error.trust) * ~is_alone
                    variance = torch.where(is_alone, gaps.of(unknown[gaps.rows]), variance)
                mean, spread = mean[:, None, gaps.is_gap], variance[:, None, gaps.is_gap].sqrt()
                part[:] = mean + spread * standard[..., error.degrees[gaps.is_gap]]
        return drawn.flatten(0, 1)

    def _means(self, labels: Tensor) -> _Means:
        slots = int(labels.max()) + 1
        curves = torch.stack([cluster_means(self._filled, draw, slots) for draw in labels])
        return _Means(curves, slot_counts(labels, slots)[..., None])

    def _expected(self, means: _Means, labels: Tensor, gaps: Gaps, trust: Tensor) -> Tensor:
        """(draw, g, w) the gaps of a tile of the fitted curves. A lone curve's stay as filled."""
        curves, own = self._filled[gaps.rows], labels[:, gaps.rows]
        size = pick(means.sizes, own)
        # This makes it the deviation from the mean of the cluster's other curves.
        deviations = (curves - pick(means.curves, own)) * size / (size - 1).clamp(min=1)
        return gaps.of(curves) - self._excess(deviations, gaps, trust)

    def _excess(self, deviations: Tensor, gaps: Gaps, trust: Tensor) -> Tensor:
        """(draw, g, w) by how much complete deviations (draw, g, m) exceed their prediction."""
        errors = torch.stack([gaps.errors(deviations, fold.factors) for fold in self._folds])
        return gaps.of(deviations).lerp(errors.mean(0), trust)

    def _errors(self, gaps: Gaps) -> _Errors:
        is_seen = gaps.of(~self._values[self._held, None].isnan()) & gaps.is_gap
        hidden = torch.cat([gaps.of(fold.deviations[:, None]) for fold in self._folds]) * is_seen
        each = [gaps.errors(fold.deviations[:, None], fold.factors) for fold in self._folds]
        predicted, degrees = hidden - torch.cat(each) * is_seen, (is_seen.sum(0) - 1).clamp(min=0)
        trust = ((hidden * predicted).sum(0) / predicted.square().sum(0)).nan_to_num(0.0)
        squares = (hidden - trust.clamp_(0, 1) * predicted).square()
        # Where too few were observed, nothing is known to be gained from the other points.
        is_measured = (degrees >= POOLED_CURVES) & (squares.sum(0) > 0)
        variance = torch.where(is_measured, squares.sum(0) / degrees, 1.0)
        levels = (squares / variance * is_measured).sum(2) / (is_seen & is_measured).sum(2)
        return _Errors(trust * is_measured, variance, degrees, levels.T * self._levels[self._held])

    def _variance(
        self, clusters: Clusters, labels: Tensor, slots: Tensor, gaps: Gaps, errors: _Errors
    ) -> Tensor:
        """(draw, g, w) of the errors of a tile's curves in `slots` (draw, g)."""
        # The held-out curves of a cluster show how much better or worse it is predicted.
        is_mate = (labels[:, None, self._held] == slots[..., None]) & ~errors.levels.isnan()
        mates = is_mate.sum(2).double()
        measured = (is_mate * errors.levels.nan_to_num(0.0)).sum(2) / mates
        level = shrunk(measured, mates, clusters.level.gather(1, slots))[..., None]
        places = torch.arange(len(slots))[:, None, None], slots[..., None], gaps.points
        of_mean = 1 / clusters.seen[places].clamp(min=1)
        return level * errors.variance * (1 + of_mean) + clusters.doubt[places]


def _by_tile(points: Tensor, tiles: list[Gaps]) -> tuple[Tensor, ...]:
    """Views of (..., q), one for each tile."""
    return points.split([int(gaps.is_gap.sum()) for gaps in tiles], -1)


def _quantiles(draws: int, wanted: int, generator: Generator) -> Tensor:
    """(draw, repeat, degrees) about `wanted` quantiles of Student's t, dealt out among the draws in
    opposite pairs, so that each draw's have a mean of 0."""
    pairs = math.ceil(wanted / (2 * draws))
    strata = torch.randperm(draws, generator=generator)[:, None] + draws * torch.arange(pairs)
    levels = (strata.double()[..., None] + 0.5) / (2 * draws * pairs)
    degrees = torch.arange(_HELD_OUT + 1).double().clamp(min=POOLED_CURVES)
    lower = torch.from_numpy(stdtrit(degrees.numpy(), levels.numpy()))
    return torch.cat([lower, -lower], 1)
