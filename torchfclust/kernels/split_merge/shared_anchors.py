"""Anchors for curves that are spread over several processes."""

import torch
from torch import Generator, Tensor

from torchfclust import random
from torchfclust.kernels.allocation.shard import PartialShard
from torchfclust.kernels.split_merge.anchors import Anchors

# This share of pairs draws each anchor's process separately, so that any two clusters can merge.
_SHARE_ACROSS = 0.25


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
