"""Split-merge moves on the partition, with the atoms integrated out.

A proposal takes two anchor curves. If they share a cluster it offers to split it between them;
otherwise it offers to merge their clusters, and the Hastings ratio has the probability of the
reverse split. Both cases are one masked computation: the first anchor's side moves, to a free slot
or to the second anchor's. A chain makes several proposals on disjoint clusters at once, so that
they share their passes over the data, and then accepts or rejects them in turn.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Self

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from torchfclust import random
from torchfclust.kernels.allocation.features import Features
from torchfclust.kernels.allocation.shard import WHOLE, Shard
from torchfclust.kernels.allocation.slots import indicator, pick
from torchfclust.kernels.families.base import ClusterFamily
from torchfclust.kernels.partition_priors.exchangeable import PartitionPrior
from torchfclust.kernels.split_merge.two_way import fit_two_way_split


class Partition(NamedTuple):
    """Labels (chain, n) and their float64 sufficient statistics (chain, slot, feature)."""

    labels: Tensor
    statistics: Tensor

    @property
    def counts(self) -> Tensor:
        return self.statistics[..., -1]


class SplitMergeInfo(NamedTuple):
    """Which proposals were splits, merges and accepted, as (chain, proposal), and the summed
    evidence (chain, e) of the partition that results."""

    split: Tensor
    merge: Tensor
    accepted: Tensor
    evidence: Tensor


@dataclass(frozen=True)
class Proposals:
    """What a batch of anchor pairs asks for. The value `count` stands for no proposal.

    Attributes:
        source, partner: (chain, proposal) the slots of the first and the second anchor.
        split, merge: (chain, proposal) the kind of move; neither, if `claim_clusters` drops it.
        owner, involved_in: the proposal that has each slot (chain, slot) and curve (chain, n).
        member_of: `involved_in`, less the anchors, whose sides are fixed.
        is_first, now_first: (chain, n) whether a curve is a first anchor, or in its cluster.
    """

    source: Tensor
    partner: Tensor
    split: Tensor
    merge: Tensor
    owner: Tensor
    involved_in: Tensor
    member_of: Tensor
    is_first: Tensor
    now_first: Tensor

    @classmethod
    def around(
        cls, anchors: tuple[Tensor, Tensor], partition: Partition, features: Features
    ) -> Self:
        labels, shard, slots = partition.labels, features.shard, partition.counts.shape[1]
        source, partner = (shard.fetch(partial(labels.gather, 1), each) for each in anchors)
        active, owner = claim_clusters(source, partner, anchors[0] != anchors[1], slots)
        involved_in = owner.gather(1, labels)
        is_first, is_second = (mark(shard.row_of(each), active, features.n) for each in anchors)
        return cls(
            source=source,
            partner=partner,
            split=active & (source == partner),
            merge=active & (source != partner),
            owner=owner,
            involved_in=involved_in,
            member_of=involved_in.masked_fill(is_first | is_second, source.shape[1]),
            is_first=is_first,
            now_first=labels == for_curves(source, involved_in),
        )

    @property
    def count(self) -> int:
        return self.source.shape[1]

    def with_first(self, drawn: Tensor) -> Tensor:
        """The first anchor's side (chain, n): as `drawn` in a split, and as it is in a merge."""
        offered = torch.where(self.member_of < self.count, drawn, self.is_first)
        return torch.where(for_curves(self.split, self.involved_in), offered, self.now_first)


def split_merge(
    features: Features,
    partition: Partition,
    evidence: Tensor,
    family: ClusterFamily,
    law: PartitionPrior,
    anchors: tuple[Tensor, Tensor],
    generator: Generator,
    rounds: int = 3,
) -> tuple[Partition, SplitMergeInfo]:
    """One batch of proposals in every chain. Redraw the atoms afterwards.

    Args:
        evidence: (chain, slot, e) the family's evidence for the current clusters.
        anchors: two tensors (chain, proposal) of curves, chosen without looking at the labels
            or by `disjoint_pairs`.
        rounds: how many times the two sides are fitted.
    """
    proposals = Proposals.around(anchors, partition, features)
    division = fit_two_way_split(features, family, anchors, proposals.member_of, rounds, generator)
    with_first = proposals.with_first(division.draw(generator))
    log_proposal = partial(division.log_probability, with_first)
    return decide(
        features, partition, evidence, family, law, proposals, with_first, log_proposal, generator
    )


def decide(
    features: Features,
    partition: Partition,
    evidence: Tensor,
    family: ClusterFamily,
    prior: PartitionPrior,
    proposals: Proposals,
    with_first: Tensor,
    log_proposal: Callable[[Tensor], Tensor],
    generator: Generator,
) -> tuple[Partition, SplitMergeInfo]:
    """Accept or reject the proposals, given their sides `with_first` (chain, n). Move the curves.

    Args:
        log_proposal: from the sides' sizes (chain, 2, proposal), the log probability
            (chain, proposal) that a split would propose these sides.
    """
    labels, statistics = partition
    source, partner = proposals.source, proposals.partner
    split, merge = proposals.split, proposals.merge
    moving_with = proposals.involved_in.masked_fill(~with_first, proposals.count)

    # A split leaves `moved` and `host − moved`; a merge leaves `host + moved` and nothing.
    host = pick(statistics, partner)
    is_split = split[..., None]
    moved = torch.where(
        is_split, features.statistics(moving_with, proposals.count), pick(statistics, source)
    )
    after = torch.cat([moved * is_split, host + torch.where(is_split, -moved, moved)], 1)
    gain = family.propose_evidence(after, generator).unflatten(1, (2, -1)).sum(1)
    gain -= indicator(proposals.owner, proposals.count, evidence.dtype) @ evidence

    sizes = torch.stack([moved[..., -1], host[..., -1] - moved[..., -1] * split], 1)
    log_prior_ratio = prior.log_size_weights(sizes).sum(1) - prior.log_size_weights(sizes.sum(1))
    log_odds_of_split = log_prior_ratio - log_proposal(sizes)
    change = split.long() - merge.long()
    accepted, total = accept_in_turn(
        family, prior, partition.counts, evidence.sum(1), gain, change, log_odds_of_split, generator
    )

    target = target_slots(partition.counts, source, partner, accepted & split, accepted & merge)
    moves = for_curves(accepted, moving_with)
    labels = torch.where(moves, for_curves(target, moving_with), labels)
    into, out_of = (indicator(slot, statistics.shape[1], moved.dtype) for slot in (target, source))
    transfer = (into - out_of) * accepted[:, None]
    moved_partition = Partition(labels, torch.baddbmm(statistics, transfer, moved))
    return moved_partition, SplitMergeInfo(split, merge, accepted, total)


