"""How curves vary about their clusters' means, and what that says about a curve's gaps.

The clusters share one covariance, a few directions and white noise, each in units of its own
standard deviation.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchfclust import random
from torchfclust.data.tiles import has_gap, tile_height
from torchfclust.kernels.linalg import cholesky, invert_lower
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

    def add(self, curves: Tensor, change: Tensor) -> None:
        """Add (g, w) to the gaps of all the curves (n, m)."""
        curves.index_put_((self.rows[:, None], self.points), change * self.is_gap, accumulate=True)


class Regression:
    """Of a tile's missing points on its observed ones, under one covariance."""

    def __init__(self, factors: Factors, gaps: Gaps) -> None:
        self._factors, self._gaps = factors, gaps
        self._at_gaps = factors.directions[gaps.points] * gaps.is_gap[..., None]
        ridge = factors.noise / (factors.variances - factors.noise)
        # Times the noise, root' root is the covariance of a curve's loadings.
        self._root = invert_lower(cholesky((1 + ridge).diag() - self._at_gaps.mT @ self._at_gaps))

    def errors(self, deviations: Tensor) -> Tensor:
        """(i, g, w) complete deviations (i, g or 1, m) at the gaps, less their prediction from the
        other points."""
        hidden = self._gaps.of(deviations).transpose(0, 1)
        scores = (deviations @ self._factors.directions).transpose(0, 1) - hidden @ self._at_gaps
        return (hidden - scores @ self._root.mT @ self._root @ self._at_gaps.mT).transpose(0, 1)

    def draw_errors(self, generator: Generator) -> Tensor:
        """(g, w) what the covariance expects `errors` to be like."""
        root = self._root
        loadings = random.normal((len(root), 1, root.shape[1]), root, generator) @ root
        white = random.normal(self._gaps.points.shape, root, generator)
        return self._factors.noise.sqrt() * ((loadings @ self._at_gaps.mT)[:, 0] + white)


def fit_covariance(values: Tensor, labels: Tensor, generator: Generator) -> Factors:
    """From curves (n, m) and their labels (n,), by stochastic EM if they have gaps."""
    if not len(values):
        return Factors.fit(values.new_zeros(1, values.shape[1]), 1)
    clusters = Clusters.of(values, labels[None])
    level = torch.where(clusters.varies, clusters.level, torch.inf)[0, labels, None]
    drawn, tiles = (values - clusters.mean[0, labels]) / level.sqrt(), Gaps.tiles(values)
    noise = (clusters.variance[0, labels] / level).sqrt() * random.normal(
        drawn.shape, drawn, generator
    )
    drawn = torch.where(drawn.isnan(), noise, drawn)
    for _ in range(_rounds(values)):
        factors, deviations = Factors.fit(_contrasts(drawn, labels), 1), centered(drawn, labels)
        for gaps, regression in regressions(factors, tiles):
            errors = regression.errors(deviations[None, gaps.rows])[0]
            gaps.add(drawn, regression.draw_errors(generator) - errors)
    return Factors.fit(_contrasts(drawn, labels), 1)


def fill(values: Tensor, labels: Tensor, means: Tensor, factors: Factors) -> Tensor:
    """Curves (n, m) with each gap at its expectation, by EM from the clusters' `means` (slot, m).

    A mean of the observed values alone is jagged, since its curves change from point to point.
    """
    filled, tiles = torch.where(values.isnan(), means[labels], values), Gaps.tiles(values)
    # A round shrinks the means' error itself, not its variance.
    for _ in range(math.ceil(_rounds(values) / 2)):
        means = cluster_means(filled, labels)
        for gaps, regression in regressions(factors, tiles):
            deviations = filled[gaps.rows] - means[labels[gaps.rows]]
            gaps.add(filled, -regression.errors(deviations[None])[0])
    return filled


def regressions(factors: Factors, tiles: list[Gaps]) -> Iterator[tuple[Gaps, Regression]]:
    return ((gaps, Regression(factors, gaps)) for gaps in tiles)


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
    deviations, sizes, rows = (
        centered(complete, labels),
        labels.bincount(),
        torch.arange(len(labels)),
    )
    first = torch.zeros_like(sizes).scatter_reduce(0, labels, rows, "amin", include_self=False)
    if not (is_kept := rows != first[labels]).any():
        return deviations[:1]
    reflected = deviations[first] / (1 + sizes.double().sqrt()[:, None])
    return deviations[is_kept] - reflected[labels[is_kept]]


def _rounds(values: Tensor) -> int:
    """EM forgets its start at about the rate of the share that is missing, at the worst point."""
    share = float(values.isnan().sum(0).max()) / len(values)
    if share in (0, 1):
        return int(share) * _MOST_ROUNDS
    return min(math.ceil(math.log(_LEFT_OF_START, share)), _MOST_ROUNDS)
