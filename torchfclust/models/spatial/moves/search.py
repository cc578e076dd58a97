"""Greedy splits, merges and shifts for warm-up only, to leave local modes. On the CPU.

A merge often needs several centres to move far at once, so here a search places them. The test is
the reversible jump's without its Hastings term, so these moves do not keep the posterior.
"""

import torch
from torch import Generator, Tensor

from torchfclust import random
from torchfclust.interface import State
from torchfclust.kernels.allocation.slots import indicator
from torchfclust.models.spatial.moves.placement import admissible, place_centers
from torchfclust.models.spatial.moves.reversible_jump import Proposal, decide, scores_of
from torchfclust.models.spatial.parts import Parts, centers_of
from torchfclust.models.spatial.regions.voronoi import Centers

_BIRTHS_COMPARED = 6
_SPLIT_PROBABILITY, _MERGE_PROBABILITY = 0.3, 0.45
_RESTART_PROBABILITY = 0.5
# What staying in its region adds to a site's score is log-uniform from 1 to this.
_MOST_STAY_BONUS = 60.0


def improve(parts: Parts, state: State, generator: Generator) -> State:
    for propose in (_propose, _propose, _carve, _carve):
        if propose is _carve and not parts.voronoi.may_split(centers_of(state)).any():
            break
        state, residuals = parts.noncenter_gaps(state, generator), parts.residuals(state)
        evidence, proposal = parts.evidence(state, residuals), propose(parts, state, generator)
        update, evidence, _ = decide(
            parts, state, residuals, evidence, proposal, generator, inherits=propose is _carve
        )
        state = parts.finalize(state | update, evidence, generator)
    return state


def _propose(parts: Parts, state: State, generator: Generator) -> Proposal:
    scores = parts.proposal_scores(state["effects"], state["scale"])
    voronoi, before, (chains, slots, n) = parts.voronoi, centers_of(state), scores.shape
    members, count = indicator(state["labels"], slots, scores.dtype), voronoi.count(before)[:, None]
    kind, stickiness, forgetting = random.uniform((3, chains, 1), scores, generator)
    splits = (kind < _SPLIT_PROBABILITY) & voronoi.may_split(before)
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
    # Some of the shifts restart each centre at a random site of its region.
    restarts = forgetting < _RESTART_PROBABILITY
    inside = random.categorical(members.log().clamp(min=-1e300), generator)
    places = inside.where(restarts & ~(splits | merges) & (places < n), places)
    centers = Centers(places, before.ranks)
    scores = scores + members * _MOST_STAY_BONUS ** (stickiness * ~splits)[..., None]
    scores = scores.masked_fill((places == n)[..., None], -torch.inf)
    return Proposal(splits, merges, slot, *_placed(parts, centers, scores, generator))


def _carve(parts: Parts, state: State, generator: Generator) -> Proposal:
    """Cut a piece from one region, and leave the rest alone.

    Strong random effects make the proposal scores misleading and the quick regression poor. The
    piece can then still raise the likelihood by having variances of its own.
    """
    voronoi, before, labels = parts.voronoi, centers_of(state), state["labels"]
    slots, n = before.sites.shape[1], voronoi.n
    uniforms = random.uniform((len(labels), n + 1), state["scale"], generator)
    site = uniforms.scatter(1, before.sites, -1)[:, :-1].argmax(1, keepdim=True)
    splits, slot = voronoi.may_split(before), before.sites.argmax(1, keepdim=True)
    places = site.where((torch.arange(slots) == slot) & splits, before.sites)
    centers = Centers(places, before.ranks)
    piece = (voronoi.nearest(centers) == slot) & (labels == labels.gather(1, site)) & splits
    scores = _MOST_STAY_BONUS * indicator(slot.where(piece, labels), slots, uniforms.dtype)
    scores = scores.masked_fill((centers.sites == n)[..., None], -torch.inf)
    merges = torch.zeros_like(splits)
    return Proposal(splits, merges, slot, *_placed(parts, centers, scores, generator))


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
    """Of a few random sites, the centre whose cell would improve most on the `current` scores
    (n,); and every site's score (n,) in that new region."""
    uniforms = random.uniform((parts.data.n + 1,), current, generator).index_fill(
        0, centers.sites, -1
    )
    sites = uniforms[:-1].topk(min(_BIRTHS_COMPARED, int((uniforms[:-1] >= 0).sum()))).indices
    tried = centers.sites.repeat(len(sites), 1)
    tried[:, slot] = sites
    cells = parts.voronoi.nearest(Centers(tried, centers.ranks)) == slot
    scores = scores_of(parts, cells)[:, 0]
    best = ((scores - current).clamp(min=0) * cells).sum(1).argmax()
    return sites[best], scores[best]


def _least_needed(scores: Tensor, members: Tensor, generator: Generator) -> Tensor:
    """(chain, 1) a region at random, but likelier if its sites would lose little without it."""
    others = scores.masked_fill(members > 0, -torch.inf).amax(1, keepdim=True)
    loss = (scores - others).where(members > 0, 0).sum(2).clamp(max=1e300)
    is_empty = members.sum(2) == 0
    rank = loss.masked_fill(is_empty, torch.inf).argsort(1).argsort(1).double()
    return random.categorical((-rank.log1p()).masked_fill(is_empty, -torch.inf), generator)[:, None]
