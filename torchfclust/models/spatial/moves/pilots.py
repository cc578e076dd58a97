"""From any start labels to a state that the prior allows, by way of pilot chains. On the CPU.

A pilot chain keeps the start's number of regions, as far as they fit. It places centres and fits
regions in turn, which is far cheaper than a sweep. Each chain starts from its best pilot chain.
"""

import numpy as np
import torch
from torch import Generator, Tensor

from torchfclust import random
from torchfclust.interface import State
from torchfclust.kernels.allocation.slots import indicator, pick
from torchfclust.models.spatial.moves.placement import admissible, place_centers
from torchfclust.models.spatial.moves.proposal_fit import ProposalFit
from torchfclust.models.spatial.parts import Parts, centers_of
from torchfclust.models.spatial.regions.voronoi import Centers

_START_SCORE = 30.0
_TILE_ELEMENTS = 2**22


def start(parts: Parts, labels: Tensor, pilots: int, spare: int, generator: Generator) -> State:
    """Chains that start near `labels` (chain, n), with so many slots to spare."""
    slots = min(int(labels.max()) + 1 + spare, parts.voronoi.most)
    best = _pilot(parts, labels, slots, bool(pilots), generator)
    for _ in range(pilots - 1 if labels.any() else 0):
        other = _pilot(parts, labels, slots, True, generator)
        old, new = (state["log_likelihood"] + parts.log_prior(state) for state in (best, other))
        wins = new > old
        for name, value in best.items():
            value[wins] = other[name][wins]
    return best


def _pilot(parts: Parts, labels: Tensor, slots: int, refits: bool, generator: Generator) -> State:
    voronoi = parts.voronoi
    members = indicator(labels, int(labels.max()) + slots + 1, torch.float64)
    members = pick(members, members.sum(2).argsort(dim=1, descending=True, stable=True)[:, :slots])
    inside = random.categorical(members.log().clamp(min=-1e300), generator)
    ranks = random.uniform(inside.shape, members, generator)
    centers = Centers(inside.masked_fill(members.sum(2) == 0, voronoi.n), ranks)
    # Labels that are scattered over the map say nothing of where the regions are.
    found = np.ptp(voronoi.sites.pieces(labels), axis=1) + 1
    is_whole = (torch.from_numpy(found) == labels.amax(1) + 1)[:, None, None]
    given = _START_SCORE * members * is_whole
    placed = place_centers(voronoi.sites, centers, given, generator) if is_whole.any() else centers
    state = _fitted(parts, *admissible(voronoi, centers.unless(is_whole[..., 0], placed), given))
    if refits and not is_whole.all():
        scores = given.where(is_whole, parts.proposal_scores(state["effects"], state["scale"]))
        placed = place_centers(voronoi.sites, centers_of(state), scores, generator)
        state = _fitted(parts, *admissible(voronoi, placed, scores))
    data = parts.data
    left = data.analyze((data.values - data.fit(state["effects"], state["labels"])) * data.seen)
    return parts.finalize(state, parts.evidence(state, left), generator)


def _fitted(parts: Parts, centers: Centers, labels: Tensor) -> State:
    """A state with each region fitted. Its gaps are non-centred, with residuals of zero."""
    shape = centers.sites.shape
    members = indicator(labels, shape[1], torch.bool).flatten(0, 1)
    tiles = members.split(max(1, _TILE_ELEMENTS // parts.data.design.numel()))
    fits = [ProposalFit(parts, tile).best() for tile in tiles]
    effects, scale = map(torch.cat, zip(*fits, strict=True))
    return centers.entries() | {
        "labels": labels,
        "effects": effects.unflatten(0, shape),
        "scale": scale.view(shape),
        "follows": scale.new_ones(len(labels), 1),
        "imputed": scale.new_zeros(len(labels), parts.data.n_missing),
    }
