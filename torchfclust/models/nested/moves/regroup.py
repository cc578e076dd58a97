"""Moves that open, split and merge clusters whose atoms are their own.

A cluster drawn from the prior never fits a whole curve, and a small cluster's atoms fit its curves
better than any other's. So these moves integrate atoms and weights out. Some curves leave one
cluster for another, or for a new one, and their points are seated afresh among its atoms. The
Hastings ratio holds the probability of seating them back as they were. Some splits and merges move
the points in `bundles` instead.

Each proposal has three anchors, chosen without looking at the labels, and is of one kind:

    group      the first two's clusters merge or, if they are one, it splits between them
    solo       the same, for the first anchor alone
    transfer   the first anchor leaves the second's cluster for the third's, or the other way
"""

import math
from typing import NamedTuple

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from torchfclust import random
from torchfclust.interface import Moves, State
from torchfclust.kernels.allocation.slots import pick, slot_counts
from torchfclust.kernels.devices import reads_are_free
from torchfclust.kernels.metropolis import accepts
from torchfclust.kernels.partition_priors.exchangeable import PartitionPrior
from torchfclust.kernels.split_merge import move
from torchfclust.kernels.split_merge.move import for_curves, mark
from torchfclust.models.nested.moves.bundles import join_bundles
from torchfclust.models.nested.moves.seating import Block, Scorer, block_edges, seat
from torchfclust.models.nested.points.chunks import Chunks
from torchfclust.models.nested.points.embedding import Embedding
from torchfclust.models.nested.priors.atoms import Atoms
from torchfclust.models.nested.priors.weights import AtomWeights

_GROUP_SHARE, _SOLO_SHARE = 0.5, 0.2
_BUNDLED_SHARE = 0.5
# Even the last proposal may move the points of this many average curves.
_FEWEST_CURVES_MOVED = 3


class _Plan(NamedTuple):
    """(chain, proposal) each, but for `moving_with`: the proposal that moves each curve."""

    source: Tensor
    partner: Tensor
    split: Tensor
    merge: Tensor
    transfer: Tensor
    moving_with: Tensor
    log_odds_of_division: Tensor


def regroup(
    chunks: Chunks,
    state: State,
    embedding: Embedding,
    atoms: Atoms,
    weights: AtomWeights,
    partition_prior: PartitionPrior,
    proposals: int,
    generator: Generator,
) -> tuple[State, Moves]:
    """New "labels" and "components". The state's "moments" must be those of the old ones."""
    labels, moments = state["labels"], state["moments"]
    sizes = slot_counts(labels, moments.shape[1])
    plan = _plan(labels, sizes, embedding, proposals, generator)
    lane = chunks.spread(plan.moving_with).masked_fill(~chunks.is_real, proposals)
    gain, seats = _move_points(chunks, state, plan, lane, atoms, weights, generator)

    moved = slot_counts(plan.moving_with, proposals + 1)[:, :-1]
    left, joined = sizes.gather(1, plan.source), sizes.gather(1, plan.partner) * ~plan.split
    after_and_before = torch.stack([left - moved, joined + moved, left, joined])
    by_size = partition_prior.log_size_weights(after_and_before)
    gain += by_size[:2].sum(0) - by_size[2:].sum(0)
    change = plan.split.long() - plan.merge.long()
    log_odds_of_split = change * gain - plan.log_odds_of_division
    # The clusters share no evidence: the whole likelihood ratio is in the odds.
    no_evidence = torch.zeros_like(gain[:, :1]), 0 * change[..., None]
    accepted, _ = move.accept_in_turn(
        embedding.family, partition_prior, sizes, *no_evidence, change, log_odds_of_split, generator
    )
    accepted |= plan.transfer & accepts(gain, generator)

    split, merge = accepted & plan.split, accepted & plan.merge
    target = move.target_slots(sizes, plan.source, plan.partner, split, merge)
    stays = ~for_curves(accepted, plan.moving_with)
    update = {
        "labels": labels.where(stays, for_curves(target, plan.moving_with)),
        "components": seats.where(for_curves(accepted, lane), state["components"]),
    }
    kinds = {"split": plan.split, "merge": plan.merge, "transfer": plan.transfer}
    return update, {name: (accepted & kind, kind) for name, kind in kinds.items()}


def _plan(
    labels: Tensor, sizes: Tensor, embedding: Embedding, proposals: int, generator: Generator
) -> _Plan:
    (chains, n), slots = labels.shape, sizes.shape[1]
    first, second = embedding.anchors.draw(chains, proposals, generator)
    third = embedding.anchors.draw_partner(first, generator)
    coin = random.uniform(first.shape, sizes, generator)
    is_group, is_transfer = coin < _GROUP_SHARE, coin > _GROUP_SHARE + _SOLO_SHARE
    source, partner, other = (labels.gather(1, anchor) for anchor in (first, second, third))

    can_transfer = ((source == partner) != (source == other)) & (first != second) & (first != third)
    can_pair = (first != second) & (is_group | (source == partner) | (sizes.gather(1, source) == 1))
    possible = torch.where(is_transfer, can_transfer, can_pair)
    active, owner = move.claim_clusters(other.where(is_transfer, source), partner, possible, slots)
    partner = other.where(is_transfer & (source == partner), partner)
    split = active & (source == partner)

    involved_in = owner.gather(1, labels)
    is_first, is_second = (mark(anchor, active, n) for anchor in (first, second))
    member_of = involved_in.masked_fill(is_first | is_second, proposals)
    division = embedding.divide((first, second), member_of, generator)
    in_group = torch.where(
        for_curves(split, involved_in),
        division.draw(generator) & ~is_second,
        labels == for_curves(source, involved_in),
    )
    with_first = is_first | (in_group & for_curves(is_group, involved_in))
    moving_with = involved_in.masked_fill(~with_first, proposals)
    moved = slot_counts(moving_with, proposals + 1)[:, :-1]
    sides = torch.stack([moved, sizes.gather(1, partner) - moved * split], 1)
    log_division = division.log_probability(with_first, sides).where(is_group & active, 0)
    transfer = active & is_transfer
    merge = active & ~split & ~transfer
    return _Plan(source, partner, split, merge, transfer, moving_with, log_division)


