"""The cuts of a graph that minimise Ray's quadratic loss (2006, equation 3.28), found greedily.

For links W with a unit diagonal, the loss of a partition with the indicator matrix T is

    tr(W (I + g T'T)⁻¹) = n − Σ_clusters (the sum of the cluster's block of W) / (1 / g + size).

Vertices are better together than each alone if their mean link is above g / (1 + g).
"""

from collections import Counter
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchfclust import random
from torchfclust.kernels.allocation.slots import compact, indicator, slot_counts
from torchfclust.posterior.partitions import by_size

# A step must gain more than rounding could, or else the search might never end.
_LEAST_GAIN = 1e-12


class GraphCut(NamedTuple):
    """Labels (n,), their number of clusters, their loss, and the share of starts that end there."""

    labels: Tensor
    n_clusters: int
    risk: float
    frequency: float


def find_cuts(links: Tensor, scale: float, starts: Tensor) -> list[GraphCut]:
    """The distinct optima, best first, from the start in Ray's thesis and these (start, n)."""
    generator = random.seeded(0)
    peeled = _Search(links, scale, starts.new_zeros(1, len(links)))
    peeled.peel()
    search = _Search(links, scale, torch.cat([peeled.labels, starts]))
    while search.move_all(generator) | search.merge_best():
        pass
    ends = [tuple(by_size(labels).tolist()) for labels in search.labels]
    risks = dict(zip(ends, search.risks().tolist(), strict=True))
    cuts = [
        GraphCut(torch.tensor(end), max(end) + 1, risks[end], times / len(ends))
        for end, times in Counter(ends).items()
    ]
    return sorted(cuts, key=lambda cut: cut.risk)


class _Search:
    """Greedy descents of partitions (start, n), in one batch. Each has a slot for every vertex."""

    def __init__(self, links: Tensor, scale: float, labels: Tensor) -> None:
        self._links, self._scale, self._n = links.clone().fill_diagonal_(0), scale, len(links)
        self._recount(labels)

    def risks(self) -> Tensor:
        return self._n - self._score(self._inner, self._sizes).sum(1)

    def peel(self) -> None:
        """Take the least attached vertex out of the first cluster while that lowers the loss."""
        while (is_left := self.labels[0] == 0).any():
            attachment = (self._links @ is_left.double()).masked_fill(~is_left, torch.inf)
            if not self._move(attachment.argmin().view(1, 1)):
                return

    def move_all(self, generator: Generator) -> bool:
        """Move each vertex to its best cluster, in each start's own order. True if any moved."""
        order = random.uniform(self.labels.shape, self._links, generator).argsort(1)
        return sum(self._move(vertices) for vertices in order.split(1, 1)) > 0

    def merge_best(self) -> bool:
        """Join the two clusters that gain most by it, if any do."""
        between = self._recount(self.labels)
        slots = between.shape[1]
        inner, sizes = self._inner[:, :slots, None], self._sizes[:, :slots, None]
        apart = self._score(inner, sizes)
        gains = self._score(inner + inner.mT + 2 * between, sizes + sizes.mT) - apart - apart.mT
        gain, pair = gains.triu(1).flatten(1).max(1, keepdim=True)
        moving = (gain > _LEAST_GAIN) & (self.labels == pair % slots)
        self._recount(torch.where(moving, pair // slots, self.labels))
        return bool(moving.any())

    def _move(self, vertex: Tensor) -> bool:
        """`vertex` is (start, 1)."""
        old, one = self.labels.gather(1, vertex), torch.ones_like(vertex, dtype=torch.float64)
        ties = torch.zeros_like(self._inner)
        ties.scatter_add_(1, self.labels, 2 * self._links[vertex[:, 0]])
        self._inner.scatter_add_(1, old, -ties.gather(1, old))
        self._sizes.scatter_add_(1, old, -one)
        gains = self._score(self._inner + ties, self._sizes + 1)
        gains -= self._score(self._inner, self._sizes)
        new = gains.scatter_add_(1, old, _LEAST_GAIN * one).argmax(1, keepdim=True)
        self._inner.scatter_add_(1, new, ties.gather(1, new))
        self._sizes.scatter_add_(1, new, one)
        self.labels.scatter_(1, vertex, new)
        return bool((new != old).any())

    def _recount(self, labels: Tensor) -> Tensor:
        """Take these labels, and return the summed links between clusters (start, slot, slot)."""
        self.labels = compact(labels, self._n)
        members = indicator(self.labels, int(self.labels.max()) + 1, torch.float64)
        between = members @ self._links @ members.mT
        self._sizes = slot_counts(self.labels, self._n)
        self._inner = torch.zeros_like(self._sizes)
        self._inner[:, : between.shape[1]] = between.diagonal(dim1=1, dim2=2)
        return between

    def _score(self, inner: Tensor, sizes: Tensor) -> Tensor:
        return (sizes + inner) / (1 / self._scale + sizes)
