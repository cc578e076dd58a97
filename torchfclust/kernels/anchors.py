"""Informed choice of the two curves from which a split or a merge grows.

A uniform pair seldom touches a small group or an outlier, and seldom lies in one cluster or in two
that are alike. Here the first anchor favours isolated curves, and the second lies at a random
scale of distance from the first. The choice looks at the data and never at the partition, so a
move and its reverse pick a pair with the same probability and the Hastings term is exactly 1.
"""

import math

import torch
from torch import Generator, Tensor

from torchfclust import random

_REFERENCES = 512
_NEIGHBORS = 8
_POOL = 128
_TILE_ROWS = 4000


class Anchors:
    """Draws anchor pairs for curves placed at `points` (n, d), with no missing values."""

    def __init__(self, points: Tensor) -> None:
        self._points = points
        rank = _isolation(points).argsort(descending=True, stable=True).argsort() + 1
        by_rank = 1 / rank.double()
        self._cumulative = (by_rank / by_rank.sum() + 1 / len(points)).cumsum(0) / 2

    def draw(self, chains: int, proposals: int, generator: Generator) -> tuple[Tensor, Tensor]:
        """Two tensors (chain, proposal) of curves. A pair may coincide, and then does nothing."""
        points, shape = self._points, (chains, proposals)
        position, scale = random.uniform((2, *shape), self._cumulative, generator)
        first = torch.searchsorted(self._cumulative, position).clamp(max=len(points) - 1)

        # The second is the nearest of 1 to _POOL random curves, that number being log-uniform.
        pool = random.integers(len(points), (_POOL,), points, generator)
        rivals = points[pool]
        distance = torch.addmm(rivals.square().sum(1), points[first.flatten()], rivals.T, alpha=-2)
        left_out = torch.arange(1, _POOL + 1, device=pool.device) > (_POOL + 1) ** scale[..., None]
        left_out |= pool == first[..., None]
        nearest = distance.view(*shape, _POOL).masked_fill_(left_out, math.inf).min(-1).indices
        return first, pool[nearest]


def _isolation(points: Tensor) -> Tensor:
    """Each curve's mean distance (n,) to its nearest few among a sample of the others."""
    references = points[:: math.ceil(len(points) / _REFERENCES)]
    count = min(_NEIGHBORS + 1, len(references))
    # The very nearest is skipped: for a reference, it is the curve itself.
    nearest = [
        torch.cdist(tile, references).topk(count, largest=False).values[:, 1:].mean(1)
        for tile in points.split(_TILE_ROWS)
    ]
    return torch.cat(nearest)