def disjoint_pairs(
    candidates: tuple[Tensor, Tensor], labels: Tensor, proposals: int, shard: Shard = WHOLE
) -> tuple[Tensor, Tensor]:
    """Anchors (chain, proposal): in turn, the first candidate pair whose clusters are not taken.

    With many candidates nearly every cluster gets a proposal, however small it is. A move only
    rearranges the curves that its pair took, so the same pairs are chosen after it as before, and
    the Hastings term is still 1. When none is left, the anchors coincide.
    """
    none = candidates[0].shape[1]
    first, second = (pad(each, (0, 1)) for each in candidates)
    source, partner = (shard.fetch(partial(labels.gather, 1), each) for each in (first, second))
    clusters = torch.stack([source, partner], 1)
    turn = torch.where(first != second, torch.arange(none + 1, device=first.device), none)
    chosen = []
    for _ in range(proposals):
        chosen.append(turn.amin(1, keepdim=True))
        taken = clusters.gather(2, chosen[-1][:, None].expand(-1, 2, -1))
        turn = turn.masked_fill((clusters[:, None] == taken[..., None]).flatten(1, 2).any(1), none)
    return first.gather(1, torch.cat(chosen, 1)), second.gather(1, torch.cat(chosen, 1))


def claim_clusters(
    source: Tensor, partner: Tensor, distinct: Tensor, slots: int
) -> tuple[Tensor, Tensor]:
    """Which proposals (chain, proposal) go ahead, and the one that owns each slot (chain, slot).

    A proposal is dropped if an earlier one names either of its clusters. The curves that the
    first p proposals name are the same before and after any move, so this rule is reversible.
    """
    chains, proposals = source.shape
    turn = torch.arange(proposals, device=source.device).expand(chains, -1)
    owner = source.new_full((chains, slots), proposals)
    owner.scatter_reduce_(1, source, turn, "amin").scatter_reduce_(1, partner, turn, "amin")
    active = distinct & (owner.gather(1, source) == turn) & (owner.gather(1, partner) == turn)
    return active, owner.masked_fill(~for_curves(active, owner), proposals)


def mark(anchor: Tensor, active: Tensor, n: int) -> Tensor:
    """Whether each curve (chain, n) is this anchor of an active proposal."""
    marks = active.new_zeros(len(anchor), n + 1)
    return marks.scatter_(1, anchor.masked_fill(~active, n), True)[:, :n]


def for_curves(by_proposal: Tensor, proposal: Tensor) -> Tensor:
    """Look up (chain, proposal) by (chain, n), with zero for the curves that are in none."""
    return pad(by_proposal, (0, 1)).gather(1, proposal)


def accept_in_turn(
    family: ClusterFamily,
    prior: PartitionPrior,
    counts: Tensor,
    total: Tensor,
    gain: Tensor,
    change: Tensor,
    log_odds_of_split: Tensor,
    generator: Generator,
) -> tuple[Tensor, Tensor]:
    """Metropolis-Hastings decisions (chain, proposal), and the summed evidence after them.

    They interact through the number of clusters and through what the clusters share.
    """
    # Column k is for k clusters. More than there are slots cannot be reached.
    count_weights = pad(prior.log_count_weights(counts)[:, :-1], (1, 1), value=-torch.inf)
    clusters = (counts > 0).sum(1, keepdim=True)
    thresholds = random.uniform(change.shape, total, generator).log() - change * log_odds_of_split
    thresholds.masked_fill_(change == 0, torch.inf)

    def log_target(total: Tensor, clusters: Tensor) -> Tensor:
        return family.log_marginal(total)[:, None] + count_weights.gather(1, clusters)

    current = log_target(total, clusters)
    decisions = []
    for step, threshold, more in zip(
        gain.unbind(1), thresholds.split(1, 1), change.split(1, 1), strict=True
    ):
        new_total, new_clusters = total + step, clusters + more
        proposed = log_target(new_total, new_clusters)
        accept = proposed - current > threshold
        total = torch.where(accept, new_total, total)
        clusters = torch.where(accept, new_clusters, clusters)
        current = torch.where(accept, proposed, current)
        decisions.append(accept)
    return torch.cat(decisions, 1), total


def target_slots(
    counts: Tensor, source: Tensor, partner: Tensor, split: Tensor, merge: Tensor
) -> Tensor:
    """The slot (chain, proposal) for each moving side: the next free one, or the partner's."""
    slots = counts.shape[1]
    free = (counts == 0) | mark(source, merge, slots)
    next_free = torch.searchsorted(free.cumsum(1), split.cumsum(1))
    return torch.where(split, next_free, partner)
