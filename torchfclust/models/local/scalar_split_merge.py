"""Many splits and merges in each mixture of numbers, in one pass over the values.

A proposal has two anchors, and acts on the union of their groups. It is made only if that union
holds no anchor of an earlier proposal. The proposals made are therefore disjoint, and accepting one
does not change which are made, so each has its own Metropolis-Hastings ratio.

A split draws a share ρ ~ Uniform, and sends each value to an anchor with odds ρ / (1 − ρ) times the
ratio of likelihoods. A merge draws the ρ of its reverse split from a beta distribution. It follows
the two groups' sizes if the anchors are close, since only then does ρ decide those sizes.
"""

from typing import NamedTuple

import torch
from torch import Generator, Tensor
from torch.nn.functional import logsigmoid, pad

from torchfclust import random
from torchfclust.kernels.metropolis import accepts
from torchfclust.models.local.scalar_atoms import BaseMeasure, Groups, totals

# Added to an anchor's log odds, so that it stays on its own side with probability 1.
_CERTAIN = 1e4
# No draw can go against such odds, and exp() is slow far beyond them.
_LONGEST_LOG_ODDS = 30.0
# Shifts a float32 uniform to the midpoints of its 2²⁴ steps, less ½ so that float32 can hold them.
_CENTERING = 2**-25 - 0.5


class Outcomes(NamedTuple):
    """Masks (..., proposal)."""

    split: Tensor
    merge: Tensor
    accepted: Tensor


class NeighborAnchors:
    """Pairs that are close in rank, and often across a wide gap, for values (row, n).

    The values need only resemble those being sampled: any fixed distribution of anchors is exact.
    """

    def __init__(self, values: Tensor, device: torch.device) -> None:
        ranked, order = values.sort(stable=True)
        gaps = ranked.diff().sqrt()
        preference = gaps + gaps.mean(-1, keepdim=True) + torch.finfo(gaps.dtype).tiny
        cumulative = preference.cumsum(-1)
        self._cumulative = (cumulative / cumulative[:, -1:]).to(device)
        self._order = order.to(device)

    def draw(self, rows: slice, chains: int, proposals: int, generator: Generator) -> Tensor:
        """(2, chain, row, proposal), where the two differ."""
        order, cumulative = self._order[rows], self._cumulative[rows]
        n = order.shape[-1]
        noise = random.uniform((3, len(order), chains * proposals), cumulative, generator)
        below = torch.searchsorted(cumulative, noise[0])
        down, up = (n ** noise[1:] ** 3).long()
        ranks = torch.stack([below + 1 - down, below + up]).clamp(0, n - 1)
        pairs = order.expand(2, -1, -1).gather(-1, ranks)
        return pairs.unflatten(-1, (chains, proposals)).transpose(1, 2).contiguous()


