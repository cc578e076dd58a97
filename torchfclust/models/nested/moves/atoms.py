"""Moves that change many points' atoms at once, with the atoms and weights integrated out.

A pool is a set of atoms and the points that may use them: each cluster has its own, or all share
one. Split-merge makes one proposal in every pool, as `kernels.split_merge` does among curves.
"""

import torch
from torch import Generator, Tensor

from torchfclust import random
from torchfclust.interface import Moves
from torchfclust.kernels.metropolis import accepts
from torchfclust.kernels.split_merge.move import mark
from torchfclust.kernels.split_merge.two_way import TwoWaySplit
from torchfclust.models.nested.points.chunks import Chunks
from torchfclust.models.nested.priors.atoms import Atoms, natural, positions
from torchfclust.models.nested.priors.weights import AtomWeights, CommonWeights

_ROUNDS = 3
_MOST_RIVALS = 32
_SWAP_ROUNDS = 6
# Among common atoms, a split passes over each empty place with this log probability.
_LOG_PASSING = -0.7


def split_or_merge_atoms(
    chunks: Chunks,
    labels: Tensor,
    components: Tensor,
    moments: Tensor,
    atoms: Atoms,
    weights: AtomWeights,
    generator: Generator,
) -> tuple[Tensor, Tensor, Moves]:
    """New components (chain, point), their moments (chain, slot, atom, feature), and outcomes."""
    is_common = isinstance(weights, CommonWeights)
    counts, (slots, places) = moments[..., 0], moments.shape[1:3]
    pools, pool_of = (1, torch.zeros_like(labels)) if is_common else (slots, labels)

    def pooled(by_slot: Tensor) -> Tensor:
        return by_slot.sum(1, keepdim=True) if is_common else by_slot

    pool, occupied = chunks.spread(pool_of), pooled(counts) > 0
    first, second = _draw_anchors(chunks, pool_of, pools, atoms, generator)
    source, partner = components.gather(1, first), components.gather(1, second)
    active = occupied.any(2) & (first != second) & ((source != partner) | ~occupied.all(2))
    split, merge = active & (source == partner), active & (source != partner)

    is_first, is_second = (mark(anchor, active, pool.shape[1]) for anchor in (first, second))
    in_source = components == source.gather(1, pool)
    involved = (in_source | (components == partner.gather(1, pool))) & chunks.is_real
    member_of = pool.masked_fill(~involved | is_first | is_second, pools)
    seeds = chunks.take(torch.stack([first, second], 2))
    division, whole = _fit_division(chunks, pool_of, member_of, seeds, atoms)
    with_first = involved & torch.where(
        split.gather(1, pool), (division.draw(generator) | is_first) & ~is_second, in_source
    )

    # The first anchor's side moves: to an empty place in a split, else to the second anchor's atom.
    moved = chunks.weighted_sums(with_first.double(), labels, slots)
    opened = random.categorical(_log_opening(occupied, is_common), generator)
    target = torch.where(split, opened, partner)
    one = active[..., None].long()
    shift = one.new_zeros(*active.shape, places).scatter_(2, target[..., None], one)
    shift.scatter_add_(2, source[..., None], -one)
    after = counts + moved[..., :1] * shift
    sides = torch.stack([pooled(moved), whole - pooled(moved), whole], 2)
    sides = sides.where(active[..., None, None], 0)

    evidence = atoms.log_marginal(sides)
    joined = torch.where(split[..., None], occupied, pooled(after) > 0)
    log_opening = _log_opening(joined, is_common).gather(2, target.where(split, source)[..., None])
    log_odds_of_split = (
        (evidence[..., 0] + evidence[..., 1] - evidence[..., 2])
        - division.log_probability(with_first, sides[..., :2, 0].mT)
        - log_opening[..., 0]
    )
    log_ratio = torch.where(split, log_odds_of_split, -log_odds_of_split) + pooled(
        weights.log_probability(after) - weights.log_probability(counts)
    )
    accepted = active & accepts(log_ratio, generator)
    return (
        target.gather(1, pool).where(with_first & accepted.gather(1, pool), components),
        moments + moved[:, :, None] * (shift * accepted[..., None])[..., None],
        {"atom_split": (accepted & split, split), "atom_merge": (accepted & merge, merge)},
    )


def reorder_atoms(counts: Tensor, weights: CommonWeights, generator: Generator) -> Tensor:
    """Each common atom's new place (chain, atom), after some swaps with its neighbours.

    A swap changes two breaks of each stick, so all the even pairs go at once, then all the odd.
    """
    chains, _, places = counts.shape
    place = torch.arange(places, device=counts.device)
    order = place.expand(chains, -1)
    for turn in range(_SWAP_ROUNDS):
        log_odds = weights.log_odds_of_swaps(counts.take_along_dim(order[:, None], 2))
        swaps = (random.bernoulli(log_odds, generator) & (place[:-1] % 2 == turn % 2)).long()
        zero = swaps.new_zeros(chains, 1)
        order = order.gather(1, place + torch.cat([zero, swaps, zero], 1).diff())
    return order.argsort(1)


def _draw_anchors(
    chunks: Chunks, pool_of: Tensor, pools: int, atoms: Atoms, generator: Generator
) -> tuple[Tensor, Tensor]:
    """Points (chain, pool). The second is the nearest of a log-uniform number of random points."""
    points = chunks.draw_points(pool_of, pools, 1 + _MOST_RIVALS, generator)
    z = positions(chunks.take(points), atoms.gram.shape[-1] - 1)
    distance = (z[:, :, 1:] - z[:, :, :1]).square().sum(-1)
    rivals = (1 + _MOST_RIVALS) ** random.uniform((*points.shape[:2], 1), z, generator)
    left_out = torch.arange(1, 1 + _MOST_RIVALS, device=z.device) > rivals
    nearest = distance.masked_fill(left_out, torch.inf).argmin(2, keepdim=True)
    return points[..., 0], points.gather(2, 1 + nearest)[..., 0]


def _fit_division(
    chunks: Chunks, pool_of: Tensor, member_of: Tensor, seeds: Tensor, atoms: Atoms
) -> tuple[TwoWaySplit, Tensor]:
    """The proposal grown from the anchors' features (chain, pool, 2, feature), and the moments of
    all the points that it divides."""
    pools = seeds.shape[1]
    is_member = (member_of < pools).double()
    members = chunks.weighted_sums(is_member, pool_of, pools)

    def log_odds_given(sides: Tensor) -> Tensor:
        coefficients = natural(atoms.typical(sides), atoms.predictors)
        coefficients[..., 0] += sides[..., 0].log()
        boundary = coefficients[:, :, :1] - coefficients[:, :, 1:]
        return torch.cat(list(chunks.scores(boundary, pool_of)), 1).flatten(1).nan_to_num_(0.0)

    log_odds = log_odds_given(seeds)
    for _ in range(_ROUNDS - 1):
        shares = log_odds.clamp_(-20, 20).sigmoid_() * is_member
        first = chunks.weighted_sums(shares, pool_of, pools)
        log_odds = log_odds_given(seeds + torch.stack([first, members - first], 2))
    return TwoWaySplit(member_of, log_odds, pools), members + seeds.sum(2)


def _log_opening(occupied: Tensor, is_common: bool) -> Tensor:
    """The log probability that a split opens each place. Common atoms favour the early ones."""
    lateness = (~occupied).cumsum(-1).double() * is_common
    return (lateness * _LOG_PASSING).masked_fill(occupied, -1e30).log_softmax(-1)
