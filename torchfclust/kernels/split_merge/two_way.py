"""The proposal inside split-merge: divide a set of curves between two anchors.

A few rounds of soft, parallel reallocation fit one cluster to each anchor. They see only a sample
of the curves, so their cost does not grow with n. They start from the anchors alone, which tends to
halve the set, or with all of it on the second anchor's side, which peels a small group off it.

Each curve then picks a side independently. Now and then the fit is ignored, and all pick with one
random probability. A merge can then be accepted however little its clusters resemble the fit.
"""

import math
from typing import NamedTuple

import torch
from torch import Generator, Tensor
from torch.nn.functional import logsigmoid, pad

from torchfclust import random
from torchfclust.kernels.allocation.features import Features, scores, weighted_sums
from torchfclust.kernels.allocation.shard import WHOLE, Shard
from torchfclust.kernels.allocation.slots import indicator
from torchfclust.kernels.families.base import ClusterFamily

_SAMPLE = 1000
_BLIND_SHARE = 0.05
_PEELING_SHARE = 0.4


class TwoWaySplit(NamedTuple):
    """The proposal distribution of several splits of disjoint sets of curves, in each chain.

    Attributes:
        member_of: (chain, n) the proposal that divides each curve. The value `proposals` marks
            the anchors and the curves that none divides.
        log_odds: (chain, n) that a curve sides with its proposal's first anchor.
    """

    member_of: Tensor
    log_odds: Tensor
    proposals: int
    shard: Shard = WHOLE

    def draw(self, generator: Generator) -> Tensor:
        """Whether each curve (chain, n) sides with the first anchor."""
        shape = (2, len(self.member_of), self.proposals + 1)
        coin, share = random.uniform(shape, self.log_odds, generator)
        blind = (coin < _BLIND_SHARE).gather(1, self.member_of)
        log_odds = torch.where(blind, share.logit().gather(1, self.member_of), self.log_odds)
        return random.bernoulli(log_odds, random.for_curves(generator))

    def log_probability(self, with_first: Tensor, sizes: Tensor) -> Tensor:
        """The log probability (chain, proposal) that `draw` gives the sides `with_first`.

        `sizes` (chain, 2, proposal) counts the curves on each side, with the anchors.
        """
        each = logsigmoid(torch.where(with_first, self.log_odds, -self.log_odds)).double()
        fitted = each.new_zeros(len(each), self.proposals + 1).scatter_add_(1, self.member_of, each)
        fitted = self.shard.total(fitted)
        blind = sizes.lgamma().sum(1) - sizes.sum(1).lgamma()
        return torch.logaddexp(
            fitted[:, :-1] + math.log1p(-_BLIND_SHARE), blind + math.log(_BLIND_SHARE)
        )


def fit_two_way_split(
    features: Features,
    family: ClusterFamily,
    anchors: tuple[Tensor, Tensor],
    member_of: Tensor,
    rounds: int,
    generator: Generator,
) -> TwoWaySplit:
    """Fit the proposals around anchors (chain, proposal). Only one pass reads all the curves."""
    chains, proposals = anchors[0].shape
    size, shard = min(features.n, _SAMPLE), features.shard
    sampled = random.subset(features.n, size, member_of, random.for_curves(generator))
    sample = features.take(sampled)
    members = indicator(member_of[:, sampled], proposals, features.dtype) * (features.n / size)
    everyone = shard.total(weighted_sums(members, sample))
    seeds = shard.fetch(features.take, torch.cat(anchors, 1))

    peels = random.uniform((chains, proposals, 1), sample, generator) < _PEELING_SHARE
    boundary = _boundary(family, seeds + pad(everyone * peels, (0, 0, proposals, 0)))
    for _ in range(rounds - 1):
        # The clamp keeps subnormal numbers, which are slow, out of the matrix product.
        responsibilities = scores(boundary, sample).clamp_(-20, 20).sigmoid_()
        first = shard.total(weighted_sums(responsibilities.mul_(members), sample))
        boundary = _boundary(family, seeds + torch.cat([first, everyone - first], 1))

    log_odds = torch.empty_like(member_of, dtype=features.dtype)
    for rows, tile in features.tiles(chains * proposals):
        # The curves in no proposal take the last proposal's log odds, which nothing reads.
        own = member_of[:, None, rows].clamp(max=proposals - 1)
        log_odds[:, rows] = scores(boundary, tile).gather(1, own)[:, 0]
    return TwoWaySplit(member_of, log_odds.nan_to_num_(0.0), proposals, shard)


def _boundary(family: ClusterFamily, sides: Tensor) -> Tensor:
    """Statistics (chain, 2 proposal, feature) to the coefficients of the log odds of side one."""
    natural = family.fit_roughly(sides)
    natural[..., -1] += sides[..., -1].log()
    first, second = natural.chunk(2, dim=1)
    return first - second
