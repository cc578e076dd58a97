"""Split-merge moves on the partition, with the atoms integrated out.

A proposal takes two anchor curves. If they share a cluster it offers to split it between them;
otherwise it offers to merge their clusters, and pays with the probability of the split that would
undo that. Both cases are one masked computation: the first anchor's side moves, to a free slot or
to the second anchor's. A chain makes several proposals on disjoint clusters at once, so that they
share their passes over the data, and then accepts or rejects them in turn.
"""

from functools import partial
from typing import NamedTuple

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from torchfclust import random
from torchfclust.kernels.family import ClusterFamily
from torchfclust.kernels.features import Features
from torchfclust.kernels.partition_laws import PartitionLaw
from torchfclust.kernels.slots import indicator, pick
from torchfclust.kernels.two_way_split import fit_two_way_split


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


def split_merge(
    features: Features,
    partition: Partition,
    evidence: Tensor,
    family: ClusterFamily,
    law: PartitionLaw,
    anchors: tuple[Tensor, Tensor],
    generator: Generator,
    rounds: int = 3,
) -> tuple[Partition, SplitMergeInfo]:
    """One batch of proposals in every chain. Redraw the atoms afterwards.

    Args:
        evidence: (chain, slot, e) the family's evidence for the current clusters.
        anchors: two tensors (chain, proposal) of curves, chosen without looking at the labels.
        rounds: how many times the two sides are fitted.
    """
    labels, statistics = partition
    proposals = anchors[0].shape[1]
    source, partner = (features.shard.fetch(partial(labels.gather, 1), each) for each in anchors)
    active, owner = claim_clusters(source, partner, anchors[0] != anchors[1], statistics.shape[1])
    split, merge = active & (source == partner), active & (source != partner)

    involved_in = owner.gather(1, labels)
    is_first, is_second = (
        mark(features.shard.row_of(each), active, features.n) for each in anchors
    )
    member_of = involved_in.masked_fill(is_first | is_second, proposals)
    division = fit_two_way_split(features, family, anchors, member_of, rounds, generator)
    with_first = torch.where(
        for_curves(split, involved_in),
        (division.draw(generator) | is_first) & ~is_second,
        labels == for_curves(source, involved_in),
    )
    moving_with = involved_in.masked_fill(~with_first, proposals)

    # A split leaves `moved` and `host − moved`; a merge leaves `host + moved` and nothing.
    host = pick(statistics, partner)
    is_split = split[..., None]
    moved = torch.where(
        is_split, features.statistics(moving_with, proposals), pick(statistics, source)
    )
    after = torch.cat([moved * is_split, host + torch.where(is_split, -moved, moved)], 1)
    gain = family.propose_evidence(after, generator).unflatten(1, (2, -1)).sum(1)
    gain -= indicator(owner, proposals, evidence.dtype) @ evidence

    sizes = torch.stack([moved[..., -1], host[..., -1] - moved[..., -1] * split], 1)
    log_odds_of_split = (
        law.log_size_weights(sizes).sum(1)
        - law.log_size_weights(sizes.sum(1))
        - division.log_probability(with_first, sizes)
    )
    change = split.long() - merge.long()
    accepted, total = accept_in_turn(
        family, law, partition.counts, evidence.sum(1), gain, change, log_odds_of_split, generator
    )

    target = target_slots(partition.counts, source, partner, accepted & split, accepted & merge)
    moves = for_curves(accepted, moving_with)
    labels = torch.where(moves, for_curves(target, moving_with), labels)
    transfer = (
        indicator(target, statistics.shape[1], moved.dtype)
        - indicator(source, statistics.shape[1], moved.dtype)
    ) * accepted[:, None]
    moved_partition = Partition(labels, torch.baddbmm(statistics, transfer, moved))
    return moved_partition, SplitMergeInfo(split, merge, accepted, total)


def claim_clusters(
    source: Tensor, partner: Tensor, distinct: Tensor, slots: int
) -> tuple[Tensor, Tensor]:
    """Which proposals (chain, proposal) go ahead, and the one that owns each slot (chain, slot).

    A proposal stands down if an earlier one names either of its clusters. The curves that the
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
    law: PartitionLaw,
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
    count_weights = pad(law.log_count_weights(counts)[:, :-1], (1, 1), value=-torch.inf)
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
