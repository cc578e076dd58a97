"""Split, merge and shift: one reversible jump that adds, removes or only moves centres.

    split:  walk the centres, add one, draw labels, draw the new region's effects and scale
    merge:  remove a centre, walk the others, draw labels
    shift:  walk the centres, draw labels

The walk lets the other centres make room or close ranks, without which a merge would have to
spoil a boundary. Every region's random effects, variances and dependence are integrated out.
"""

import math
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchfclust import random
from torchfclust.interface import Moves, State
from torchfclust.kernels.allocation.slots import pick, slot_counts
from torchfclust.kernels.metropolis import accepts
from torchfclust.models.spatial.moves.proposal_fit import Region, RoughFit
from torchfclust.models.spatial.parts import Parts, centers_of
from torchfclust.models.spatial.regions.voronoi import Centers
from torchfclust.models.spatial.regression.variation import Evidence

_SPLIT_PROBABILITY = _MERGE_PROBABILITY = 0.4
_WALK_STEPS = 2
# A site that may not join the region that suits it costs the walk about log(1 / this).
_LEAST_SUITABILITY = 0.1
_WORST_SCORE = -12.0
# Each proposal draws how far labels follow the rough scores, and how far they stay as they are.
_LOG_TRUST, _LOYALTY = (-2.5, 0.5), (0.0, 8.0)


class Proposal(NamedTuple):
    """A new partition for each chain.

    Attributes:
        splits, merges, slot: (chain, 1) whether a region comes or goes, and in which slot.
        log_ratio: (chain,) the probability of proposing the way back, over that of this way.
    """

    splits: Tensor
    merges: Tensor
    slot: Tensor
    centers: Centers
    labels: Tensor
    log_ratio: Tensor


def propose(parts: Parts, state: State, generator: Generator) -> Proposal:
    voronoi, labels, before = parts.voronoi, state["labels"], centers_of(state)
    scores = parts.rough_scores(state["effects"], state["scale"])
    splits, merges, slot, after, log_ratio = _propose_centers(parts, before, scores, generator)
    is_slot = torch.arange(scores.shape[1], device=slot.device) == slot

    # The region that comes or goes is known, both ways, by its Voronoi cell alone.
    old, new = (_Side(voronoi.choices(c), voronoi.nearest(c)) for c in (before, after))
    cell = (new.nearest.where(splits, old.nearest) == slot) & (splits | merges)
    guide = scores_of(parts, cell).where((is_slot & (splits | merges))[..., None], scores)
    is_free = (old.choices != new.choices).any(1)
    temper = _Temper.draw(guide, generator)
    forward = temper.log_probabilities(guide, labels, new, slot.where(splits, -1))
    proposed = random.categorical(forward, generator, 1).where(is_free, labels)
    backward = temper.log_probabilities(guide, proposed, old, slot.where(merges, -1))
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

    The state has loose gaps; the residuals (chain, n, m) and the evidence are its own. A new
    region that `inherits` pays for the effects drawn but takes its parent's, which is not
    reversible.
    """
    splits, merges, slot, after, proposed, log_ratio = proposal
    voronoi, labels, before = parts.voronoi, state["labels"], centers_of(state)
    slots = before.sites.shape[1]
    given = Region(pick(state["effects"], slot)[:, 0], state["scale"].gather(1, slot))
    fit = RoughFit(parts, (proposed.where(splits, labels) == slot) & (splits | merges))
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
    centers = before.unless(accepted, after)
    update = filled | {
        "labels": proposed.where(accepted, labels),
        "centers": centers.sites,
        "ranks": centers.ranks,
    }
    kinds = {"split": splits, "merge": merges, "shift": ~(splits | merges)}
    moves = {name: (accepted & tried, tried) for name, tried in kinds.items()}
    return update, evidence.unless(accepted[:, 0], found), moves


def scores_of(parts: Parts, members: Tensor) -> Tensor:
    """(chain, 1, n) every site's rough score in a region fitted to some sites (chain, n)."""
    region = RoughFit(parts, members).best()
    return parts.rough_scores(region.effects[:, None], region.scale)


def _propose_centers(
    parts: Parts, before: Centers, scores: Tensor, generator: Generator
) -> tuple[Tensor, Tensor, Tensor, Centers, Tensor]:
    """Which chains split and which merge, in which slot (each (chain, 1)), the new centres, and
    the log (chain,) of the reverse proposal's probability over this one's."""
    voronoi, slots = parts.voronoi, before.sites.shape[1]
    n, count = voronoi.n, voronoi.count(before)[:, None]
    kind, stroll, rank = random.uniform((3, len(count), 1), scores, generator)
    splits = (kind < _SPLIT_PROBABILITY) & (count < min(slots, voronoi.most))
    merges = (kind > 1 - _MERGE_PROBABILITY) & (count > 1)
    empty = before.sites.argmax(1, keepdim=True)
    slot = empty.where(splits, voronoi.any_region(before, generator))
    is_slot = torch.arange(slots, device=slot.device) == slot

    fewer = Centers(before.sites.masked_fill(is_slot & merges, n), before.ranks)
    walked, rise, _ = voronoi.walk(fewer, _suitability(scores, fewer), _WALK_STEPS, generator)
    # The rough scores can mislead the walk, so half of the splits and merges go without it.
    walks = (stroll < 0.5) | ~(splits | merges)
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


class _Side(NamedTuple):
    choices: Tensor
    nearest: Tensor


class _Temper(NamedTuple):
    """How labels are proposed, both ways: each (chain, 1, 1)."""

    trust: Tensor
    loyalty: Tensor

    @classmethod
    def draw(cls, scores: Tensor, generator: Generator) -> "_Temper":
        lots = random.uniform((2, len(scores), 1, 1), scores, generator)
        log_trust, loyalty = (
            low + (high - low) * lot
            for (low, high), lot in zip((_LOG_TRUST, _LOYALTY), lots, strict=True)
        )
        return cls(log_trust.exp(), loyalty)

    def log_probabilities(self, scores: Tensor, labels: Tensor, to: _Side, born: Tensor) -> Tensor:
        """(chain, slot, n). A site leans to its label, unless a new centre is now its nearest."""
        stays = to.choices.gather(1, labels[:, None])[:, 0] & (to.nearest != born)
        scores = scores.masked_fill(~to.choices, -torch.inf)
        logits = (self.trust * (scores - scores.amax(1, keepdim=True))).clamp(min=_WORST_SCORE)
        usual = labels.where(stays, to.nearest)[:, None]
        logits = logits.scatter_add(1, usual, self.loyalty.expand(usual.shape))
        return logits.masked_fill(~to.choices, -torch.inf).log_softmax(1)
