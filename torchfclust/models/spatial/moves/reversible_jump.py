"""Split, merge and shift: one reversible jump that adds, removes or only moves centres.

    split:  walk the centres, add one, draw labels, draw the new region's effects and scale
    merge:  remove a centre, walk the others, draw labels
    shift:  walk the centres, draw labels

The walk, a few Metropolis steps, lets the other centres adjust: without it, a merge would distort
the remaining boundaries. Every region's random effects, variances and dependence are summed out.
"""

import math
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchfclust import random
from torchfclust.interface import Moves, State
from torchfclust.kernels.allocation.slots import pick, slot_counts
from torchfclust.kernels.metropolis import accepts
from torchfclust.models.spatial.moves.proposal_fit import ProposalFit, Region
from torchfclust.models.spatial.parts import Parts, centers_of
from torchfclust.models.spatial.regions.voronoi import Centers
from torchfclust.models.spatial.regression.variation import Evidence

_SPLIT_PROBABILITY = _MERGE_PROBABILITY = 0.4
_WALK_STEPS = 2
# A site that may not join the region that suits it costs the walk about log(1 / this).
_LEAST_SUITABILITY = 0.1
_WORST_SCORE = -12.0
# Labels are proposed from the scores times a random power, with a random bonus for staying put.
_LOG_POWER, _MOST_STAY_BONUS = (-2.5, 0.5), 8.0


class Proposal(NamedTuple):
    """A new partition for each chain.

    Attributes:
        splits, merges, slot: (chain, 1) whether a region comes or goes, and in which slot.
        log_ratio: (chain,) the log probability of the reverse proposal, less that of this one.
    """

    splits: Tensor
    merges: Tensor
    slot: Tensor
    centers: Centers
    labels: Tensor
    log_ratio: Tensor


def propose(parts: Parts, state: State, generator: Generator) -> Proposal:
    voronoi, labels, before = parts.voronoi, state["labels"], centers_of(state)
    scores = parts.proposal_scores(state["effects"], state["scale"])
    splits, merges, slot, after, log_ratio = _propose_centers(parts, before, scores, generator)
    is_slot = torch.arange(scores.shape[1], device=slot.device) == slot

    # Both directions score the region that comes or goes by a fit to its Voronoi cell alone.
    old_cells, new_cells = voronoi.nearest(before), voronoi.nearest(after)
    cell = (new_cells.where(splits, old_cells) == slot) & (splits | merges)
    guide = scores_of(parts, cell).where((is_slot & (splits | merges))[..., None], scores)
    (low, high), uniforms = _LOG_POWER, random.uniform((2, len(guide), 1, 1), guide, generator)
    power, bonus = (low + (high - low) * uniforms[0]).exp(), _MOST_STAY_BONUS * uniforms[1]

    def log_probabilities(labels: Tensor, choices: Tensor, cells: Tensor, born: Tensor) -> Tensor:
        """(chain, slot, n). A site favours its label, unless a new centre is now its nearest."""
        stays = choices.gather(1, labels[:, None])[:, 0] & (cells != born)
        allowed = guide.masked_fill(~choices, -torch.inf)
        logits = (power * (allowed - allowed.amax(1, keepdim=True))).clamp(min=_WORST_SCORE)
        usual = labels.where(stays, cells)[:, None]
        logits = logits.scatter_add(1, usual, bonus.expand(usual.shape))
        return logits.masked_fill(~choices, -torch.inf).log_softmax(1)

    old_choices, new_choices = voronoi.choices(before), voronoi.choices(after)
    is_free = (old_choices != new_choices).any(1)
    forward = log_probabilities(labels, new_choices, new_cells, slot.where(splits, -1))
    proposed = random.categorical(forward, generator, 1).where(is_free, labels)
    backward = log_probabilities(proposed, old_choices, old_cells, slot.where(merges, -1))
    each = backward.gather(1, labels[:, None]) - forward.gather(1, proposed[:, None])
    log_ratio += each[:, 0].where(is_free, 0).sum(1)
    return Proposal(splits, merges, slot, after, proposed, log_ratio)