def _move_points(
    chunks: Chunks,
    state: State,
    plan: _Plan,
    lane: Tensor,
    atoms: Atoms,
    weights: AtomWeights,
    generator: Generator,
) -> tuple[Tensor, Tensor]:
    """The points' part (chain, proposal) of the log acceptance ratio, and their new seats."""
    proposals, components = plan.source.shape[1], state["components"]
    places = state["moments"].shape[2]
    leaving = chunks.moments(plan.moving_with, components, proposals + 1, places)[:, :-1]
    left = pick(state["moments"], plan.source) - leaving
    joined = pick(state["moments"], plan.partner) * ~plan.split[..., None, None]
    hosts = torch.stack([left * (left[..., :1] > 0), joined], 2)
    bundled = ~plan.transfer & (random.uniform(plan.split.shape, hosts, generator) < _BUNDLED_SHARE)
    in_bundle = for_curves(bundled, lane)
    one_by_one = lane.masked_fill(in_bundle, proposals)
    gain, seats = _reseat(chunks, components, hosts, one_by_one, atoms, weights, generator)

    other_gain, place = join_bundles(leaving, hosts.sum(2), plan.split, atoms, weights, generator)
    other_seats = place.flatten(1).gather(1, lane.clamp(max=proposals - 1) * places + components)
    return other_gain.where(bundled, gain), other_seats.where(in_bundle, seats)


def _reseat(
    chunks: Chunks,
    components: Tensor,
    hosts: Tensor,
    lane: Tensor,
    atoms: Atoms,
    weights: AtomWeights,
    generator: Generator,
) -> tuple[Tensor, Tensor]:
    """Point by point, from the first host (chain, proposal, 2, atom, feature) to the second."""
    proposals, points = hosts.shape[1], lane.shape[1]
    lengths = slot_counts(lane, proposals + 1)[:, :-1].long()
    capacities = _capacities(chunks, lengths)
    # One random order serves all the chains, and whole numbers sort much faster.
    order = random.uniform((points,), hosts, generator).argsort()
    shuffled = order[lane.index_select(1, order).byte().argsort(dim=1, stable=True)]
    starts, blocks, where = lengths.cumsum(1) - lengths, [], []
    for start, stop in block_edges(capacities[0]):
        lanes = sum(each > start for each in capacities)
        rank = torch.arange(start, stop, device=lane.device)
        is_there = rank < lengths[:, :lanes, None]
        at = (starts[:, :lanes, None] + rank).clamp(max=points - 1)
        point = shuffled.gather(1, at.flatten(1))
        features = chunks.take(point.view_as(at)) * is_there[..., None]
        blocks.append(Block(features[:, :, None], components.gather(1, point).view_as(at)))
        where.append(point.masked_fill(~is_there.flatten(1), points))
    full, log_proposal, drawn = seat(hosts, blocks, scorer(atoms, weights, chunks.dtype), generator)

    both = torch.stack([hosts, full], 3)
    log_joint = atoms.log_marginal(both).sum(-1) + weights.log_probability(both[..., 0])
    log_weight = log_joint[..., 1] - log_joint[..., 0] - log_proposal
    # A group that exceeds its proposal's capacity is rejected, as its reverse move would be.
    is_seated = (full - hosts)[:, :, 0, :, 0].sum(-1) == lengths
    gain = (log_weight[..., 1] - log_weight[..., 0]).masked_fill(~is_seated, -math.inf)
    seats = torch.cat([each.flatten(1) for each in drawn], 1)
    return gain, pad(components, (0, 1)).scatter_(1, torch.cat(where, 1), seats)[:, :-1]


def scorer(atoms: Atoms, weights: AtomWeights, dtype: torch.dtype) -> Scorer:
    """A point picks an atom by its size, and by the density that its points so far predict."""

    def score(moments: Tensor, features: Tensor) -> Tensor:
        student = atoms.predictive(moments)
        weighted = student._replace(constant=student.constant + weights.log_mean(moments[..., 0]))
        return weighted.log_density(features.to(dtype))

    return score


def _capacities(chunks: Chunks, lengths: Tensor) -> list[int]:
    """The most points that each proposal can move, given how many (chain, proposal) it should.

    The first can move the smaller side of any split, and each later one at most as many.
    """
    least = min(_FEWEST_CURVES_MOVED * chunks.observations // chunks.n + 1, chunks.observations)
    turns = range(1, lengths.shape[1] + 1)
    limits = [max(-(-chunks.observations // (2 * turn**2)), least) for turn in turns]
    if not reads_are_free(lengths):
        return limits
    # Blocks that would hold only padding are left out.
    needed = lengths.amax(0).flip(0).cummax(0).values.flip(0).clamp(min=1).tolist()
    return [min(pair) for pair in zip(limits, needed, strict=True)]
