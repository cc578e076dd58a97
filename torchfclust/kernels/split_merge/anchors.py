"""Informed choice of the two curves from which a split or a merge grows.

A uniform pair seldom touches a small group or an outlier, and seldom lies in one cluster or in two
that are alike. Here the first anchor favours isolated curves, and the second lies at a random
scale of distance from the first. The choice looks at the data and never at the partition, so a
move and its reverse pick a pair with the same probability and the Hastings term is exactly 1.
"""

import math
from typing import Protocol

import torch
from torch import Generator, Tensor

from torchfclust import random
from torchfclust.data.tiles import map_tiles
from torchfclust.kernels.allocation.shard import PartialShard

_REFERENCES = 512
_NEIGHBORS = 8
_POOL = 128
_TILE_ROWS = 1000
# This share of pairs draws each anchor's process separately, so that any two clusters can merge.
_SHARE_ACROSS = 0.25


class AnchorSource(Protocol):
    def draw(self, chains: int, proposals: int, generator: Generator) -> tuple[Tensor, Tensor]: ...


class Anchors:
    """Draws anchor pairs for curves placed at `points` (n, d), with no missing values."""

    def __init__(self, points: Tensor) -> None:
        self._points = points
        self._cumulative = _favor_isolated(_isolation(points))

    def draw(self, chains: int, proposals: int, generator: Generator) -> tuple[Tensor, Tensor]:
        """Two tensors (chain, proposal) of curves. A pair may coincide, and then does nothing."""
        position, scale = random.uniform((2, chains, proposals), self._cumulative, generator)
        first = torch.searchsorted(self._cumulative, position).clamp(max=len(self._points) - 1)
        return first, self._partner(first, scale, generator)

    def draw_partner(self, first: Tensor, generator: Generator) -> Tensor:
        """Another second anchor for each first one, independent of any drawn before."""
        scale = random.uniform(first.shape, self._cumulative, generator)
        return self._partner(first, scale, generator)

    def _partner(self, first: Tensor, scale: Tensor, generator: Generator) -> Tensor:
        """The nearest of 1 to _POOL random curves, that number being log-uniform."""
        points, shape = self._points, first.shape
        pool = random.integers(len(points), (_POOL,), points, generator)
        candidates, own = (
            _at_least_float32(points[pool]),
            _at_least_float32(points[first.flatten()]),
        )
        distance = torch.addmm(candidates.square().sum(1), own, candidates.T, alpha=-2)
        left_out = torch.arange(1, _POOL + 1, device=pool.device) > (_POOL + 1) ** scale[..., None]
        left_out |= pool == first[..., None]
        nearest = distance.view(*shape, _POOL).masked_fill_(left_out, math.inf).min(-1).indices
        return pool[nearest]


class OwnAnchors:
    """The same, where each chain has a small data set of its own: `points` is (chain, n, d)."""

    def __init__(self, points: Tensor) -> None:
        distance, self._nearest_first = torch.cdist(points, points).sort(stable=True)
        self._cumulative = _favor_isolated(distance[..., 1 : _NEIGHBORS + 1].mean(-1))

    def draw(self, chains: int, proposals: int, generator: Generator) -> tuple[Tensor, Tensor]:
        n = self._cumulative.shape[1]
        position, scale = random.uniform((2, chains, proposals), self._cumulative, generator)
        first = torch.searchsorted(self._cumulative, position).clamp(max=n - 1)
        rank = (n**scale).long().clamp(max=n - 1)
        return first, self._nearest_first.flatten(1).gather(1, first * n + rank)


def _favor_isolated(isolation: Tensor) -> Tensor:
    """The first anchor's CDF (..., n): half uniform, and half in proportion to 1 / rank."""
    order = isolation.argsort(descending=True, stable=True)
    ranks = torch.arange(1, order.shape[-1] + 1, device=order.device).expand_as(order)
    by_rank = 1 / torch.empty_like(order).scatter_(-1, order, ranks).double()
    return (by_rank / by_rank.sum(-1, keepdim=True) + 1 / by_rank.shape[-1]).cumsum(-1) / 2


def _isolation(points: Tensor) -> Tensor:
    """Each curve's mean distance (n,) to its nearest few among a sample of the others."""
    references = _at_least_float32(points[:: math.ceil(len(points) / _REFERENCES)]).contiguous()
    count = min(_NEIGHBORS + 1, len(references))

    def of_tile(tile: Tensor) -> Tensor:
        # The very nearest is skipped: for a reference, it is the curve itself.
        nearest = torch.cdist(_at_least_float32(tile), references).topk(count, largest=False).values
        return nearest[:, 1:].mean(1)

    return map_tiles(of_tile, points.split(_TILE_ROWS))


def _at_least_float32(points: Tensor) -> Tensor:
    """Points may be kept in a type that is too narrow to compute in."""
    return points.to(torch.promote_types(points.dtype, torch.float32))


class SharedAnchors:
    """Each process offers pairs of its own `points`, and a shared draw picks whose are used.

    Like `Anchors`, it never looks at the partition. Only the curves' numbers are exchanged.
    """

    def __init__(self, points: Tensor, shard: PartialShard) -> None:
        self._own, self._shard = Anchors(points), shard

    def draw(self, chains: int, proposals: int, generator: Generator) -> tuple[Tensor, Tensor]:
        shard = self._shard
        offers = torch.stack(self._own.draw(chains, proposals, random.for_curves(generator)))
        owners = random.integers(shard.ranks, offers.shape, offers, generator)
        coin = random.uniform(offers.shape[1:], offers.float(), generator)
        owners = torch.where(coin < _SHARE_ACROSS, owners, owners[0])
        first, second = shard.total((offers + shard.rows.start) * (owners == shard.rank))
        return first, second