def decide(
    parts: Parts,
    state: State,
    residuals: Tensor,
    evidence: Evidence,
    proposal: Proposal,
    generator: Generator,
    *,
    inherits: bool = False,
) -> tuple[State, Evidence, Moves]:
    """Draw any new region's effects and scale, and accept or reject.

    The state has non-centred gaps; the residuals (chain, n, m) and the evidence are its own. With
    `inherits`, a new region takes its parent's effects, although the acceptance ratio counts the
    drawn ones. That is not reversible, and so is for warm-up only.
    """
    splits, merges, slot, after, proposed, log_ratio = proposal
    voronoi, labels, before = parts.voronoi, state["labels"], centers_of(state)
    slots = before.sites.shape[1]
    given = Region(pick(state["effects"], slot)[:, 0], state["scale"].gather(1, slot))
    fit = ProposalFit(parts, (proposed.where(splits, labels) == slot) & (splits | merges))
    region, log_proposal = fit.propose(splits, given, generator)
    log_weight = parts.log_region_prior(region.effects[:, None], region.scale)[:, 0] - log_proposal
    log_ratio = log_ratio + log_weight.where(splits[:, 0], 0) - log_weight.where(merges[:, 0], 0)
    log_ratio += voronoi.log_prior(after) - voronoi.log_prior(before)
    if inherits:
        shares = slot_counts(labels.where(proposed == slot, slots), slots + 1)[:, :-1]
        parent = shares.argmax(1, keepdim=True)
        region = region._replace(effects=pick(state["effects"], parent)[:, 0])

    is_small = (slot_counts(proposed, slots) < voronoi.min_size) & (after.sites < voronoi.n)
    is_possible = ~is_small.any(1) & log_ratio.isfinite()
    layout = parts.layout(state | {"labels": proposed.where(is_possible[:, None], labels)})
    is_possible &= layout.pieces == voronoi.count(after)
    is_born = (torch.arange(slots, device=slot.device) == slot) & splits
    filled = {
        "effects": region.effects[:, None].where(is_born[..., None, None], state["effects"]),
        "scale": region.scale.where(is_born, state["scale"]),
    }
    left = parts.relabelled(state | filled, residuals, layout.labels)
    found = parts.variation.evidence(left, filled["scale"], layout)
    accepted = (is_possible & accepts(log_ratio + found.total - evidence.total, generator))[:, None]

    # A rejected split leaves its draws in an empty slot, where they mean nothing.
    update = filled | before.unless(accepted, after).entries()
    update["labels"] = proposed.where(accepted, labels)
    kinds = {"split": splits, "merge": merges, "shift": ~(splits | merges)}
    moves = {name: (accepted & tried, tried) for name, tried in kinds.items()}
    return update, evidence.unless(accepted[:, 0], found), moves


def scores_of(parts: Parts, members: Tensor) -> Tensor:
    """(chain, 1, n) every site's proposal score in a region fitted to some sites (chain, n)."""
    region = ProposalFit(parts, members).best()
    return parts.proposal_scores(region.effects[:, None], region.scale)


def _propose_centers(
    parts: Parts, before: Centers, scores: Tensor, generator: Generator
) -> tuple[Tensor, Tensor, Tensor, Centers, Tensor]:
    """Which chains split and which merge, in which slot (each (chain, 1)), the new centres, and
    the log (chain,) of the reverse proposal's probability over this one's."""
    voronoi, slots = parts.voronoi, before.sites.shape[1]
    n, count = voronoi.n, voronoi.count(before)[:, None]
    kind, coin, rank = random.uniform((3, len(count), 1), scores, generator)
    splits = (kind < _SPLIT_PROBABILITY) & voronoi.may_split(before)
    merges = (kind > 1 - _MERGE_PROBABILITY) & (count > 1)
    empty = before.sites.argmax(1, keepdim=True)
    slot = empty.where(splits, voronoi.any_region(before, generator))
    is_slot = torch.arange(slots, device=slot.device) == slot

    fewer = Centers(before.sites.masked_fill(is_slot & merges, n), before.ranks)
    walked, rise, _ = voronoi.walk(fewer, _suitability(scores, fewer), _WALK_STEPS, generator)
    # The scores are approximate and can mislead the walk, so half the splits and merges skip it.
    walks = (coin < 0.5) | ~(splits | merges)
    fewer = fewer.unless(walks, walked)
    site = random.integers(n, slot.shape, slot, generator)
    after = fewer.unless(is_slot & splits, Centers(site, rank))

    choosing = (math.log(n) - (count + 1).double().log()).where(splits, 0)
    choosing += (count.double().log() - math.log(n)).where(merges, 0)
    is_taken = splits & (fewer.sites == site).any(1, keepdim=True)
    log_ratio = (choosing - rise[:, None].where(walks, 0)).masked_fill(is_taken, -torch.inf)
    return splits, merges, slot, after, log_ratio[:, 0]


def _suitability(scores: Tensor, centers: Centers) -> Tensor:
    """(chain, slot, n) about 1 for the regions that suit a site as well as any."""
    scores = scores.masked_fill((centers.sites == scores.shape[2])[..., None], -torch.inf)
    shortfall = (scores - scores.amax(1, keepdim=True)).float()
    return shortfall.clamp_(min=-30).div_(3).exp_().add_(_LEAST_SUITABILITY)
