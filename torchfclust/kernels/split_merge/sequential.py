"""Sequentially allocated split-merge (Dahl 2003), in blocks so that it can be batched.

The two sides start from the anchors alone. The other curves come in random order, in blocks that
grow geometrically, and each picks a side by its posterior predictive density given the blocks
before. A merge replays this with the sides that the curves are on now.

Two sides that are fitted once, as in `two_way`, may settle on another split than the one that a
merge would undo, and they ignore the uncertainty of their parameters. The replay follows the
current split, so far more proposals are accepted where clusters are small or overlap.
"""

import math
from collections.abc import Callable
from itertools import pairwise

import torch
from torch import Generator, Tensor
from torch.nn.functional import logsigmoid

from torchfclust import random
from torchfclust.kernels.allocation.features import Features, weighted_sums
from torchfclust.kernels.allocation.slots import indicator
from torchfclust.kernels.families.base import ClusterFamily
from torchfclust.kernels.partition_priors.exchangeable import PartitionPrior
from torchfclust.kernels.split_merge.move import (
    Partition,
    Proposals,
    SplitMergeInfo,
    decide,
    for_curves,
)

Predictive = Callable[[Tensor, Tensor], Tensor]
"""From clusters' statistics (chain, slot, feature) and some curves' features, the log density
(chain, slot, curve) of each as a cluster's next member. It only shapes proposals."""

# The first block's approximate size, and the factor by which each block grows the curves seen.
_FIRST_BLOCK, _GROWTH = 12, 2.5
_FEWEST_BLOCKS = 3


def sequential_split_merge(
    features: Features,
    partition: Partition,
    evidence: Tensor,
    family: ClusterFamily,
    prior: PartitionPrior,
    anchors: tuple[Tensor, Tensor],
    generator: Generator,
    predictive: Predictive,
) -> tuple[Partition, SplitMergeInfo]:
    """`split_merge` with this proposal. It copies all the curves, so it is for small data."""
    proposals = Proposals.around(anchors, partition, features)
    blocks = max(_FEWEST_BLOCKS, 1 + round(math.log(prior.n / _FIRST_BLOCK, _GROWTH)))
    drawn, log_probability = _allocate(features, anchors, proposals, predictive, blocks, generator)
    with_first, log_proposal = proposals.with_first(drawn), lambda sizes: log_probability
    return decide(
        features, partition, evidence, family, prior, proposals, with_first, log_proposal, generator
    )


def _allocate(
    features: Features,
    anchors: tuple[Tensor, Tensor],
    proposals: Proposals,
    predictive: Predictive,
    blocks: int,
    generator: Generator,
) -> tuple[Tensor, Tensor]:
    """Whether each curve (chain, n) sides with the first anchor, and the log probability
    (chain, proposal) of those choices. In a merge they are not drawn, but read off the labels."""
    shard, count, own = features.shard, proposals.count, random.for_curves(generator)
    sides = shard.fetch(features.take, torch.cat(anchors, 1)).double()
    order = random.uniform((features.n,), sides, own).argsort()
    shuffled, member_of = features.take(order), proposals.member_of[:, order]
    members = indicator(member_of, count, features.dtype)
    is_split, is_with_first = for_curves(proposals.split, member_of), proposals.now_first[:, order]
    # The curves in no proposal take the last one's odds, which nothing reads.
    place = member_of[:, None].clamp(max=count - 1)

    choices, log_odds_of_choices = [], []
    edges = [0, *(round(features.n / _GROWTH**left) for left in reversed(range(blocks)))]
    for start, stop in pairwise(edges):
        rows, block = slice(start, stop), shuffled[..., start:stop, :]
        log_weights = predictive(sides, block) + sides[..., -1:].log().to(block)
        log_odds = (log_weights[:, :count] - log_weights[:, count:]).gather(1, place[..., rows])[
            :, 0
        ]
        log_odds = log_odds.nan_to_num_(0.0)
        drawn = random.bernoulli(log_odds, own)
        choice = torch.where(is_split[:, rows], drawn, is_with_first[:, rows])
        choices.append(choice)
        log_odds_of_choices.append(torch.where(choice, log_odds, -log_odds))
        if len(choices) < blocks:
            first = members[..., rows] * choice[:, None]
            joining = torch.cat([first, members[..., rows] - first], 1)
            sides = sides + shard.total(weighted_sums(joining, block))

    each = logsigmoid(torch.cat(log_odds_of_choices, 1)).double()
    total = each.new_zeros(len(each), count + 1).scatter_add_(1, member_of, each)
    return torch.cat(choices, 1)[:, order.argsort()], shard.total(total)[:, :count]