def split_merge(
    values: Tensor,
    groups: Groups,
    base: BaseMeasure,
    concentration: Tensor,
    anchors: Tensor,
    generator: Generator,
) -> tuple[Groups, Outcomes]:
    """With the atoms integrated out. `anchors` is (2, ..., proposal), `concentration` (..., 1)."""
    slots = groups.counts.shape[-1]
    homes = _at(groups.labels, anchors)  # the anchors' slots
    owner, is_active = _claim_slots(homes, slots)
    is_split = homes[0] == homes[1]

    ends = _at(values, anchors)
    gap = ends[0] - ends[1]
    overlap = (gap.square() / -8).exp()
    sizes_now = torch.where(is_split, 1, _at(groups.counts, homes))
    shapes = 1 + overlap * (sizes_now - 1)
    share_log_odds = random.beta_log_odds(shapes[0], shapes[1], generator)

    def by_slot(by_proposal: Tensor) -> Tensor:
        return pad(by_proposal, (0, 1)).gather(-1, owner)

    def by_value(table: Tensor) -> Tensor:
        return table.gather(-1, groups.labels)

    log_odds = by_value(by_slot(share_log_odds - gap * ends.mean(0)))
    log_odds.addcmul_(by_value(by_slot(gap)), values)
    pull = _CERTAIN * is_active.to(values)
    log_odds.scatter_add_(-1, anchors[0], pull).scatter_add_(-1, anchors[1], -pull)
    # In a merge the sides are given: this lifts the uniform draw past 1, or drops it below 0.
    is_first = by_slot(homes[0]) == torch.arange(slots, device=owner.device)
    push = by_slot((~is_split).float()) * torch.where(is_first, -2, 2)
    is_second, log_chances = _draw_sides(log_odds, by_value(push + _CENTERING), generator)

    # Each slot has two cells, one for each side.
    cells = Groups.of(values, is_second.mul_(slots).add_(groups.labels), 2 * slots)
    sides = torch.stack([homes[0], homes[1] + slots])
    log_chance = _at(totals(log_chances, cells.labels, 2 * slots), sides).sum(0)
    counts, sums = _at(cells.counts, sides).clamp(min=1), _at(cells.sums, sides)

    def log_factor(counts: Tensor, sums: Tensor) -> Tensor:
        return concentration.log() + counts.lgamma() + base.log_evidence(counts, sums)

    log_ratio = log_factor(counts, sums).sum(0) - log_factor(counts.sum(0), sums.sum(0))
    log_ratio += _log_beta_density(share_log_odds, 1 + overlap * (counts - 1)) - log_chance
    accepted = is_active & accepts(torch.where(is_split, log_ratio, -log_ratio), generator)
    proposed = Outcomes(is_active & is_split, is_active & ~is_split, accepted)
    return _carry_out(cells, groups.counts, homes, proposed)


def _draw_sides(log_odds: Tensor, offset: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
    """Each value's anchor, 0 or 1, and its log probability, rounded to float32 as the draw is."""
    first = log_odds.float().clamp_(-_LONGEST_LOG_ODDS, _LONGEST_LOG_ODDS).sigmoid_()
    side = random.uniform(first.shape, first, generator).add_(offset).ge_(first - 0.5)
    return side.long(), first.sub_(side).abs_().log_().double()


def _claim_slots(homes: Tensor, slots: int) -> tuple[Tensor, Tensor]:
    """Each slot's first proposal, or one past the last; and which are first in both their slots."""
    proposals = homes.shape[-1]
    turn = torch.arange(proposals, device=homes.device)
    owner = homes.new_full((*homes.shape[1:-1], slots), proposals)
    for side in homes:
        owner.scatter_reduce_(-1, side, turn.expand_as(side), "amin")
    return owner, (_at(owner, homes) == turn).all(0)


def _carry_out(
    cells: Groups, counts: Tensor, homes: Tensor, outcomes: Outcomes
) -> tuple[Groups, Outcomes]:
    """A mixture that would run out of slots rejects all its proposals, which is reversible."""
    slots = counts.shape[-1]
    splits, merges = outcomes.accepted & outcomes.split, outcomes.accepted & outcomes.merge
    free = ((counts == 0) + totals(merges.long(), homes[1], slots)).cumsum(-1)
    wanted = splits.cumsum(-1)
    accepted = outcomes.accepted & (wanted[..., -1:] <= free[..., -1:])
    target = torch.where(splits, torch.searchsorted(free, wanted), homes[0])
    shift = totals((target - homes[1]) * accepted, homes[1], slots)
    slot_of = torch.arange(slots, device=shift.device).repeat(2) + pad(shift, (slots, 0))
    counts, sums = totals(cells.counts, slot_of, slots), totals(cells.sums, slot_of, slots)
    groups = Groups(slot_of.gather(-1, cells.labels), counts, sums)
    return groups, outcomes._replace(accepted=accepted)


def _at(table: Tensor, pairs: Tensor) -> Tensor:
    """Entries of (..., entry) at indices (2, ..., proposal)."""
    return table.expand(*pairs.shape[:-1], -1).gather(-1, pairs)


def _log_beta_density(log_odds: Tensor, shapes: Tensor) -> Tensor:
    kernel = (shapes[0] - 1) * logsigmoid(log_odds) + (shapes[1] - 1) * logsigmoid(-log_odds)
    return kernel + shapes.sum(0).lgamma() - shapes.lgamma().sum(0)
