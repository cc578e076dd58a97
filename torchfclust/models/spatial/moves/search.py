"""A bold jump for warm-up only, which frees chains from local traps. On the CPU.

A merge often needs several centres to move far, and all at once. Here they go wherever a greedy
search puts them. The test is the jump's, but for the odds of the way back, so it is not reversible.
"""

import torch
from torch import Generator, Tensor

from torchfclust import random
from torchfclust.interface import State
from torchfclust.kernels.allocation.slots import indicator
from torchfclust.models.spatial.moves import reversible_jump
from torchfclust.models.spatial.moves.mending import admissible
from torchfclust.models.spatial.moves.placement import place_centers
from torchfclust.models.spatial.parts import Parts, centers_of
from torchfclust.models.spatial.regions.voronoi import Centers

_BIRTHS_COMPARED = 6
_SPLIT_PROBABILITY, _MERGE_PROBABILITY = 0.3, 0.45
_RESTART_PROBABILITY = 0.5
# What staying in its region adds to a site's score is log-uniform from 1 to this.
_MOST_LOYALTY = 60.0


def improve(parts: Parts, state: State, generator: Generator) -> State:
    for propose in (_propose, _propose, _carve, _carve):
        if propose is _carve and not _may_split(parts, centers_of(state)).any():
            break
        state, residuals = parts.loosen_gaps(state, generator), parts.residuals(state)
        evidence, proposal = parts.evidence(state, residuals), propose(parts, state, generator)
        update, evidence, _ = reversible_jump.decide(
            parts, state, residuals, evidence, proposal, generator, inherits=propose is _carve
        )
        state = parts.settle(state | update, evidence, generator)
    return state


def _propose(parts: Parts, state: State, generator: Generator) -> reversible_jump.Proposal:
    scores = parts.rough_scores(state["effects"], state["scale"])
    voronoi, before, (chains, slots, n) = parts.voronoi, centers_of(state), scores.shape
    members, count = indicator(state["labels"], slots, scores.dtype), voronoi.count(before)[:, None]
    kind, loyalty, forgetting = random.uniform((3, chains, 1), scores, generator)
    splits = (kind < _SPLIT_PROBABILITY) & _may_split(parts, before)
    merges = (kind > 1 - _MERGE_PROBABILITY) & (count > 1)
    scores = scores.masked_fill((before.sites == n)[..., None], -torch.inf)
    empty = before.sites.argmax(1, keepdim=True)
    slot = empty.where(splits, _least_needed(scores, members, generator))
    is_slot = torch.arange(slots) == slot

    places = before.sites.masked_fill(is_slot & merges, n)
    for chain in splits.nonzero()[:, 0].tolist():
        centers, own = Centers(places[chain], before.ranks[chain]), scores[chain].amax(0)
        born = int(slot[chain])
        places[chain, born], scores[chain, born] = _best_birth(parts, centers, born, own, generator)
    # Some of the shifts forget where the centres were.
    restarts = forgetting < _RESTART_PROBABILITY
    inside = random.categorical(members.log().clamp(min=-1e300), generator)
    places = inside.where(restarts & ~(splits | merges) & (places < n), places)
    centers = Centers(places, before.ranks)
    scores = scores + members * _MOST_LOYALTY ** (loyalty * ~splits)[..., None]
    scores = scores.masked_fill((places == n)[..., None], -torch.inf)
    return reversible_jump.Proposal(
        splits, merges, slot, *_placed(parts, centers, scores, generator)
    )


def _carve(parts: Parts, state: State, generator: Generator) -> reversible_jump.Proposal:
    """Cut a piece from one region, and leave the rest alone.

    Where the random effects are strong, the rough scores mislead and a quick regression is poor.
    The piece can still gain by having variances of its own.
    """
    voronoi, before, labels = parts.voronoi, centers_of(state), state["labels"]
    slots, n = before.sites.shape[1], voronoi.n
    lots = random.uniform((len(labels), n + 1), state["scale"], generator)
    site = lots.scatter(1, before.sites, -1)[:, :-1].argmax(1, keepdim=True)
    splits = _may_split(parts, before)
    slot = before.sites.argmax(1, keepdim=True)
    centers = before._replace(
        sites=site.where((torch.arange(slots) == slot) & splits, before.sites)
    )
    piece = (voronoi.nearest(centers) == slot) & (labels == labels.gather(1, site)) & splits
    scores = _MOST_LOYALTY * indicator(slot.where(piece, labels), slots, lots.dtype)
    scores = scores.masked_fill((centers.sites == n)[..., None], -torch.inf)
    merges = torch.zeros_like(splits)
    return reversible_jump.Proposal(
        splits, merges, slot, *_placed(parts, centers, scores, generator)
    )


def _may_split(parts: Parts, centers: Centers) -> Tensor:
    """(chain, 1)"""
    return parts.voronoi.count(centers)[:, None] < min(centers.sites.shape[1], parts.voronoi.most)


def _placed(
    parts: Parts, centers: Centers, scores: Tensor, generator: Generator
) -> tuple[Centers, Tensor, Tensor]:
    """The centres and labels that best suit the scores, and −inf if that loses a region."""
    voronoi = parts.voronoi
    placed = place_centers(voronoi.sites, centers, scores, generator)
    after, labels = admissible(voronoi, placed, scores)
    lost_one = voronoi.count(after) < voronoi.count(centers)
    return after, labels, scores.new_zeros(len(scores)).masked_fill(lost_one, -torch.inf)


def _best_birth(
    parts: Parts, centers: Centers, slot: int, current: Tensor, generator: Generator
) -> tuple[Tensor, Tensor]:
    """Of a few sites, the one whose cell would gain most on the scores (n,) that it has; and the
    scores (n,) in that new region."""
    lots = random.uniform((parts.data.n + 1,), current, generator).index_fill(0, centers.sites, -1)
    sites = lots[:-1].topk(min(_BIRTHS_COMPARED, int((lots[:-1] >= 0).sum()))).indices
    tried = centers.sites.repeat(len(sites), 1)
    tried[:, slot] = sites
    cells = parts.voronoi.nearest(Centers(tried, centers.ranks)) == slot
    scores = reversible_jump.scores_of(parts, cells)[:, 0]
    best = ((scores - current).clamp(min=0) * cells).sum(1).argmax()
    return sites[best], scores[best]


def _least_needed(scores: Tensor, members: Tensor, generator: Generator) -> Tensor:
    """(chain, 1) a region at random, but likelier if its sites would lose little without it."""
    others = scores.masked_fill(members > 0, -torch.inf).amax(1, keepdim=True)
    loss = (scores - others).where(members > 0, 0).sum(2).clamp(max=1e300)
    is_empty = members.sum(2) == 0
    rank = loss.masked_fill(is_empty, torch.inf).argsort(1).argsort(1).double()
    return random.categorical((-rank.log1p()).masked_fill(is_empty, -torch.inf), generator)[:, None]
