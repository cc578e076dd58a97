"""How curves vary about their clusters' means, and what that says about a curve's gaps.

The clusters share one covariance, a few directions and white noise, each in units of its own
standard deviation.
"""

import math
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchfclust import random
from torchfclust.data.tiles import has_gap, tile_height
from torchfclust.kernels.linalg import cholesky
from torchfclust.models.empirical.factors import Factors
from torchfclust.models.subspace.pointwise import BATCH_DRAWS, Clusters

# Gaps are filled again until this share of the first fill's variance is left, or this many times.
_LEFT_OF_START, _MOST_ROUNDS = 1e-6, 20


class Gaps(NamedTuple):
    """The missing points of a tile of curves, padded to one width.

    Attributes:
        rows: (g,) the curves.
        points: (g, w) the places of their gaps, in order.
        is_gap: (g, w) False for the padding.
    """

    rows: Tensor
    points: Tensor
    is_gap: Tensor

    @classmethod
    def tiles(cls, values: Tensor) -> list["Gaps"]:
        """Of all the curves (n, m) that have gaps, in order."""
        gappy, tiles = has_gap(values).nonzero()[:, 0], []
        for rows in gappy.split(tile_height(BATCH_DRAWS * values.shape[1] // 2)):
            if len(rows):
                missing = values[rows].isnan()
                counts = missing.sum(1, keepdim=True)
                is_gap = torch.arange(int(counts.max())) < counts
                points = torch.zeros_like(is_gap, dtype=torch.long)
                points[is_gap] = missing.nonzero()[:, 1]
                tiles.append(cls(rows, points, is_gap))
        return tiles

    def of(self, curves: Tensor) -> Tensor:
        """(..., g, w) the values at the gaps, of the tile's curves (..., g, m) or (..., 1, m)."""
        shape = (*curves.shape[:-2], len(self.rows), -1)
        return curves.expand(shape).gather(-1, self.points.expand(shape))

    def errors(self, deviations: Tensor, factors: Factors) -> Tensor:
        """(i, g, w) complete deviations (i, g or 1, m) at the gaps, less their prediction from the
        other points."""
        at_gaps = factors.directions[self.points] * self.is_gap[..., None]
        ridge = factors.noise / (factors.variances - factors.noise)
        gram = (1 + ridge).diag() - at_gaps.mT @ at_gaps
        hidden = self.of(deviations).transpose(0, 1)
        scores = (deviations @ factors.directions).transpose(0, 1) - hidden @ at_gaps
        loadings = torch.cholesky_solve(scores.mT, cholesky(gram))
        return (hidden - (at_gaps @ loadings).mT).transpose(0, 1) * self.is_gap


def fit_covariance(values: Tensor, labels: Tensor, generator: Generator) -> Factors:
    """From curves (n, m) and their labels (n,), by stochastic EM if they have gaps."""
    if not len(values):
        return Factors.fit(values.new_zeros(1, values.shape[1]), 1)
    clusters = Clusters.of(values, labels[None])
    level = torch.where(clusters.varies, clusters.level, torch.inf)[0, labels, None]
    drawn, tiles = (values - clusters.mean[0, labels]) / level.sqrt(), Gaps.tiles(values)
    spread = (clusters.variance[0, labels] / level).sqrt()
    drawn = torch.where(drawn.isnan(), spread * random.normal(drawn.shape, drawn, generator), drawn)
    for _ in range(_rounds(values)):
        factors = Factors.fit(_contrasts(drawn, labels), 1)
        predict_gaps(drawn, centered(drawn, labels), factors, tiles, generator)
    return Factors.fit(_contrasts(drawn, labels), 1)


def fill(values: Tensor, labels: Tensor, means: Tensor, factors: Factors) -> Tensor:
    """Curves (n, m) with each gap at its expectation, by EM from the clusters' `means` (slot, m).

    A mean of the observed values alone is jagged, since its curves change from point to point.
    """
    filled, tiles = torch.where(values.isnan(), means[labels], values), Gaps.tiles(values)
    # A round shrinks the means' error itself, not its variance.
    for _ in range(math.ceil(_rounds(values) / 2)):
        predict_gaps(filled, centered(filled, labels), factors, tiles)
    return filled


def predict_gaps(
    curves: Tensor,
    deviations: Tensor,
    factors: Factors,
    tiles: list[Gaps],
    generator: Generator | None = None,
) -> None:
    """Move the gaps of complete curves (n, m), which have these deviations from their means, to
    their expectation given the observed points, or else to a draw."""
    if generator is not None:
        # Matheron's rule: a draw is the expectation, plus the error made on a simulated curve.
        loadings = random.normal((len(curves), len(factors.variances)), curves, generator)
        smooth = loadings * (factors.variances - factors.noise).sqrt() @ factors.directions.T
        white = factors.noise.sqrt() * random.normal(curves.shape, curves, generator)
        deviations = deviations - smooth - white
    for gaps in tiles:
        errors = gaps.errors(deviations[None, gaps.rows], factors)[0]
        curves.index_put_((gaps.rows[:, None], gaps.points), -errors, accumulate=True)


def cluster_means(complete: Tensor, labels: Tensor, slots: int = 0) -> Tensor:
    """(slot, m) of curves (n, m), for at least so many slots."""
    sizes = labels.bincount(minlength=slots)
    sums = complete.new_zeros(len(sizes), complete.shape[1]).index_add_(0, labels, complete)
    return sums / sizes.clamp(min=1)[:, None]


def centered(complete: Tensor, labels: Tensor) -> Tensor:
    return complete - cluster_means(complete, labels)[labels]


def _contrasts(complete: Tensor, labels: Tensor) -> Tensor:
    """Independent rows with the scatter of the curves about their means: one fewer a cluster.

    The deviations themselves are dependent, and with small clusters noise would pass for signal.
    """
    deviations = centered(complete, labels)
    sizes, rows = labels.bincount(), torch.arange(len(labels))
    first = torch.zeros_like(sizes).scatter_reduce(0, labels, rows, "amin", include_self=False)
    if not (is_kept := rows != first[labels]).any():
        return deviations[:1]
    # A Householder reflection turns each cluster's first row into its mean, which is 0.
    reflected = deviations[first] / (1 + sizes.double().sqrt()[:, None])
    return deviations[is_kept] - reflected[labels[is_kept]]


def _rounds(values: Tensor) -> int:
    """EM forgets its start at about the rate of the share that is missing, at the worst point."""
    share = float(values.isnan().sum(0).max()) / len(values)
    if share in (0, 1):
        return int(share) * _MOST_ROUNDS
    return min(math.ceil(math.log(_LEFT_OF_START, share)), _MOST_ROUNDS)
